//! What jemalloc does with memory that is freed. In a program with another allocator, this changes nothing.

use tikv_jemalloc_ctl::{Access, AsName, arenas, background_thread};

/// jemalloc's own default.
const DECAY_MS: isize = 10_000;

/// A thrifty process gives freed pages back at once, and pays with a page fault when it needs them again. Otherwise
/// it keeps them for some seconds. This blocks while it gives back what was kept.
pub fn set_thrifty(is_thrifty: bool) {
    // Without these threads, a process that has gone idle keeps its pages for good. Some systems have none.
    background_thread::write(true).ok();
    let decay_ms = if is_thrifty { 0 } else { DECAY_MS };
    if let Err(error) = b"arenas.dirty_decay_ms\0".name().write(decay_ms) {
        tracing::warn!("the allocator cannot be told when to give memory back: {error}");
    }
    for arena in 0..arenas::narenas::read().unwrap_or(0) {
        // One that is not in use yet refuses, and will start with the value above.
        format!("arena.{arena}.dirty_decay_ms\0").as_str().name().write(decay_ms).ok();
    }
    // Where the kernel gives huge pages unasked, one live byte keeps 2 MiB resident.
    #[cfg(target_os = "linux")]
    if is_thrifty {
        rustix::thread::disable_transparent_huge_pages(true).ok();
    }
}
