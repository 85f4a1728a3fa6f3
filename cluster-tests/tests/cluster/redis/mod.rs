//! The Redis protocol, on real nodes.

mod hostile;
mod import;
mod order;
mod peers;
mod tracking;
