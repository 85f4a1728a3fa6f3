//! Scenarios for the cache. Each ends with an audit, when its holder is dropped.

mod budget;
mod fills;
mod map;
mod results;
mod slices;
mod traces;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Cache, Fill, Scope, Ticket};
use crate::data::{Content, Field, Found};
use crate::feed::{ChangeCause, Changes, Invalidation, Target};
use crate::id::{Position, SpaceId, Version};
use crate::proof::{Ask, Proof};
use crate::range::{ByteRange, Slice};
use crate::time::{LogTime, Moment};

const SPACE: SpaceId = SpaceId(1);
const OTHER_SPACE: SpaceId = SpaceId(2);
const START: u64 = 10;
const NOW: Moment = Moment(0);
const MIB: u64 = 1 << 20;

/// A cache at index [`START`] that follows [`SPACE`].
struct Holder {
    cache: Cache,
    scope: Arc<Scope>,
}

impl Holder {
    fn new() -> Self {
        Self::with_capacity(64 * MIB)
    }

    fn with_capacity(capacity: u64) -> Self {
        let cache = Cache::new(position(START), capacity, 64 << 20);
        Self { scope: cache.scope(SPACE), cache }
    }

    fn ticket(&self) -> Ticket {
        self.cache.ticket(&self.scope)
    }

    /// A fill that nothing overtakes.
    #[track_caller]
    fn store(&self, key: &str, slice: &Slice, found: Option<&Found>) {
        let fill = Fill { slice, ..fill(key, found, self.cache.index()) };
        assert!(self.cache.admit(self.ticket(), fill, NOW));
    }

    /// Applies the next log entry, whose writes have its index as their version.
    fn apply(&self, targets: impl IntoIterator<Item = Target>) {
        self.cache.apply(self.next_changes(SPACE, targets));
    }

    fn next_changes(&self, space: SpaceId, targets: impl IntoIterator<Item = Target>) -> Arc<Changes> {
        let index = self.cache.index() + 1;
        let invalidation = |target| Invalidation { space, target, version: Version(index), writer: None };
        let invalidations = targets.into_iter().map(invalidation).collect();
        Arc::new(Changes { position: position(index), time: LogTime(0), invalidations })
    }

    /// Proves freshness as of [`NOW`], at which log time was `log_time`.
    fn prove(&self, log_time: LogTime) {
        let ask = Ask { asked: NOW, max_age: Duration::ZERO };
        self.cache.freshness().accept(ask, Proof { age: Duration::ZERO, log_time }, NOW);
    }

    /// `None` is a miss, and `Some(None)` a hit on an absence.
    fn read(&self, key: &str, slice: &Slice) -> Option<Option<Found>> {
        self.cache.lookup(&self.scope, key.as_bytes(), slice, NOW).map(|hit| hit.found)
    }

    fn holds(&self, key: &str) -> bool {
        self.read(key, &Slice::ALL).is_some()
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let occupancy = self.cache.occupancy();
        assert!(occupancy.bytes <= occupancy.capacity, "{occupancy:?}");
        assert_eq!(self.cache.with_history(|history| history.position().index), self.cache.index());
        self.cache.results.write().audit();
        self.cache.entries.audit();
        self.cache.entries.retain(|_, held| {
            assert!(held.true_at <= self.cache.index(), "{held:?} is ahead of the feed");
            false
        });
        assert_eq!((self.cache.occupancy().entries, self.cache.occupancy().bytes), (0, 0), "the accounts are off");
    }
}

fn position(index: u64) -> Position {
    Position { index, mark: 1 }
}

fn fill<'a>(key: &'a str, found: Option<&'a Found>, true_at: u64) -> Fill<'a> {
    static WHOLE: Slice = Slice::ALL;
    Fill { space: SPACE, key: key.as_bytes(), slice: &WHOLE, found, true_at }
}

fn value(text: &str) -> Found {
    Found { version: Version(1), deadline: None, content: Content::Value(Bytes::copy_from_slice(text.as_bytes())) }
}

/// A record with a field for each letter.
fn record(names: &str) -> Found {
    let fields: Vec<Field> = names.bytes().map(|name| Field::new([name], "value")).collect();
    Found { version: Version(1), deadline: None, content: Content::Record(fields.into()) }
}

fn written(key: &str) -> Target {
    Target::Key { key: Bytes::copy_from_slice(key.as_bytes()), cause: ChangeCause::Written }
}

fn field_written(key: &str, name: impl AsRef<[u8]>) -> Target {
    Target::Fields { key: Bytes::copy_from_slice(key.as_bytes()), ranges: vec![ByteRange::only(name)] }
}
