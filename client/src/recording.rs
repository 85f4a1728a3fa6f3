//! Noting what a memoized function reads through the client.
//!
//! Every read is true at or after the position at which the function started, so its value is true for as long as
//! nothing that was noted has been invalidated since then. A read that cannot be noted spoils the recording, and the
//! value is then returned but not kept.

use std::sync::Arc;

use freshbound_protocol::cache::Computed;
use freshbound_protocol::dependency::{Dependencies, MOST_RANGES, Part, Tracker};
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::LogTime;
use parking_lot::Mutex;
use tokio::time::Instant;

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
pub(crate) async fn record<T>(near: &Arc<Near>, work: impl Future<Output = T>) -> (T, Option<Reads>) {
    let noted = Mutex::new(Some((Tracker::new([], MOST_RANGES), None)));
    let recording = Arc::new(Recording { near: near.clone(), noted });
    let output = CURRENT.scope(Some(recording.clone()), work).await;
    let noted = recording.noted.lock().take();
    (output, noted.map(|(tracker, deadline)| (tracker.finish(), deadline)))
}

/// Runs `work` as no part of the recording that it is in.
pub(crate) async fn aside<T>(work: impl Future<Output = T>) -> T {
    CURRENT.scope(None, work).await
}

#[inline]
pub(crate) fn is_on() -> bool {
    CURRENT.try_with(Option::is_some).unwrap_or(false)
}

pub(crate) fn spoil() {
    CURRENT.try_with(|current| current.iter().for_each(|recording| *recording.noted.lock() = None)).ok();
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
    // The function may make something of an error too, and nothing would invalidate that.
    let id = space.follow(deadline).await.inspect_err(|_| spoil())?;
    let seen = read.await.inspect_err(|_| spoil())?;
    for Note { part, keys, deadline } in notes(&seen) {
        note(&space.handle.near, deadline, |tracker| tracker.add(id, part, keys));
    }
    Ok(seen)
}

fn note(near: &Arc<Near>, deadline: Option<LogTime>, add: impl FnOnce(&mut Tracker)) {
    let Ok(Some(recording)) = CURRENT.try_with(Clone::clone) else { return };
    let mut noted = recording.noted.lock();
    noted.take_if(|_| !Arc::ptr_eq(near, &recording.near));
    if let Some((tracker, first)) = &mut *noted {
        add(tracker);
        *first = first.iter().copied().chain(deadline).min();
    }
}
