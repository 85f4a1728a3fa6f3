//! Faults of the directories of a node's disk tier.

use std::io;
use std::path::Path;

use parking_lot::{Condvar, Mutex};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

/// What every operation on a directory of the disk tier does. The node's other files are spared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TierFault {
    /// It blocks until the fault is lifted, and then goes on.
    Hang,
    /// It fails with an I/O error.
    Fail,
}

static FAULT: Mutex<Option<TierFault>> = Mutex::new(None);
static CHANGED: Condvar = Condvar::new();

pub(super) fn set(fault: Option<TierFault>) {
    *FAULT.lock() = fault;
    CHANGED.notify_all();
}

pub(super) fn pass(_directory: &Path, _needs_room: bool) -> io::Result<()> {
    let mut fault = FAULT.lock();
    CHANGED.wait_while(&mut fault, |fault| *fault == Some(TierFault::Hang));
    if *fault == Some(TierFault::Fail) { Err(Errno::IO.into()) } else { Ok(()) }
}
