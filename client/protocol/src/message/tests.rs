//! What the wire looks like, and what bytes that look otherwise can do.

mod golden;
mod malformed;
