mod expiry;
mod listeners;
mod references;
mod size;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::NEVER;
use super::{FakeClock, Listener, Policy, RemovalCause, Table, Terms};

const SECOND: Duration = Duration::from_secs(1);

type Numbers = Table<u64, u64, ()>;

/// A table with a fake clock and a record of removals, whose books are audited when the test ends.
struct Fixture {
    table: Numbers,
    clock: FakeClock,
    removals: Arc<Mutex<Vec<(u64, RemovalCause)>>>,
}

impl Fixture {
    fn new(mut policy: Policy<u64, u64>) -> Self {
        let (clock, removals) = (FakeClock::default(), Arc::new(Mutex::new(Vec::new())));
        let record = removals.clone();
        policy.clock = Some(Arc::new(clock.clone()));
        policy.listeners.push(Listener::Sync(Box::new(move |left| record.lock().push((left.key, left.cause)))));
        Self { table: Table::new(policy), clock, removals }
    }

    fn take_removals(&self) -> Vec<(u64, RemovalCause)> {
        std::mem::take(&mut self.removals.lock())
    }
}

impl Deref for Fixture {
    type Target = Numbers;

    fn deref(&self) -> &Numbers {
        &self.table
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.audit();
        }
    }
}

impl Numbers {
    fn put(&self, key: u64, value: u64) {
        self.put_on(key, value, Terms::default());
    }

    fn put_on(&self, key: u64, value: u64, terms: Terms) {
        self.insert(self.prepare(key, Arc::new(value), terms, ()));
        self.deliver();
    }

    fn read(&self, key: u64) -> Option<u64> {
        self.get(&key, |()| ()).map(|seen| *seen.value)
    }

    fn holds(&self, key: u64) -> bool {
        self.peek(&key, |()| ()).is_some()
    }
}

impl<K, V, A> Table<K, V, A> {
    /// Checks the ledger against the entries.
    pub fn audit(&self) {
        let ledger = self.ledger.lock();
        let (mut len, mut weight, mut weighty, mut mortal) = (0, 0u64, 0, 0);
        for shard in self.shards.iter() {
            for entry in shard.read().iter() {
                assert!(entry.filed_deadline <= entry.deadline() && entry.filed_use <= entry.last_use());
                len += 1;
                weight = weight.saturating_add(entry.weight);
                weighty += usize::from(entry.weight > 0);
                mortal += usize::from(entry.filed_deadline != NEVER);
            }
        }
        assert_eq!((ledger.len(), ledger.weight()), (len as u64, weight));
        assert!(weight <= self.policy.max_weight.unwrap_or(u64::MAX));
        assert_eq!(ledger.eviction.entries(), if self.policy.max_weight.is_some() { weighty } else { 0 });
        assert_eq!(ledger.deadlines.len(), mortal);
        assert_eq!(ledger.recency.len(), if self.policy.has_soft_values() { len } else { 0 });
        assert_eq!(ledger.weak_entry_count(), if self.policy.has_weak_references() { len } else { 0 });
    }
}

#[test]
fn a_hit_counts_itself_and_a_miss_is_counted_by_the_caller() {
    let table = Fixture::new(Policy::default());
    assert_eq!((table.statistics().hit_rate(), table.statistics().average_load_time()), (1.0, Duration::ZERO));
    table.put(1, 10);
    assert_eq!((table.read(1), table.read(1), table.read(2)), (Some(10), Some(10), None));
    assert!(table.read(1).is_some() && table.read(2).is_none() && table.holds(1));
    table.count_miss();
    table.count_load(true, SECOND);
    table.count_load(false, 3 * SECOND);

    let statistics = table.statistics();
    assert_eq!((statistics.hits, statistics.misses, statistics.hit_rate()), (3, 1, 0.75));
    assert_eq!((statistics.load_successes, statistics.load_failures), (1, 1));
    assert_eq!(statistics.average_load_time(), 2 * SECOND);
}

#[test]
fn removal_is_conditional_on_the_attachment_and_drops_nothing_before_delivery() {
    let table = Table::<String, (), (u32, Arc<()>)>::new(Policy::default());
    let witness = Arc::new(());
    for (key, tag) in [("a", 0), ("a", 1), ("b", 2), ("c", 3)] {
        table.insert(table.prepare(key.to_owned(), witness.clone(), Terms::default(), (tag, witness.clone())));
    }
    assert!(!table.remove("a", RemovalCause::Explicit, |(tag, _)| *tag == 0));
    assert!(table.remove("a", RemovalCause::Explicit, |(tag, _)| *tag == 1));
    table.remove_where(RemovalCause::ChangedElsewhere, |(tag, _)| *tag == 2);
    assert_eq!(table.get("c", |(tag, _)| *tag).map(|seen| seen.extra), Some(3));
    assert_eq!((table.len(), table.has_undelivered(), Arc::strong_count(&witness)), (1, true, 9));

    table.deliver();
    assert_eq!((table.has_undelivered(), Arc::strong_count(&witness)), (false, 3));
}

#[test]
fn threads_that_race_keep_the_limit_and_every_entry_is_reported_once() {
    const THREADS: u64 = 4;
    const PUTS: u64 = 3000;
    let table = Fixture::new(Policy {
        max_weight: Some(100),
        weigher: Some(Box::new(|_, value| value % 8)),
        expire_after_access: Some(100 * SECOND),
        ..Policy::default()
    });
    std::thread::scope(|scope| {
        for seed in 0..THREADS {
            let (table, mut random) = (&table, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for value in 0..PUTS {
                    let ttl = random.bool().then(|| SECOND * random.u32(..20));
                    table.put_on(random.u64(..80), value, Terms { ttl, ..Terms::default() });
                    assert!(table.weight() <= 100);
                    table.read(random.u64(..80));
                    table.remove(&random.u64(..400), RemovalCause::Explicit, |()| true);
                    table.clock.advance(SECOND);
                }
            });
        }
    });
    table.deliver();
    assert_eq!(table.take_removals().len() as u64 + table.len(), THREADS * PUTS);
}
