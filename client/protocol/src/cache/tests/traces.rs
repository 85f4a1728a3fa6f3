//! Hit ratios on recorded traces, through the whole cache.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use super::Holder;
use crate::range::Slice;

/// A trace, a number of entries, and the best hit ratio there of LRU, quick_cache, moka and foyer's S3-FIFO.
const BEST_OF_THE_LIBRARIES: [(&str, u64, f64); 5] = [
    ("oltp", 1000, 39.24),
    ("web12", 1200, 70.01),
    ("multi2", 1800, 68.24),
    ("corda", 512, 33.33),
    ("loop", 512, 50.53),
];

const ALLOWED_SHORTFALL: f64 = 2.0;

/// One key a line.
fn read_trace(name: &str) -> String {
    let beside_the_repository = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data");
    let data = std::env::var_os("FRESHBOUND_SHARED_DATA").map_or_else(beside_the_repository, PathBuf::from);
    let path = data.join(format!("traces/{name}.txt.xz"));
    let file = File::open(&path).unwrap_or_else(|error| {
        panic!("{}: {error}. Set FRESHBOUND_SHARED_DATA to the folder that holds traces/", path.display())
    });
    let mut text = Vec::new();
    lzma_rs::xz_decompress(&mut BufReader::new(file), &mut text).unwrap();
    String::from_utf8(text).unwrap()
}

/// In per cent, from cold, in a cache that has the bytes for just so many entries.
fn hit_ratio(trace: &str, entries: u64) -> f64 {
    let one = Holder::new();
    one.store("key", &Slice::ALL, None);
    let holder = Holder::with_capacity(entries * one.cache.occupancy().bytes);
    let mut hits = 0;
    for key in trace.lines() {
        if holder.holds(key) {
            hits += 1;
        } else {
            holder.store(key, &Slice::ALL, None);
        }
    }
    assert_eq!(holder.cache.occupancy().entries, entries);
    f64::from(hits) * 100.0 / trace.lines().count() as f64
}

#[test]
#[ignore = "needs traces/ in ../shared/data, or in FRESHBOUND_SHARED_DATA"]
fn the_hit_ratio_on_each_trace_is_within_two_points_of_the_best_library() {
    for (name, entries, best) in BEST_OF_THE_LIBRARIES {
        let ratio = hit_ratio(&read_trace(name), entries);
        println!("{name} at {entries} entries: {ratio:.2}% against {best:.2}%");
        assert!(ratio >= best - ALLOWED_SHORTFALL, "{name} falls short");
    }
}
