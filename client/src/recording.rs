//! Noting what a memoized function reads through the client.
//!
//! Every read is true at or after the position at which the function started, so its value is true for as long as
//! nothing that was noted has been invalidated since then. A read that cannot be noted spoils the recording, and the
//! value is then returned but not kept.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};

use freshbound_protocol::cache::Computed;
use freshbound_protocol::dependency::{Dependencies, MOST_RANGES, Part, Tracker};
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::{LogTime, Moment};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::clock;
use crate::error::Error;
use crate::near::Near;
use crate::space::Space;

tokio::task_local! {
    static CURRENT: Option<Arc<Recording>>;
}

struct Recording {
    /// Positions mean nothing to another client.
    near: Arc<Near>,
    /// `None` once it is spoiled.
    noted: Mutex<Option<(Tracker, Option<LogTime>)>>,
    /// The reads that began and were not noted. The function may have made something of their being slow.
    unfinished: AtomicUsize,
    /// The client's proof at the start. Whatever is read through the client is at least as fresh.
    proven: Moment,
    /// All that was read so far reflects every write that was acknowledged before this moment.
    as_of: AtomicI64,
}

impl Recording {
    fn spoil(&self, as_of: Moment) {
        *self.noted.lock() = None;
        self.as_of.fetch_min(as_of.0, Relaxed);
    }
}

/// A read in progress. Unless it is finished, it spoils the recording that it began in.
#[must_use]
pub(crate) struct Reading(Option<Arc<Recording>>);

impl Reading {
    pub fn begin() -> Self {
        Self(current().inspect(|recording| _ = recording.unfinished.fetch_add(1, Relaxed)))
    }

    /// Says that what it saw has been noted.
    pub fn finish(self) {
        // A read that has moved to another task was not noted here.
        if let Some(own) = self.0.filter(|own| current().is_some_and(|current| Arc::ptr_eq(own, &current))) {
            own.unfinished.fetch_sub(1, Relaxed);
        }
    }
}

/// What a function read, and the first deadline in that.
pub(crate) type Reads = (Dependencies, Option<LogTime>);

/// One thing that a read saw.
pub(crate) struct Note {
    pub part: Part,
    pub keys: ByteRange,
    pub deadline: Option<LogTime>,
}

/// Runs `work`, and notes its reads through the client that has `near`. They are `None` if one could not be noted.
/// Also gives the moment as of which they were all true.
pub(crate) async fn record<T>(near: &Arc<Near>, work: impl Future<Output = T>) -> (T, Option<Reads>, Moment) {
    let recording = Arc::new(Recording {
        near: near.clone(),
        noted: Mutex::new(Some((Tracker::new([], MOST_RANGES), None))),
        unfinished: 0.into(),
        proven: near.cache.freshness().as_of(),
        as_of: clock::now().0.into(),
    });
    let output = CURRENT.scope(Some(recording.clone()), work).await;
    if recording.unfinished.load(Relaxed) > 0 {
        recording.spoil(recording.proven);
    }
    let noted = recording.noted.lock().take();
    (output, noted.map(|(tracker, deadline)| (tracker.finish(), deadline)), Moment(recording.as_of.load(Relaxed)))
}

/// Runs `work` as no part of the recording that it is in.
pub(crate) async fn aside<T>(work: impl Future<Output = T>) -> T {
    CURRENT.scope(None, work).await
}

/// Makes `work` a part of the recording that is on here, on whichever thread it is run.
pub(crate) fn carry<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let recording = current();
    move || CURRENT.sync_scope(recording, work)
}

#[inline]
pub(crate) fn is_on() -> bool {
    CURRENT.try_with(Option::is_some).unwrap_or(false)
}

pub(crate) fn spoil() {
    current().into_iter().for_each(|recording| recording.spoil(recording.proven));
}

/// Spoils it with a value whose freshness does not come from the client's proof.
pub(crate) fn spoil_as_of(as_of: Moment) {
    current().into_iter().for_each(|recording| recording.spoil(as_of));
}

/// Notes that another computed result was used. The client must follow each space that it depends on.
pub(crate) fn depend_on<T>(near: &Arc<Near>, computed: &Computed<T>) {
    note(near, computed.deadline, |tracker| tracker.add_all(&computed.dependencies));
}

/// Makes a read of `space`, and notes what it saw if a recording is on.
pub(crate) async fn read<T>(
    space: &Space,
    deadline: Instant,
    read: impl Future<Output = Result<T, Error>>,
    notes: impl FnOnce(&T) -> Vec<Note>,
) -> Result<T, Error> {
    if !is_on() {
        return read.await;
    }
    // An error leaves it unfinished: the function may make something of that, and nothing would invalidate it.
    let reading = Reading::begin();
    let id = space.follow(deadline).await?;
    let seen = read.await?;
    for Note { part, keys, deadline } in notes(&seen) {
        note(&space.handle.near, deadline, |tracker| tracker.add(id, part, keys));
    }
    reading.finish();
    Ok(seen)
}

fn current() -> Option<Arc<Recording>> {
    CURRENT.try_with(Clone::clone).ok().flatten()
}

fn note(near: &Arc<Near>, deadline: Option<LogTime>, add: impl FnOnce(&mut Tracker)) {
    let Some(recording) = current() else { return };
    recording.as_of.fetch_min(recording.proven.min(near.cache.freshness().as_of()).0, Relaxed);
    let mut noted = recording.noted.lock();
    noted.take_if(|_| !Arc::ptr_eq(near, &recording.near));
    if let Some((tracker, first)) = &mut *noted {
        add(tracker);
        *first = first.iter().copied().chain(deadline).min();
    }
}
