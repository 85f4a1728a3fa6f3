//! Weak values, weak keys and soft values.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use super::{Fault, Fixture, at_once};
use crate::RemovalCause::Collected;
use crate::{Cache, WeakKey};

#[test]
fn a_weak_value_is_shared_while_someone_holds_it_and_loaded_again_afterwards() {
    let (sender, heard) = mpsc::channel();
    let cache = Cache::builder()
        .weak_values()
        .on_removal(move |left| sender.send((left.key, left.value, left.cause)).unwrap())
        .build(|key: u64| async move { Ok::<_, Fault>(key * 10) });
    let held = at_once(cache.get(&1)).unwrap();
    cache.clean_up();
    assert!(Arc::ptr_eq(&held, &at_once(cache.get(&1)).unwrap()));
    assert_eq!((Arc::strong_count(&held), cache.statistics().load_successes), (1, 1));

    drop(held);
    assert!(!cache.contains(&1));
    let again = at_once(cache.get(&1)).unwrap();
    assert_eq!((*again, cache.statistics().load_successes, cache.statistics().evictions), (10, 2, 1));
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [(1, None, Collected)]);
    cache.inner.table.audit();
}

#[test]
fn weak_keys_go_by_identity_and_a_dropped_key_frees_its_value() {
    let (sender, heard) = mpsc::channel();
    let lengths = Cache::builder()
        .weak_keys()
        .on_removal(move |left| sender.send((left.key.is_collected(), left.cause)).unwrap())
        .build(|key: WeakKey<String>| async move { key.upgrade().map(|text| text.len()).ok_or(Fault(410)) });
    let (text, twin) = (Arc::new("same".to_owned()), Arc::new("same".to_owned()));
    let length = Arc::downgrade(&at_once(lengths.get(&WeakKey::new(&text))).unwrap());
    assert!(lengths.contains(&WeakKey::new(&text.clone())) && !lengths.contains(&WeakKey::new(&twin)));
    assert_eq!(length.upgrade(), Some(4.into()));

    drop(text);
    lengths.clean_up();
    assert_eq!((lengths.len(), length.upgrade()), (0, None));
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [(true, Collected)]);
    lengths.inner.table.audit();
}

#[test]
fn soft_values_stay_until_memory_is_short_and_then_go_least_recently_used_first() {
    let share = Arc::new(Mutex::new(0.0));
    let pressure = share.clone();
    let cache = Fixture::new(Cache::builder().soft_values_under(move || *pressure.lock()));
    (1..=4).for_each(|key| cache.set(key, key * 10));
    cache.hit(1);
    cache.clean_up();
    assert_eq!(cache.len(), 4);

    *share.lock() = 0.5;
    cache.clean_up();
    assert_eq!(cache.take_removals(), [(2, 20, Collected), (3, 30, Collected)]);
    assert_eq!(cache.statistics().evictions, 2);
}

#[test]
fn dropping_the_last_clone_of_a_cache_frees_its_values() {
    let cache = Cache::builder().build_without_loader();
    let (clone, value) = (cache.clone(), Arc::new(10));
    at_once(cache.put(1, value.clone())).unwrap();
    drop(cache);
    assert_eq!(at_once(clone.get_if_present(&1)), Some(Arc::<u64>::new(10)));
    drop(clone);
    assert_eq!(Arc::strong_count(&value), 1);
}
