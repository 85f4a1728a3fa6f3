use std::sync::Arc;

use parking_lot::Mutex;

use super::{Fixture, SECOND};
use crate::table::RemovalCause::{Collected, Explicit};
use crate::table::{MemoryPressure, Policy, Strength, SystemMemory, Table, Terms, WeakKey};

fn with_soft_values(count: u64) -> (Fixture, Arc<Mutex<f64>>) {
    let share = Arc::new(Mutex::new(0.0));
    let reported = share.clone();
    let values = Strength::Soft(Arc::new(move || *reported.lock()));
    let table = Fixture::new(Policy { values, ..Policy::default() });
    (0..count).for_each(|key| table.put(key, 0));
    (table, share)
}

#[test]
fn a_weak_value_stays_while_someone_holds_it() {
    let table = Fixture::new(Policy { values: Strength::Weak, ..Policy::default() });
    let (kept, dropped) = (Arc::new(1), Arc::new(2));
    table.insert(table.prepare(1, kept.clone(), Terms::default(), ()));
    table.insert(table.prepare(2, dropped.clone(), Terms::default(), ()));
    table.clean_up();
    assert_eq!(table.read(2), Some(2));

    drop(dropped);
    assert!(!table.holds(2));
    table.clean_up();
    assert!(table.remove(&1, Explicit, |()| true));
    drop(kept);
    table.deliver();
    assert_eq!(table.take_removals(), [(2, Collected), (1, Explicit)]);
}

#[test]
fn collected_values_do_not_pile_up_under_inserts() {
    let table = Fixture::new(Policy { values: Strength::Weak, ..Policy::default() });
    (0..1000).for_each(|key| table.put(key, 0));
    assert_eq!(table.len(), 0);
}

#[test]
fn weak_keys_go_by_identity_and_take_their_entries_with_them() {
    let table = Table::new(Policy { is_key_collected: Some(WeakKey::is_collected), ..Policy::default() });
    let (target, twin) = (Arc::new("same"), Arc::new("same"));
    let key = WeakKey::new(&target);
    table.insert(table.prepare(key.clone(), Arc::new(1), Terms::default(), ()));
    assert!(table.peek(&WeakKey::new(&target.clone()), |()| ()).is_some());
    assert!(table.peek(&WeakKey::new(&twin), |()| ()).is_none());

    drop(target);
    assert!(key.upgrade().is_none() && table.peek(&key, |()| ()).is_none());
    table.clean_up();
    assert_eq!(table.len(), 0);
}

#[test]
fn soft_values_go_least_recently_used_first() {
    let (table, share) = with_soft_values(4);
    table.read(1);
    table.read(0);
    table.clean_up();
    assert_eq!(table.len(), 4);

    *share.lock() = 0.75;
    table.clean_up();
    assert_eq!(table.take_removals(), [(2, Collected), (3, Collected), (1, Collected)]);
}

#[test]
fn traffic_acts_on_pressure_once_an_interval() {
    let (table, share) = with_soft_values(1000);
    *share.lock() = 0.5;
    for left in [500, 250] {
        table.clock.advance(SECOND);
        (0..1000).for_each(|_| _ = table.read(u64::MAX));
        assert_eq!(table.len(), left);
    }
}

#[test]
fn a_share_out_of_range_is_clamped() {
    let (table, share) = with_soft_values(4);
    for (reported, left) in [(f64::NAN, 4), (-1.0, 4), (f64::INFINITY, 0)] {
        *share.lock() = reported;
        table.clean_up();
        assert_eq!(table.len(), left);
    }
    assert!((0.0..=1.0).contains(&SystemMemory::default().share_to_release()));
}
