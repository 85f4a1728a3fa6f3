//! Hit ratios on generated workloads, each against the best that is possible there or against LRU.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;

use super::Owner;

const SIZES: [u64; 2] = [200, 1000];

/// Draws keys below `keys`, of which the lowest is the most popular.
fn zipf(keys: u64, exponent: f64) -> impl Iterator<Item = u64> {
    let mut total = 0.0;
    let add = |rank| {
        total += (rank as f64).powf(-exponent);
        total
    };
    let (sums, mut rng) = (Vec::from_iter((1..=keys).map(add)), Rng::with_seed(1));
    std::iter::repeat_with(move || {
        let drawn = rng.f64() * total;
        sums.partition_point(|&sum| sum < drawn) as u64
    })
}

/// Each key is read twice, `gap` new keys apart, and never again.
fn pairs(first: u64, count: u64, gap: u64) -> Vec<u64> {
    (first..first + count).flat_map(|key| [key + gap, key]).collect()
}

fn rounds(first: u64, keys: u64, count: u64) -> Vec<u64> {
    (0..keys * count).map(|step| first + step % keys).collect()
}

fn lru(size: u64, keys: &[u64]) -> f64 {
    let (mut last_uses, mut by_age, mut hits) = (HashMap::new(), BTreeMap::new(), 0);
    for (now, key) in keys.iter().enumerate() {
        hits += usize::from(last_uses.insert(key, now).and_then(|last| by_age.remove(&last)).is_some());
        by_age.insert(now, key);
        if by_age.len() as u64 > size {
            by_age.pop_first();
        }
    }
    hits as f64 * 100.0 / keys.len() as f64
}

/// What a cache would get that held the `size` lowest keys from the start.
fn share_of_lowest(size: u64, keys: &[u64]) -> f64 {
    keys.iter().filter(|&&key| key < size).count() as f64 * 100.0 / keys.len() as f64
}

#[track_caller]
fn assert_reaches(ratio: f64, least: f64) {
    println!("{}: {ratio:.2} against {least:.2}", std::panic::Location::caller());
    assert!(ratio >= least, "a hit ratio of {ratio:.2} is below {least:.2}");
}

#[test]
fn on_zipf_it_closes_most_of_the_gap_from_lru_to_knowing_the_popular_keys() {
    for (size, exponent) in SIZES.into_iter().zip([0.7, 0.99]) {
        let keys = Vec::from_iter(zipf(20 * size, exponent).take(60 * size as usize));
        let (mut cache, (warm_up, keys)) = (Owner::new(size), keys.split_at(keys.len() / 2));
        cache.hit_ratio(warm_up);
        assert_reaches(cache.hit_ratio(keys), lru(size, keys).midpoint(share_of_lowest(size, keys)));
    }
}

#[test]
fn a_scan_costs_the_popular_keys_next_to_nothing() {
    for size in SIZES {
        let keys = Vec::from_iter(zipf(10 * size, 0.99).take(11 * size as usize));
        let (warm_up, keys) = keys.split_at(10 * size as usize);
        let [mut scanned, mut spared] = [size; 2].map(Owner::new);
        scanned.hit_ratio(&[warm_up, &rounds(1 << 32, 10 * size, 1)].concat());
        spared.hit_ratio(warm_up);
        assert_reaches(scanned.hit_ratio(keys), spared.hit_ratio(keys) - 1.5);
    }
}

#[test]
fn heavy_entries_that_are_read_once_do_not_wear_away_the_popular_ones() {
    let (mut cache, mut rng, popular) = (Owner::new(2000), Rng::with_seed(1), rounds(0, 1500, 1));
    cache.hit_ratio(&popular.repeat(3));
    for key in 10_000..30_000 {
        cache.read(key, if rng.u8(..20) == 0 { 200 } else { rng.u64(1..5) });
        cache.read(rng.u64(..1500), 1);
    }
    assert_reaches(cache.hit_ratio(&popular), 95.0);
}

#[test]
fn of_a_loop_that_does_not_fit_it_keeps_what_does() {
    for (size, keys) in [(200, 205), (200, 2000), (1000, 1100), (1000, 2000)] {
        let mut cache = Owner::new(size);
        cache.hit_ratio(&rounds(0, keys, 1));
        assert_reaches(cache.hit_ratio(&rounds(0, keys, 10)), 98.0 * size as f64 / keys as f64);
    }
}

#[test]
fn a_new_loop_displaces_an_old_one_even_if_most_of_its_ghosts_are_forgotten() {
    for times in [2, 8] {
        let (mut cache, keys) = (Owner::new(200), 200 * times);
        cache.hit_ratio(&[rounds(0, keys, 4), rounds(keys, keys, 4)].concat());
        assert_reaches(cache.hit_ratio(&rounds(keys, keys, 2)), 95.0 / times as f64);
    }
}

#[test]
fn the_window_grows_for_recency_and_gives_the_room_back_to_a_loop() {
    for size in SIZES {
        let mut cache = Owner::new(size);
        for (phase, gap) in [(1 << 32, size / 20), (2 << 32, size / 4)] {
            let keys = pairs(phase, 30 * size, gap);
            assert_reaches(cache.hit_ratio(&keys), lru(size, &keys) - 2.0);
            cache.hit_ratio(&rounds(phase + (1 << 31), 2 * size, 6));
            assert_reaches(cache.hit_ratio(&rounds(phase + (1 << 31), 2 * size, 2)), 48.0);
        }
    }
}

#[test]
fn it_follows_popular_keys_that_change() {
    for size in SIZES {
        let in_phases = zipf(50 * size, 0.99).zip(0..60 * size).map(|(key, step)| key + ((step / (20 * size)) << 32));
        let keys = Vec::from_iter(in_phases);
        assert_reaches(Owner::new(size).hit_ratio(&keys), lru(size, &keys));
    }
}

#[test]
fn it_learns_to_be_like_lru_where_a_working_set_that_fits_keeps_moving() {
    let (mut cache, mut rng) = (Owner::new(1000), Rng::with_seed(1));
    let keys = Vec::from_iter((0..150_000).map(|step| step / 10_000 * 800 + rng.u64(..800)));
    let (learning, keys) = keys.split_at(100_000);
    cache.hit_ratio(learning);
    assert_reaches(cache.hit_ratio(keys), lru(1000, keys) - 2.0);
}
