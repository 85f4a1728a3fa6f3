//! `explain` and `audit`, which ask every node of a cluster.
//!
//! Each address that was given is asked by itself. The nodes that those list are asked through one of them, as the
//! command talks to no others.

mod audit;
mod explain;

use std::collections::HashSet;
use std::time::Duration;

use freshbound_client::{Client, Error as ClientError};
use freshbound_protocol::id::NodeId;
use freshbound_protocol::message::{Inspect, Inspected, Inspection, ListedNode};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

pub(super) use self::audit::Audit;
pub(super) use self::explain::Explain;
use super::{Failure, Target};

/// A node that is down is a finding here, and should not take long to report.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const NODES_AT_ONCE: usize = 16;

/// A node's address, and what it said or why it did not.
type Report<T> = (String, Result<T, String>);

/// A node that was given, and has answered.
struct Contact {
    address: String,
    client: Client,
    id: NodeId,
    listed: Vec<ListedNode>,
}

/// Puts a question to each node once. `expect` takes the answer out of a reply.
async fn ask_everywhere<T>(
    target: &Target,
    inspection: Inspection,
    default_timeout: Duration,
    expect: fn(Inspected) -> Option<T>,
) -> Result<Vec<Report<T>>, Failure> {
    let (contacts, mut silent) = contact(target).await?;
    let (mut seen, mut routes) = (HashSet::new(), Vec::new());
    for Contact { address, client, id, .. } in &contacts {
        routes.extend(seen.insert(*id).then_some((address, client, None)));
    }
    for Contact { client, listed, .. } in &contacts {
        let others = listed.iter().filter(|node| seen.insert(node.id));
        routes.extend(others.map(|node| (&node.address, client, Some(node.id))));
    }
    // What the command could not reach, a node may.
    silent.retain(|(address, _)| !routes.iter().any(|(routed, ..)| *routed == address));

    let (timeout, inspection) = (target.timeout.unwrap_or(default_timeout), &inspection);
    let ask = async |(address, client, node): (&String, &Client, _)| {
        (address.clone(), client.inspect(Inspect { node, inspection: inspection.clone() }, timeout).await)
    };
    let replies: Vec<_> = stream::iter(routes).map(ask).buffered(NODES_AT_ONCE).collect().await;
    // One node may not have heard of a new space yet. If none answers, the question is at fault.
    let is_answered = replies.iter().any(|(_, reply)| !matches!(reply, Err(_) | Ok(Inspected::Failed(_))));
    let mut reports = Vec::new();
    for (address, reply) in replies {
        let report = match reply {
            Err(refusal @ ClientError::Refused(_)) if !is_answered => return Err(refusal.into()),
            Err(error) => Err(error.to_string()),
            Ok(Inspected::Failed(cause)) => Err(cause),
            Ok(reply) => expect(reply).ok_or_else(|| "its reply does not match the request".to_owned()),
        };
        reports.push((address, report));
    }
    reports.extend(silent.into_iter().map(|(address, error)| (address, Err(error.to_string()))));
    reports.sort_by(|(one, _), (other, _)| one.cmp(other));
    Ok(reports)
}

/// The addresses that answer, of which there is at least one, and those that do not.
async fn contact(target: &Target) -> Result<(Vec<Contact>, Vec<(String, ClientError)>), Failure> {
    let timeout = target.timeout.unwrap_or(CONNECT_TIMEOUT);
    let builder = target.builder()?.timeout(timeout);
    let greet = async |address: &str| {
        let client = builder.clone().connect([address]).await?;
        match client.inspect(Inspect { node: None, inspection: Inspection::Nodes }, timeout).await? {
            Inspected::Nodes { own, listed } => Ok(Contact { address: address.to_owned(), client, id: own, listed }),
            _ => Err(ClientError::Unavailable(format!("{address} did not list its cluster's nodes"))),
        }
    };
    let (addresses, mut contacts, mut silent) = (target.addresses(), Vec::new(), Vec::new());
    for (address, greeted) in addresses.iter().zip(join_all(addresses.iter().copied().map(greet)).await) {
        match greeted {
            Ok(contact) => contacts.push(contact),
            Err(error) => silent.push((address.to_string(), error)),
        }
    }
    match silent.first() {
        _ if !contacts.is_empty() => Ok((contacts, silent)),
        Some((_, error)) => Err(target.unreachable(error.clone())),
        None => Err(Failure::BadInput("--addr names no address".to_owned())),
    }
}
