//! Which entry to evict: the one policy of the memory tiers. It adapts between recency and frequency.
//!
//! A new key waits in the *window*, a plain queue, and most leave from there. It gets into the *main queue* by being
//! used twice in the window, or by coming back after clearly less time than the main queue's coldest entry has been
//! idle. That is much like the test of LIRS (Jiang and Zhang, SIGMETRICS 2002), and neither a scan nor a loop passes
//! it. In the main queue an entry goes round again for each recent use.
//!
//! Room moves to where it earns more. A key that comes back would have been a hit in a window longer by some number of
//! entries, so each of those would have earned that part of a hit. The coldest entry is taken to earn one hit in the
//! time that it has been idle. Each miss moves the window's share by the difference.
//!
//! A hit only leaves a [`Mark`] in its entry. The owner has the entries, the lock and the limits: it says when the
//! cache is full, and asks for victims until it is not.

mod ghosts;
mod mark;
mod queues;
#[cfg(test)]
mod tests;

use self::ghosts::{Ghost, Ghosts};
pub use self::mark::{Mark, Ticker, Usage};
use self::queues::Queue::{Main, Window};
use self::queues::Queues;

const SMALLEST_WINDOW: f64 = 0.01;
const LARGEST_WINDOW: f64 = 0.8;

/// The window may be this far over its share before it hands entries to the main queue untested.
const WINDOW_SLACK: f64 = 0.01;

/// How far the window's share moves for a difference of one hit an entry.
const LEARNING_RATE: f64 = 0.2;

/// A shorter distance counts as this share of the entries, so that no single miss moves the window far.
const SHORTEST_DISTANCE: f64 = 0.03;

/// A key beats the coldest entry if it was absent for less than this share of that one's idle time.
const WINNING_ABSENCE: f64 = 0.75;

/// A use soon after the first often belongs to the same piece of work, and says little of the future.
const USES_TO_LEAVE_WINDOW: u8 = 2;

/// A search spares no more entries than this, so that it ends soon even if all are in constant use.
const MOST_SPARED: usize = 1024;

/// Names an entry without a copy of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id<S> {
    /// Tells apart the entries that have the same hash, if the owner allows such.
    pub serial: S,
    /// Of the key. The policy knows a key again by it.
    pub hash: u64,
}

/// The policy's way to the marks: it finds an entry that was admitted and has not left, and calls [`Mark::spend`].
pub trait Spend<S>: Fn(Id<S>, u8) -> Usage {}

impl<S, F: Fn(Id<S>, u8) -> Usage> Spend<S> for F {}

pub struct Eviction<S> {
    queues: Queues<S>,
    ghosts: Ghosts,
    /// The share of the weight that the window may have.
    window: f64,
    newest: Option<Id<S>>,
}

impl<S> Default for Eviction<S> {
    fn default() -> Self {
        Self { queues: Queues::default(), ghosts: Ghosts::default(), window: SMALLEST_WINDOW, newest: None }
    }
}

impl<S: Copy + Eq> Eviction<S> {
    /// The policy's own memory for each entry, ghosts included. An owner with a budget of bytes adds it to the weight.
    pub const BYTES_PER_ENTRY: usize = Queues::<S>::BYTES_PER_ENTRY + Ghosts::BYTES_PER_ENTRY;

    pub fn entries(&self) -> usize {
        self.queues.len(Window) + self.queues.len(Main)
    }

    pub fn weight(&self) -> u128 {
        self.queues.weight(Window) + self.queues.weight(Main)
    }

    /// Takes in a new entry. `is_full` says that another will have to go for it.
    pub fn admit(&mut self, id: Id<S>, weight: u64, is_full: bool, ticker: &Ticker, spend: impl Spend<S>) {
        let ghost = self.ghosts.take(id.hash);
        // A key that was only written anew says nothing of how the room is best divided.
        let is_miss = ghost.is_none_or(|ghost| ghost.was_evicted);
        if is_miss {
            ticker.advance();
        }
        self.newest = None;
        let is_for_main = if is_full {
            let since = |tick| f64::from(ticker.now().since(tick));
            let idle = self.coldest(&spend).map_or(f64::INFINITY, |(_, usage)| since(usage.last));
            let absence = ghost.map(|ghost| since(ghost.last_use)).filter(|&absence| absence < WINNING_ABSENCE * idle);
            if is_miss {
                self.adapt(absence, idle);
            }
            absence.is_some()
        } else {
            ghost.is_some() || self.is_window_over(self.window)
        };
        self.queues.push(if is_for_main { Main } else { Window }, id, weight);
        self.newest = Some(id);
        if is_full && !is_for_main {
            // The room that a heavy entry takes stays with the window, or each such would take it from the main queue.
            self.window = self.window.max(weight as f64 / self.weight() as f64).min(LARGEST_WINDOW);
        }
    }

    /// Gives up an entry, which the owner must then drop. It is the newest only if there is no other.
    pub fn evict(&mut self, spend: impl Spend<S>) -> Option<Id<S>> {
        let (id, usage) = self.leaver_of_window(&spend).or_else(|| self.coldest(&spend)).or_else(|| {
            let newest = self.newest?;
            Some((newest, spend(newest, 0)))
        })?;
        self.take_out(id, Ghost { last_use: usage.last, was_evicted: true });
        Some(id)
    }

    /// Notes that an entry has left for a reason of the owner's. One that the policy does not have is ignored.
    pub fn remove(&mut self, id: Id<S>, mark: &Mark) {
        self.take_out(id, Ghost { last_use: mark.last_use(), was_evicted: false });
    }

    fn take_out(&mut self, id: Id<S>, ghost: Ghost) {
        if self.queues.remove(id) {
            self.newest.take_if(|newest| *newest == id);
            self.ghosts.remember(id.hash, ghost, self.entries());
        }
    }

    /// Learns from one miss. `absence` is given if the key came back soon enough to beat the coldest entry.
    fn adapt(&mut self, absence: Option<f64>, idle: f64) {
        let shortest = (self.entries() as f64 * SHORTEST_DISTANCE).max(1.0);
        let one_hit_in = |distance: f64| 1.0 / distance.max(shortest);
        let earned_in_window = absence.map_or(0.0, |absence| one_hit_in(absence - self.queues.len(Window) as f64));
        let change = LEARNING_RATE * (earned_in_window - one_hit_in(idle));
        self.window = (self.window + change).clamp(SMALLEST_WINDOW, LARGEST_WINDOW);
        // Otherwise it would shrink only as keys pass the test, and in a loop none does.
        if self.queues.len(Window) > 1 && self.is_window_over(self.window + WINDOW_SLACK) {
            self.queues.send_to_back_of_main(Window);
        }
    }

    fn is_window_over(&self, share: f64) -> bool {
        self.queues.weight(Window) as f64 > share * self.weight() as f64
    }

    /// The oldest entry in the window that has not earned the main queue, if it is the window's turn to lose one.
    fn leaver_of_window(&mut self, spend: &impl Spend<S>) -> Option<(Id<S>, Usage)> {
        let mut spared = 0;
        while self.is_window_over(self.window) || !self.has_older_entry_in_main() {
            let id = self.queues.front(Window).filter(|&id| Some(id) != self.newest)?;
            let usage = spend(id, u8::MAX);
            if usage.uses < USES_TO_LEAVE_WINDOW || spared == MOST_SPARED {
                return Some((id, usage));
            }
            self.queues.send_to_back_of_main(Window);
            spared += 1;
        }
        None
    }

    /// Turns the main queue until its front has no use left to spend.
    fn coldest(&mut self, spend: &impl Spend<S>) -> Option<(Id<S>, Usage)> {
        let mut spared = 0;
        while self.has_older_entry_in_main() {
            let id = self.queues.front(Main)?;
            if Some(id) != self.newest {
                let usage = spend(id, 1);
                if usage.uses == 0 || spared == MOST_SPARED {
                    return Some((id, usage));
                }
                spared += 1;
            }
            self.queues.send_to_back_of_main(Main);
        }
        None
    }

    fn has_older_entry_in_main(&self) -> bool {
        self.queues.len(Main) > 1 || self.queues.front(Main).is_some_and(|id| Some(id) != self.newest)
    }

    /// Checks the structures, and returns the entries with their weights.
    #[cfg(test)]
    pub(crate) fn audit(&self) -> Vec<(Id<S>, u64)> {
        let entries = self.queues.audit();
        assert!(self.newest.is_none_or(|newest| entries.iter().any(|(id, _)| *id == newest)));
        assert!((SMALLEST_WINDOW..=LARGEST_WINDOW).contains(&self.window));
        entries
    }
}
