//! Holding a fill back between its read of the store and its offer to the cache.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

struct Gate {
    keys: Vec<Vec<u8>>,
    delay: Duration,
    held: usize,
}

static GATE: Mutex<Gate> = Mutex::new(Gate { keys: Vec::new(), delay: Duration::ZERO, held: 0 });
static RELEASED: Condvar = Condvar::new();

/// Blocks for as long as fills of `key` are held or slowed.
pub(super) fn pass(key: &[u8]) {
    let mut gate = GATE.lock();
    let delay = gate.delay;
    if !delay.is_zero() {
        RELEASED.wait_for(&mut gate, delay);
    }
    gate.held += 1;
    RELEASED.wait_while(&mut gate, |gate| gate.keys.iter().any(|held| held == key));
    gate.held -= 1;
}

pub(super) fn are_delayed() -> bool {
    let gate = GATE.lock();
    !gate.keys.is_empty() || !gate.delay.is_zero()
}

pub(super) fn hold(key: Vec<u8>) {
    GATE.lock().keys.push(key);
}

pub(super) fn slow(delay: Duration) {
    GATE.lock().delay = delay;
}

pub(super) fn release() {
    let mut gate = GATE.lock();
    (gate.keys, gate.delay) = Default::default();
    RELEASED.notify_all();
}

pub(super) fn held() -> usize {
    GATE.lock().held
}
