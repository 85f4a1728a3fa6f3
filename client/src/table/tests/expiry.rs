use std::sync::Arc;
use std::time::Duration;

use super::{Fixture, Numbers, SECOND};
use crate::table::RemovalCause::{Expired, Explicit};
use crate::table::{Clock, Policy, Terms};

#[test]
fn the_earliest_deadline_wins_and_age_counts_against_all_but_the_ttl() {
    let table = Fixture::new(Policy {
        expire_after_write: Some(10 * SECOND),
        expire_after: Some(Box::new(|_, value| Some(Duration::from_secs(*value)))),
        ..Policy::default()
    });
    let aged = Terms { written_ago: 4 * SECOND, ..Terms::default() };
    // Each key is the second at which it is to expire.
    table.put(10, 99);
    table.put(3, 3);
    table.put_on(6, 99, aged);
    table.put_on(1, 5, aged);
    table.put_on(2, 99, Terms { ttl: Some(2 * SECOND), ..aged });
    for second in 1..=10 {
        table.clock.advance(SECOND);
        for key in [1, 2, 3, 6, 10] {
            assert_eq!(table.holds(key), key > second, "key {key} at second {second}");
        }
    }
    assert_eq!((table.len(), table.entries().len(), table.now()), (5, 0, 10 * SECOND));
}

#[test]
fn a_read_extends_a_life_and_a_peek_does_not() {
    let table = Fixture::new(Policy { expire_after_access: Some(2 * SECOND), ..Policy::default() });
    table.put(1, 0);
    table.put(2, 0);
    table.clock.advance(SECOND);
    assert!(table.read(1).is_some() && table.holds(2));
    for key in [2, 1] {
        table.clock.advance(SECOND);
        table.clean_up();
        assert_eq!(table.take_removals(), [(key, Expired)]);
    }
}

#[test]
fn an_expired_entry_leaves_as_expired_whatever_finds_it() {
    let finders: [fn(&Numbers); 4] = [
        |table| table.put(1, 1),
        |table| assert_eq!(table.read(1), None),
        |table| assert!(!table.remove(&1, Explicit, |()| true)),
        |table| table.remove_where(Explicit, |()| true),
    ];
    for find in finders {
        let table = Fixture::new(Policy { expire_after_write: Some(SECOND), ..Policy::default() });
        table.put(1, 0);
        table.clock.advance(SECOND);
        find(&table);
        table.deliver();
        assert_eq!(table.take_removals(), [(1, Expired)]);
    }
}

#[test]
fn reads_of_other_keys_free_expired_entries_a_slice_at_a_time() {
    let table = Fixture::new(Policy { expire_after_write: Some(SECOND), ..Policy::default() });
    (0..10_000).for_each(|key| table.put(key, 0));
    table.clock.advance(SECOND);
    table.deliver();
    assert!((9_000..10_000).contains(&table.len()));
    (0..3000).for_each(|_| _ = table.read(u64::MAX));
    assert_eq!((table.len(), table.take_removals().len()), (0, 10_000));
    assert!(table.shards.iter().all(|shard| shard.read().capacity() <= 64));
}

#[test]
fn one_read_in_each_period_is_asked_to_refresh() {
    let table = Fixture::new(Policy { refresh_after_write: Some(2 * SECOND), ..Policy::default() });
    let wants_refresh = || table.get(&1, |()| ()).unwrap().wants_refresh;
    table.put(1, 0);
    for second in 1..=6 {
        table.clock.advance(SECOND);
        assert_eq!((wants_refresh(), wants_refresh()), (second % 2 == 0, false));
    }
}

#[test]
fn huge_durations_mean_never() {
    let forever = Some(Duration::MAX);
    let table = Fixture::new(Policy {
        expire_after_write: forever,
        expire_after_access: forever,
        refresh_after_write: forever,
        ..Policy::default()
    });
    table.clock.advance(SECOND);
    table.put_on(1, 0, Terms { ttl: forever, ..Terms::default() });
    table.put_on(2, 0, Terms { written_ago: Duration::MAX, ..Terms::default() });
    table.clock.advance(Duration::MAX);
    table.clean_up();
    assert_eq!((table.read(1), table.read(2)), (Some(0), None));
    (0..2).for_each(|_| table.count_load(true, Duration::MAX));
    assert_eq!(table.statistics().average_load_time(), Duration::MAX / 2);
}

#[test]
fn a_table_without_deadlines_does_not_read_the_clock() {
    struct Untouchable;

    impl Clock for Untouchable {
        fn now(&self) -> Duration {
            panic!("the clock was read")
        }
    }

    let table = Numbers::new(Policy { clock: Some(Arc::new(Untouchable)), max_weight: Some(5), ..Policy::default() });
    for key in 0..200 {
        table.put(key, key);
        assert_eq!(table.read(key), Some(key));
    }
}
