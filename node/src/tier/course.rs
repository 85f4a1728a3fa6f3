//! How directories follow the feed.
//!
//! Each has a bookmark of its own, and gets every invalidation, wherever a name is hashed to. So what it holds is true
//! at its bookmark whatever became of the others, and it serves only while that is the holder's position.
//!
//! Locks are taken in this order: `joining`, the cache's history, `followed`, a directory's contents.

use std::cmp::Ordering;
use std::sync::Arc;

use freshbound_protocol::cache::Cache;
use freshbound_protocol::feed::{Changes, History};
use freshbound_protocol::id::{ClusterId, Position};
use freshbound_protocol::planted::Bug;
use parking_lot::Mutex;

use super::directory::{Directory, Health};
use super::index::Index;
use super::journal::Bookmark;

/// The changes that are taken from the history at once, to catch up on.
const CHANGES_AT_ONCE: usize = 1024;
/// So few invalidations are caught up on while the feed waits.
const LAST_STRETCH: usize = 256;
/// How often joining may find the cache a step behind the tier, before it is left for later.
const MOST_TRIES: usize = 100;

/// An index, and where it is on the feed.
#[derive(Default)]
pub(super) struct Follower {
    pub index: Index,
    /// `None` until it has followed any cluster.
    pub bookmark: Option<Bookmark>,
    pub standing: Standing,
    /// Two histories have had this log index in turn, so a fill that names it could be from either.
    ambiguous: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    /// It gets no invalidations, and stays at its bookmark.
    #[default]
    Detached,
    /// It waits for the holder to reach its bookmark, as when a voter replays its log.
    Ahead,
    Current,
}

/// The holder that the directories follow.
#[derive(Default)]
pub(super) struct Course {
    joining: Mutex<()>,
    followed: Mutex<Option<Followed>>,
}

struct Followed {
    cluster: ClusterId,
    cache: Arc<Cache>,
    /// The cache is here, or about to be.
    position: Position,
    /// Whether the holder is known to have reached the end of its history, at some time.
    is_settled: bool,
}

enum Joining {
    Done,
    Behind(Vec<Arc<Changes>>),
    /// The tier has carried out changes that the history does not yet have.
    BetweenSteps,
}

impl Follower {
    pub fn new(index: Index, bookmark: Option<Bookmark>) -> Self {
        Self { index, bookmark, ..Self::default() }
    }

    pub fn is_exactly_at(&self, index: u64) -> bool {
        self.standing == Standing::Current && self.position().index == index && self.ambiguous != Some(index)
    }

    fn position(&self) -> Position {
        self.bookmark.map_or_else(Position::default, |bookmark| bookmark.position)
    }

    fn move_to(&mut self, position: Position) {
        self.bookmark = self.bookmark.map(|bookmark| Bookmark { position, ..bookmark });
    }

    fn carry_out(&mut self, changes: &Changes) {
        changes.invalidations.iter().for_each(|invalidation| self.index.invalidate(invalidation));
        self.move_to(changes.position);
    }

    /// The holder is at `position`, and what led there is not known.
    fn meet(&mut self, position: Position, is_settled: bool) {
        match position.index.cmp(&self.position().index) {
            Ordering::Less if !is_settled => return self.standing = Standing::Ahead,
            Ordering::Equal if position == self.position() => {}
            // A history that is rolled back uses its versions and ids again, so nothing could be verified.
            Ordering::Less | Ordering::Equal => self.index.end_everything(),
            Ordering::Greater if Bug::RestartTrustsDisk.is_planted() => {}
            Ordering::Greater => self.index.mark_gap(),
        }
        self.move_to(position);
        self.standing = Standing::Current;
    }

    fn join(&mut self, followed: &Followed, history: &History) -> Joining {
        let Followed { cluster, position, is_settled, .. } = *followed;
        if history.position() != position {
            return Joining::BetweenSteps;
        }
        if self.bookmark.is_none_or(|bookmark| bookmark.cluster != cluster) {
            self.index.end_everything();
            self.bookmark = Some(Bookmark { cluster, position });
        }
        let own = self.position();
        if let Some(later) = history.after(own.index).filter(|_| history.passed_through(own)) {
            let later: Vec<_> = later.take(CHANGES_AT_ONCE).cloned().collect();
            if later.iter().map(|changes| 1 + changes.invalidations.len()).sum::<usize>() > LAST_STRETCH {
                return Joining::Behind(later);
            }
            later.iter().for_each(|changes| self.carry_out(changes));
        } else if stopped_at(history, own.index) {
            self.index.end_everything();
        }
        self.meet(position, is_settled);
        Joining::Done
    }
}

/// Whether the history has a position with this index.
fn stopped_at(history: &History, index: u64) -> bool {
    match index.checked_sub(1).and_then(|before| history.after(before)) {
        Some(mut later) => later.next().is_some_and(|changes| changes.position.index == index),
        None => history.after(index).is_some(),
    }
}

impl Course {
    pub fn follow(&self, cluster: ClusterId, cache: Arc<Cache>, directories: &[Arc<Directory>]) {
        let _joining = self.joining.lock();
        directories.iter().for_each(|directory| directory.lock().follower.standing = Standing::Detached);
        let position = cache.with_history(History::position);
        *self.followed.lock() = Some(Followed { cluster, cache, position, is_settled: false });
        directories.iter().for_each(|directory| self.catch_up(directory));
    }

    pub fn apply(&self, changes: &Changes, directories: &[Arc<Directory>]) {
        self.lead(directories, Some(changes.position), |follower, before| match follower.standing {
            Standing::Current => follower.carry_out(changes),
            _ => follower.meet(changes.position, before.is_settled),
        });
    }

    pub fn reset(&self, position: Position, directories: &[Arc<Directory>]) {
        self.lead(directories, Some(position), |follower, before| {
            if follower.standing == Standing::Current {
                follower.index.mark_gap();
            }
            // Until the cache is reset too, it offers fills from the old history.
            let is_ambiguous = position.index == before.position.index && position != before.position;
            follower.ambiguous = is_ambiguous.then_some(position.index);
            follower.meet(position, before.is_settled);
        });
    }

    pub fn settle(&self, directories: &[Arc<Directory>]) {
        self.lead(directories, None, |follower, before| follower.meet(before.position, true));
    }

    /// Gives a directory the contents that were read from its journals, and returns those that it had.
    pub fn replace(&self, directory: &Directory, follower: Follower) -> Follower {
        let _joining = self.joining.lock();
        std::mem::replace(&mut directory.lock().follower, follower)
    }

    /// Brings a healthy directory onto the feed, if it is not, and there is a holder to follow.
    pub fn join(&self, directory: &Directory) {
        let _joining = self.joining.lock();
        self.catch_up(directory);
    }

    /// Has each directory that is on the feed take a step. Then moves to `position`, or with none, is settled.
    fn lead(
        &self,
        directories: &[Arc<Directory>],
        position: Option<Position>,
        step: impl Fn(&mut Follower, &Followed),
    ) {
        let mut followed = self.followed.lock();
        let Some(followed) = followed.as_mut() else { return };
        for directory in directories {
            let follower = &mut directory.lock().follower;
            if follower.standing != Standing::Detached {
                step(follower, followed);
            }
        }
        match position {
            Some(position) => followed.position = position,
            None => followed.is_settled = true,
        }
    }

    fn catch_up(&self, directory: &Directory) {
        let Some(cache) = self.followed.lock().as_ref().map(|followed| followed.cache.clone()) else { return };
        let mut tries = 0;
        while tries < MOST_TRIES {
            let joining = cache.with_history(|history| {
                let (followed, mut contents) = (self.followed.lock(), directory.lock());
                let is_due = contents.health == Health::Up && contents.follower.standing == Standing::Detached;
                followed.as_ref().filter(|_| is_due).map(|followed| contents.follower.join(followed, history))
            });
            match joining {
                None | Some(Joining::Done) => return,
                Some(Joining::Behind(later)) => later.iter().for_each(|it| directory.lock().follower.carry_out(it)),
                Some(Joining::BetweenSteps) => {
                    tries += 1;
                    std::thread::yield_now();
                }
            }
        }
    }
}
