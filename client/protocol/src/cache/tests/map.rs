//! The core by itself: it may forget, but never shows what was removed or replaced.

use std::collections::HashMap;

use bytes::Bytes;

use crate::cache::core::Core;

const CAPACITY: u64 = 32 << 10;

/// Does random things to the keys of one generation, and returns how many reads hit.
fn churn(core: &Core<Bytes>, generation: u64) -> usize {
    let (mut rng, mut latest, mut hits) = (fastrand::Rng::with_seed(generation), HashMap::new(), 0);
    for step in 0..10_000 {
        let number = rng.usize(..100);
        let key = format!("{number:0width$}", width = number % 40).into_bytes();
        match rng.u16(..1000) {
            0 => {
                core.retain(|each, _| each != generation);
                latest.clear();
            }
            1..5 => core.set_capacity(rng.u64(..=2 * CAPACITY)),
            5..100 => {
                let expected = latest.remove(&key);
                assert!(core.remove(generation, &key).is_none_or(|removed| Some(removed) == expected));
            }
            100..500 => {
                // Some are too large to keep.
                let width = if rng.u8(..20) == 0 { rng.usize(..CAPACITY as usize / 4) } else { 0 };
                let value = Bytes::from(format!("{step:width$}"));
                core.insert(generation, &key, value.clone());
                latest.insert(key, value);
            }
            _ => {
                let found = core.visit(generation, &key, Bytes::clone);
                assert!(found.is_none() || found.as_ref() == latest.get(&key));
                hits += usize::from(found.is_some());
            }
        }
        if step % 500 == 0 {
            core.audit();
        }
    }
    hits
}

#[test]
fn threads_that_evict_each_others_entries_read_only_their_latest_values() {
    let core = &Core::new(CAPACITY);
    std::thread::scope(|scope| {
        for generation in 1..=3 {
            scope.spawn(move || assert!(churn(core, generation) > 100));
        }
    });
    core.audit();
}
