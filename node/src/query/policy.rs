//! Which results the query cache takes, and what it says of those that it has.

use std::cmp::Reverse;

use freshbound_client::internal::clock;
use freshbound_protocol::cache::{Allowance, Cache, Kept};
use freshbound_protocol::message::{
    CachedQuery, Delivery, NotCached, QueryCacheMode, QueryCacheReport, QueryCall, Right, Rights, SpaceOutline,
};
use freshbound_protocol::query::Query;
use freshbound_protocol::time::Moment;

use crate::settings::Settings;

const MOST_LISTED: usize = 1000;
const LONGEST_LISTED_QUERY: usize = 2048;

/// Why the result of `call` will not be cached, as far as that is known before it runs.
pub(super) fn objection(call: &QueryCall, settings: &Settings, space: &SpaceOutline) -> Option<NotCached> {
    let (query, mode) = (&call.query, settings.query_cache_mode);
    let objections = [
        (mode == QueryCacheMode::Off, NotCached::Off),
        (matches!(call.delivery, Delivery::Stream(_)), NotCached::Streamed),
        (!call.cache.unwrap_or(mode == QueryCacheMode::On), NotCached::NotRequested),
        (query.is_random(), NotCached::Random),
        (query.reads_the_time(), NotCached::ReadsTime),
        (query.reads_system_data() && !space.query_cache.include_system, NotCached::SystemData),
    ];
    objections.into_iter().find_map(|(holds, objection)| holds.then_some(objection))
}

pub(super) fn allowance(settings: &Settings, space: &SpaceOutline) -> Allowance {
    let limits = space.query_cache;
    Allowance {
        space: space.id,
        results: limits.max_results,
        bytes: limits.max_bytes,
        bytes_of_one: limits.max_result_bytes,
        bytes_of_all_spaces: settings.query_cache_size,
    }
}

/// This visits every result of the space. It lists none that joins to a space that `rights` may not read.
pub fn report(cache: &Cache, mode: QueryCacheMode, space: &SpaceOutline, rights: &Rights) -> QueryCacheReport {
    let (now, mut all) = (clock::now(), Vec::new());
    cache.for_each_result(space.id, now, |kept| all.push((kept.hits(), kept)));
    all.sort_by_key(|(hits, _)| Reverse(*hits));
    all.retain(|(_, kept)| may_list(kept, rights));
    QueryCacheReport {
        mode,
        limits: space.query_cache,
        results: all.len() as u64,
        bytes: all.iter().map(|(_, kept)| kept.bytes).sum(),
        queries: all.iter().take(MOST_LISTED).map(|(hits, kept)| describe(*hits, kept, now)).collect(),
    }
}

/// For a result of a space that may be read: whether all else that its query names may be too.
pub fn may_list(kept: &Kept, rights: &Rights) -> bool {
    let may_read = |query: Query| {
        query.joined_spaces().all(|space| rights.allows(Right::Read, space)) && !query.reads_system_data()
    };
    rights.allows_everywhere(Right::Read) || Query::from_cache_key(&kept.key).is_none_or(may_read)
}

pub fn describe(hits: u64, kept: &Kept, now: Moment) -> CachedQuery {
    let mut query = Query::from_cache_key(&kept.key).map(|query| query.to_string()).unwrap_or_default();
    query.truncate(query.floor_char_boundary(LONGEST_LISTED_QUERY));
    let findings = &kept.computed.result;
    let (count, run_time) = (findings.count, findings.statistics.run_time);
    CachedQuery { query, count, bytes: kept.bytes, hits, held_for: now.since(kept.filled), run_time }
}
