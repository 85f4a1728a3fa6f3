//! What a hit leaves behind for the policy. It needs only a read lock, and a mark lost in a race costs nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

/// An entry survives at most this many turns of the main queue without another use.
const MOST_USES: u8 = 3;

/// The policy's time, which counts misses. It wraps, and at worst one entry is then taken for younger than it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tick(u32);

impl Tick {
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

/// Tells the policy's time to readers. Its owner keeps it outside the lock that the policy is behind.
#[derive(Debug, Default)]
pub struct Ticker(AtomicU32);

impl Ticker {
    #[inline]
    pub(super) fn now(&self) -> Tick {
        Tick(self.0.load(Relaxed))
    }

    pub(super) fn advance(&self) {
        self.0.store(self.now().0.wrapping_add(1), Relaxed);
    }
}

/// A copy of a [`Mark`].
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub(super) last: Tick,
    pub(super) uses: u8,
}

/// When an entry was last used, and how often lately. It is kept in the entry, where a hit is anyway.
#[derive(Debug, Default)]
pub struct Mark {
    last: AtomicU32,
    uses: AtomicU8,
}

impl Mark {
    /// For an entry that arrives now.
    pub fn new(ticker: &Ticker) -> Self {
        Self { last: ticker.now().0.into(), uses: 0.into() }
    }

    /// For the entry that replaces this one. Popularity belongs to the key, and writing it again is a use.
    #[must_use]
    pub fn inherited(&self, ticker: &Ticker) -> Self {
        self.record_use(ticker);
        Self { uses: self.uses.load(Relaxed).into(), ..Self::new(ticker) }
    }

    /// Writes only what changes, so that cores can share a popular entry between two misses.
    #[inline]
    pub fn record_use(&self, ticker: &Ticker) {
        let (Tick(now), uses) = (ticker.now(), self.uses.load(Relaxed));
        if self.last.load(Relaxed) != now {
            self.last.store(now, Relaxed);
        }
        if uses < MOST_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    /// Takes up to `most` uses away, and returns the mark as it was before.
    pub fn spend(&self, most: u8) -> Usage {
        let uses = self.uses.load(Relaxed);
        if uses > 0 {
            self.uses.store(uses.saturating_sub(most), Relaxed);
        }
        Usage { last: self.last_use(), uses }
    }

    pub(super) fn last_use(&self) -> Tick {
        Tick(self.last.load(Relaxed))
    }
}
