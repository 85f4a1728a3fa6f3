//! Fills: reading the keys that the database cache missed, and offering them to it.

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::cache::{Fill, Scope};
use freshbound_protocol::data::{Found, Tier};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::{Answer, Failure, Refusal};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::LogTime;

use super::Reader;
use crate::source::Source;
use crate::store::{Space, Store, View};

/// More would hold up the other connections of the thread.
const MOST_RECENT_KEYS: usize = 32;

/// The keys that a read, whose bound is proven, did not find in memory.
pub(super) struct Missed<'a> {
    pub name: &'a str,
    pub space: SpaceId,
    pub scope: &'a Scope,
    pub slice: &'a Slice,
    pub keys: Vec<Bytes>,
    pub log_time: LogTime,
}

impl Reader {
    /// An answer for each key. `None` if the read has to start again.
    pub(super) async fn fill(&self, missed: Missed<'_>) -> Result<Option<Vec<Answer>>, Failure> {
        let ticket = self.holder.cache.ticket(missed.scope);
        let answers = match &self.source {
            Source::Member(replica) => self.read_store(&replica.store, &missed).await?,
            Source::Edge(upstream) => super::upstream::read(&self.holder, upstream, &missed, ticket).await?,
        };
        if let Some(answers) = answers.as_ref().filter(|_| self.holder.schema().settings.db_cache) {
            let fills = missed.keys.iter().zip(answers).map(|(key, answer)| missed.fill(key, answer));
            self.holder.cache.admit_all(ticket, fills, clock::now());
        }
        Ok(answers)
    }

    async fn read_store(&self, store: &Store, missed: &Missed<'_>) -> Result<Option<Vec<Answer>>, Refusal> {
        let view = store.view();
        let true_at = view.catalog.position.index;
        let Some(space) = view.catalog.space(missed.name).ok().filter(|space| space.id == missed.space).cloned() else {
            self.holder.reach(true_at).await;
            return Ok(None);
        };
        let found = match read_recent(&view, &space, &missed.keys) {
            Some(found) => {
                // Held through the wait below, it could be the last to keep a whole layer, and free that here.
                drop(view);
                found
            }
            None => {
                let (keys, slice) = (missed.keys.clone(), missed.slice.clone());
                self.on_thread(move || read_keys(&view, &space, &keys, &slice)).await?
            }
        };
        let deadlines = found.iter().filter_map(|found| found.as_ref()?.deadline);
        let is_settled = self.may_hand_on(true_at, deadlines, missed.log_time).await;
        Ok(is_settled.then(|| found.into_iter().map(|found| Answer { found, tier: Tier::Store, true_at }).collect()))
    }
}

impl Missed<'_> {
    fn fill<'a>(&'a self, key: &'a [u8], answer: &'a Answer) -> Fill<'a> {
        Fill { space: self.space, key, slice: self.slice, found: answer.found.as_ref(), true_at: answer.true_at }
    }
}

/// Most misses are of keys that have just been written. Those need no disk, and so no other thread.
fn read_recent(view: &View, space: &Space, keys: &[Bytes]) -> Option<Vec<Option<Found>>> {
    #[cfg(feature = "faults")]
    if crate::faults::installed().is_some_and(|hooks| (hooks.delays_store_reads)()) {
        return None;
    }
    (keys.len() <= MOST_RECENT_KEYS).then(|| keys.iter().map(|key| view.read_recent(space, key)).collect())?
}

fn read_keys(view: &View, space: &Space, keys: &[Bytes], slice: &Slice) -> Result<Vec<Option<Found>>, Refusal> {
    let mut bytes = 0;
    let read = |key: &Bytes| {
        let found = view.read(space, key, slice, REPLY_BYTES.most as usize - bytes);
        bytes += weight(found.as_ref());
        REPLY_BYTES.check(bytes)?;
        after_store_read(key);
        Ok(found)
    };
    keys.iter().map(read).collect()
}

#[cfg_attr(not(feature = "faults"), expect(unused_variables))]
pub(super) fn after_store_read(key: &[u8]) {
    #[cfg(feature = "faults")]
    if let Some(hooks) = crate::faults::installed() {
        (hooks.after_store_read)(key);
    }
}

pub(super) fn weight(found: Option<&Found>) -> usize {
    found.map_or(0, |found| found.content.weight())
}
