//! Stopping a node that can no longer be trusted to answer.

use std::fmt::Display;

use crate::logs;

/// The exit code for "unavailable".
const EXIT_CODE: i32 = 3;

/// Ends the process at once. The log is the durable record, so nothing needs saving, and the other nodes carry on.
pub(crate) fn halt(cause: impl Display) -> ! {
    logs::say(format_args!("error: the node has stopped: {cause}"));
    std::process::exit(EXIT_CODE)
}

/// Makes a panic on any thread stop the node, so that no cache goes on serving without its invalidations.
pub(crate) fn halt_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        halt(format_args!(
            "{panic}\nThis is a bug, or a damaged file. If it happens at every start, move the data directory away \
             and start the node again: it will copy the data from the other members, if it has any"
        ))
    }));
}
