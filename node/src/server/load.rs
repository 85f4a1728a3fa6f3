//! What all of a node's connections hold together, and when that is too much.
//!
//! Each connection declares its calls and its memory when it has done what it can. A call that was answered at once
//! is never declared, and small amounts of memory round to nothing, so a hit writes to nothing that is shared.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use tokio::sync::watch;

use super::node::Node;

/// A connection may hold less than this whatever the others do, so large calls cannot shut out small ones.
pub(super) const ALLOWANCE: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Load {
    pub calls: AtomicUsize,
    pub bytes: AtomicUsize,
    /// The keys of Redis clients that track. They cause no refusal, as they can be given up.
    pub tracked_bytes: AtomicUsize,
    /// Since the node started.
    pub refused: AtomicU64,
}

#[derive(Clone, Copy)]
pub(super) enum Shortage {
    Calls,
    Memory,
}

/// One connection's part of the load.
pub(super) struct Share<'a> {
    node: &'a Node,
    calls: usize,
    bytes: usize,
    outlines: watch::Receiver<()>,
    most_calls: usize,
    most_bytes: u64,
    most_of_own: usize,
}

impl<'a> Share<'a> {
    pub fn new(node: &'a Node) -> Self {
        let outlines = node.holder.watch_outline();
        let mut this = Self { node, calls: 0, bytes: 0, outlines, most_calls: 0, most_bytes: 0, most_of_own: 0 };
        this.read_limits();
        this
    }

    pub fn declare(&mut self, calls: usize, bytes: usize) {
        let Load { calls: all_calls, bytes: all_bytes, .. } = &self.node.load;
        restate(all_calls, &mut self.calls, calls);
        restate(all_bytes, &mut self.bytes, bytes - bytes % ALLOWANCE);
        if self.outlines.has_changed().is_ok_and(|has_changed| has_changed) {
            self.read_limits();
        }
    }

    /// What the node lacks for one more call, beside the connection's `calls`. With it, those weigh `bytes`.
    pub fn shortage(&self, calls: usize, bytes: usize) -> Option<Shortage> {
        if self.node.load.calls.load(Relaxed) - self.calls + calls >= self.most_calls {
            return Some(Shortage::Calls);
        }
        (bytes >= ALLOWANCE && self.lacks_memory()).then_some(Shortage::Memory)
    }

    /// The connection takes no further call while those in flight hold about this much memory.
    pub fn most_of_own(&self) -> usize {
        self.most_of_own
    }

    /// A connection that is alone has ceilings of its own, which only slow it.
    pub fn lacks_memory(&self) -> bool {
        let all = self.node.load.bytes.load(Relaxed);
        all as u64 >= self.most_bytes && all > self.bytes
    }

    /// Counts a refusal, and gives its cause.
    pub fn refuse(&self, shortage: Shortage) -> String {
        let (address, refused) = (self.node.source.address(), self.node.load.refused.fetch_add(1, Relaxed) + 1);
        let cause = match shortage {
            Shortage::Calls => format!("{address} is at server.max_calls, {}", self.most_calls),
            Shortage::Memory => format!("{address} is at server.max_call_memory, {} bytes", self.most_bytes),
        };
        if refused.is_power_of_two() {
            tracing::warn!(refused, "refusing calls: {cause}");
        }
        cause
    }

    fn read_limits(&mut self) {
        self.outlines.mark_unchanged();
        let settings = &self.node.holder.schema().settings;
        (self.most_calls, self.most_bytes) = (settings.max_calls, settings.call_memory);
        self.most_of_own = settings.buffers.connection;
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.declare(0, 0);
    }
}

pub(super) fn restate(sum: &AtomicUsize, declared: &mut usize, now: usize) {
    if now != *declared {
        sum.fetch_add(now.wrapping_sub(std::mem::replace(declared, now)), Relaxed);
    }
}
