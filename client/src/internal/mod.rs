//! What the node and its command line share with the client. None of it is for applications: any release may change
//! it, which is why the node asks for this crate's exact version.
//!
//! The methods that these files add to [`Client`](crate::Client) are part of it.

mod backup;
mod members;
mod nodes;
mod tokens;

pub use crate::flights::{Flight, Flights, Lead, Turn};
pub use crate::link::Link;
pub use crate::near::{Downstream, Proofs};
pub use crate::relay::Relay;
pub use crate::socket::{Credentials, Socket};
pub use crate::wire::{Wire, WireError};

pub mod clock {
    pub use crate::clock::now;
}

#[cfg(feature = "tls")]
pub mod tls {
    pub use crate::tls::{authorities, client, identity, provider};
}
