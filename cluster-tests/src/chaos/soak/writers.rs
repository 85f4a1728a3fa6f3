//! Filling the store's table of writers, as the clients of an old cluster have.
//!
//! It remembers writers until it is full. The rounds alone would take an hour and a half to fill it, and would show
//! its growth instead of any leak.

use anyhow::{Result, bail};
use freshbound::MOST_WRITERS;
use freshbound_client::internal::Wire;
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::message::{Call, Caller, Command, Failure, FromNode, Mutation, Request, Write};

use crate::PATIENCE;
use crate::cluster::Cluster;

const AT_ONCE: u64 = 256;

/// A conflict's outcome names its key. With this one, a writer takes as much room as one of the rounds does.
const KEY: [u8; 100] = [b'k'; 100];

/// Each writer makes one write, which conflicts and so stores nothing else.
pub async fn fill(cluster: &Cluster) -> Result<()> {
    let leader = cluster.node(cluster.leader().await);
    let (mut wire, _) = Wire::dial(leader.listen_address(), Caller::Client, cluster.credentials()).await?;
    for first in (0..MOST_WRITERS as u64).step_by(AT_ONCE as usize) {
        (first..first + AT_ONCE).for_each(|writer| wire.queue(&only_write_of(writer)));
        for _ in 0..AT_ONCE {
            match wire.receive().await? {
                FromNode::Reply { result: Err(Failure::Conflict { .. }), .. } => {}
                other => bail!("cannot fill the table of writers: {other:?}"),
            }
        }
    }
    Ok(())
}

fn only_write_of(writer: u64) -> Call {
    let mutations = vec![Mutation::delete(KEY).if_version(Version(u64::MAX))];
    let command = Command::Mutate { space: "default".to_owned(), mutations };
    // It is never sent again, so it may claim to be younger than whatever the table has forgotten.
    let write = Write { writer: WriterId(!writer), sequence: 1, floor: 1, born: u64::MAX, command };
    Call { id: writer, timeout_ms: PATIENCE.as_millis() as u32, request: Request::Write(write) }
}
