//! What the driver of an edge hands the feed to.

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::Position;
use freshbound_protocol::message::{Caller, Outline, Welcome};
use freshbound_protocol::time::LogTime;

/// The edge, as its driver sees it. Nothing here may block.
pub trait Downstream: Send + Sync {
    fn caller(&self) -> Caller;

    /// Says why the node at `address` will not do, if it will not.
    fn vet(&self, address: &str, welcome: &Welcome) -> Result<(), String>;

    /// It follows this node from now on. Returns the position to resume at, if it has one in that node's cluster.
    fn attach(&self, address: &str, welcome: &Welcome) -> Option<Position>;

    fn outline(&self, outline: Arc<Outline>);

    fn apply(&self, changes: Changes);

    fn reset(&self, position: Position, time: LogTime);

    /// How often to renew the proof.
    fn renewal(&self) -> Duration;
}
