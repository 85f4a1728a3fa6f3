//! A graph with the shape of the world's air routes: 3,500 nodes and 50,000 links, with a few hubs.
//!
//! From its start there are 100 first hops, 8,000 walks of two hops, and about 1,050 ends of those.

use std::collections::BTreeSet;

use freshbound_client::{Error as ClientError, Field, Space};
use freshbound_protocol::message::Action;

use crate::cli::bench::data::{self, mutation};

pub(super) const START: &str = "0";
pub(super) const LINK: &str = "route/";

const NODES: u32 = 3500;
const LINKS: u32 = 50_000;
/// The start links to each of these, which are the nodes after it.
const HUBS: u32 = 100;
const LINKS_OF_A_HUB: u32 = 80;
/// Hubs link to the first so many nodes.
const NEAR_NODES: u32 = 1050;
/// The fields of a node that are not links.
const PROPERTIES: u32 = 14;

pub(super) async fn load(space: &Space) -> Result<(), ClientError> {
    let record = |(node, targets): (u32, BTreeSet<u32>)| {
        let properties = (0..PROPERTIES).map(|number| Field::new(format!("property{number}"), format!("of {node}")));
        let links =
            targets.into_iter().map(|to| Field::new(format!("{LINK}{to}"), format!(r#"{{"distance":"{to}"}}"#)));
        mutation(node.to_string(), Action::PutRecord(properties.chain(links).collect()))
    };
    data::load(space, links().map(record)).await
}

/// Each node with those that it links to. They are the same in every run.
fn links() -> impl Iterator<Item = (u32, BTreeSet<u32>)> {
    let mut random = fastrand::Rng::with_seed(0);
    let (others, links_of_others) = (NODES - 1 - HUBS, LINKS - HUBS * (1 + LINKS_OF_A_HUB));
    (0..NODES).map(move |node| {
        let (count, among) = match node {
            0 => (HUBS, 1..HUBS + 1),
            1..=HUBS => (LINKS_OF_A_HUB, 0..NEAR_NODES),
            _ => ((links_of_others + node - 1 - HUBS) / others, 0..NODES),
        };
        let mut targets = BTreeSet::new();
        while targets.len() < count as usize {
            targets.insert(random.u32(among.clone()));
        }
        (node, targets)
    })
}
