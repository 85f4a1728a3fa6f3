//! What Freshbound's nodes and clients agree on: the messages between them, and the rules that keep a cache fresh.
//!
//! This crate is not for applications, and any release may change its API. They use `freshbound-client`, which
//! re-exports the types that they need. What those show in its documentation is stable, so the rest is `doc(hidden)`.
//!
//! Every node and client is a *holder*. It carries out the invalidations of the [`feed`] in log order, keeps a
//! [`proof`] of the last moment at which none was missing, and admits fills to its [`cache`] by ticket.
//!
//! Nothing here does I/O or reads a clock. Time is passed in, so the rules can be run in a simulation.

pub mod cache;
pub mod codec;
pub mod data;
mod dense;
pub mod dependency;
pub mod eviction;
pub mod feed;
pub mod frame;
pub mod id;
pub mod limits;
pub mod message;
pub mod object;
pub mod order;
pub mod pattern;
pub mod planted;
pub mod proof;
pub mod query;
pub mod range;
mod refusal;
pub mod resp;
pub mod time;

#[cfg(test)]
mod simulation;
