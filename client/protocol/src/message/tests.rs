//! What the wire looks like, and what bytes that look otherwise can do.

mod checks;
mod golden;
mod malformed;
