//! Loaded values and query results in the disk tier. They have no version, so a gap in the feed ends them.

use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::cache::{Computed, Ticket};
use freshbound_protocol::codec;
use freshbound_protocol::time::{LogTime, Moment};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::feed::Holder;
use crate::tier::Name;

/// Keeps the names of the two apart. It is part of the disk tier's format.
#[derive(Clone, Copy)]
pub enum Shelf {
    Values = 0,
    Results = 1,
}

#[derive(Serialize, Deserialize)]
struct Entry<T> {
    result: Arc<T>,
    deadline: Option<LogTime>,
    /// No later than when it was made. No monotonic clock outlasts a restart of the machine.
    made: LogTime,
}

/// What was read from the disk. It may be used or kept only as its ticket allows.
pub struct Recalled<T> {
    pub ticket: Ticket,
    pub computed: Computed<T>,
    pub made: Moment,
}

/// Offers the disk tier a result that has just been made.
pub fn shelve<T: Serialize>(holder: &Holder, shelf: Shelf, key: &[u8], ticket: Ticket, computed: &Computed<T>) {
    let (cache, now) = (&holder.cache, clock::now());
    let Some(age) = cache.freshness().age_within(now, Duration::MAX).filter(|_| holder.tier.is_on()) else { return };
    // The estimate errs late, by less than twice the proof's age.
    let made = LogTime(cache.freshness().latest_log_time(now).0.saturating_sub(2 * age.as_micros() as u64));
    let bytes = codec::encode(&Entry { result: computed.result.clone(), deadline: computed.deadline, made });
    cache.admit_elsewhere(ticket, computed, || {
        holder.tier.offer(name(shelf, key), Some(computed.dependencies.clone()), bytes.into(), cache.index());
    });
}

pub async fn recall<T: DeserializeOwned>(holder: &Holder, shelf: Shelf, key: &[u8]) -> Option<Recalled<T>> {
    let (cache, gaps) = (&holder.cache, holder.gaps());
    let true_at = cache.index();
    let stored = holder.read_tier(vec![name(shelf, key)]).await.pop()?.filter(|stored| stored.is_verified)?;
    let (Entry { result, deadline, made }, dependencies) = (codec::decode(&stored.bytes).ok()?, stored.dependencies?);
    // A ticket covers only the spaces that had a scope before it.
    dependencies.spaces().into_iter().for_each(|space| drop(cache.scope(space)));
    let (ticket, now) = (cache.result_ticket().dated_back_to(true_at), clock::now());
    // Without a proof the node has no idea of log time, and so of the result's age or whether it has expired.
    cache.freshness().age_within(now, Duration::MAX)?;
    let made = now - cache.freshness().latest_log_time(now).since(made);
    let computed = Computed { result, dependencies, deadline, true_at };
    (holder.gaps() == gaps && !cache.may_have_passed(deadline, now)).then_some(Recalled { ticket, computed, made })
}

fn name(shelf: Shelf, key: &[u8]) -> Name {
    Name::Computed([&[shelf as u8], key].concat().into())
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::{Arc, Entry, LogTime, Name, Shelf, codec, name};

    #[test]
    fn the_format_is_pinned() {
        let entry = Entry { result: Arc::new(Bytes::from("v")), deadline: Some(LogTime(3)), made: LogTime(2) };
        assert_eq!(crate::hex(&codec::encode(&entry)), "0176010302");
        let names = [Shelf::Values, Shelf::Results].map(|shelf| name(shelf, b"k"));
        assert_eq!(names, ["\0k", "\x01k"].map(|name| Name::Computed(name.into())));
    }
}
