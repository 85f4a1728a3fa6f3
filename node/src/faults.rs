//! Where the chaos harness reaches into a node. This module exists only with the `faults` feature.

use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

pub use freshbound_protocol::planted::Bug;
use redb::StorageBackend;

#[derive(Clone, Copy)]
pub struct Hooks {
    /// Wraps each database file, below the node's own checksums.
    pub disk: fn(&Path, Box<dyn StorageBackend>) -> Box<dyn StorageBackend>,
    pub wall_clock: fn() -> SystemTime,
    /// Runs with a fill's key after the store was read and before the cache is offered it, and with no key after a
    /// query. It may block.
    pub after_store_read: fn(&[u8]),
    /// Whether that may block now. If not, fills that need no disk pass it by.
    pub delays_store_reads: fn() -> bool,
}

static HOOKS: OnceLock<Hooks> = OnceLock::new();

/// Takes effect for the life of the process. Only the first call counts.
pub fn install(hooks: Hooks) {
    HOOKS.get_or_init(|| hooks);
}

pub fn installed() -> Option<&'static Hooks> {
    HOOKS.get()
}

static ORIGIN_DELAY: OnceLock<Duration> = OnceLock::new();

/// Adds a pause before each request to an origin of objects, for the life of the process. Only the first call counts.
pub fn delay_origins(delay: Duration) {
    ORIGIN_DELAY.get_or_init(|| delay);
}

pub(crate) async fn before_origin_request() {
    if let Some(&delay) = ORIGIN_DELAY.get() {
        tokio::time::sleep(delay).await;
    }
}

/// Runs before each operation on a directory of the disk tier, with that directory and whether the operation needs
/// room on the disk. It may block, and its error takes the place of the operation.
pub type TierHook = fn(directory: &Path, needs_room: bool) -> io::Result<()>;

static TIER_HOOK: OnceLock<TierHook> = OnceLock::new();

/// Takes effect for the life of the process. Only the first call counts.
pub fn install_in_tier(hook: TierHook) {
    TIER_HOOK.get_or_init(|| hook);
}

pub fn installed_in_tier() -> Option<TierHook> {
    TIER_HOOK.get().copied()
}
