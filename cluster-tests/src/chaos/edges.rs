//! The edges of a run: whom each follows, what it is set to, and which clients use it.

use std::ops::Range;

use fastrand::Rng;

use super::fault::VOTERS;
use crate::cluster::Cluster;

/// With more, some would have no client.
pub const MOST_EDGES: u8 = 4;

/// Edges are numbered after the voters and the spare.
const FIRST_EDGE: usize = VOTERS + 1;

/// Only one node is ever out of the cluster, so an edge that has lost its directory finds a member among these.
const MEMBERS_TO_JOIN: [usize; 2] = [0, 1];

/// These use one edge and no other node, so a tier that they report is that edge's own.
const RESIDENTS: [usize; 3] = [1, 3, 5];
/// It starts on an edge and may move to any node, so it crosses levels.
const ROAMER: usize = 4;
/// It has no near cache, so that an edge is asked again for what it already holds.
const UNCACHED: usize = 3;

/// Entries leave memory so soon that the disk serves many reads. How full the machine's disk is does not matter.
const SETTINGS: [(&str, &[&str]); 5] = [
    ("cache.db_cache_time", &["100ms"]),
    ("disk.free_space_ratio", &["0"]),
    ("query_cache.size", &["32KiB", "32MiB"]),
    ("objects.writeback", &["off", "on"]),
    ("objects.upload_delay", &["0", "500ms"]),
];

/// The first of each pair follows a member, and the second follows the first.
#[derive(Clone, Debug)]
pub struct Edges {
    count: usize,
    /// On top of those that every node has.
    pub settings: Vec<(&'static str, &'static str)>,
}

impl Edges {
    pub fn draw(count: usize, mut random: Rng) -> Self {
        let settings = SETTINGS.iter().filter(|_| count > 0);
        Self { count, settings: settings.map(|&(name, all)| (name, all[random.usize(..all.len())])).collect() }
    }

    pub fn nodes(&self) -> Range<usize> {
        FIRST_EDGE..FIRST_EDGE + self.count
    }

    /// Whether an edge's disk may have the only copy of a block.
    pub fn stage_blocks(&self) -> bool {
        self.settings.contains(&("objects.writeback", "on"))
    }

    pub fn upstreams(edge: usize) -> Vec<usize> {
        if (edge - FIRST_EDGE).is_multiple_of(2) { MEMBERS_TO_JOIN.to_vec() } else { vec![edge - 1] }
    }

    /// The cluster must have its voters and its spare, and no other node.
    pub async fn start(&self, cluster: &mut Cluster) {
        for edge in self.nodes() {
            assert_eq!(cluster.prepare_node(), edge);
            self.settings.iter().for_each(|(name, value)| cluster.node(edge).set(name, value));
            cluster.start_edge(edge, &Self::upstreams(edge)).await;
        }
    }

    pub fn residents(&self) -> Vec<usize> {
        RESIDENTS.into_iter().filter(|_| self.count > 0).collect()
    }

    pub fn has_near_cache(&self, client: usize) -> bool {
        self.count == 0 || client != UNCACHED
    }

    /// The nodes that a client may use, in the order in which it tries them.
    pub fn nodes_for(&self, client: usize) -> Vec<usize> {
        let edge = |rank| FIRST_EDGE + rank % self.count;
        let in_turn = |first, nodes| (0..nodes).map(|at| (first + at) % nodes).collect();
        match self.residents().iter().position(|&resident| resident == client) {
            Some(rank @ (0 | 1)) => vec![edge(rank)],
            Some(_) => vec![edge(self.count - 1)],
            None if client == ROAMER && self.count > 0 => in_turn(edge(2), self.nodes().end),
            None => in_turn(client, FIRST_EDGE),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::{Edges, MOST_EDGES};
    use crate::chaos::clients::CLIENTS;

    #[test]
    fn every_edge_starts_with_a_client_and_some_member_does_too() {
        for count in 0..=MOST_EDGES.into() {
            let edges = Edges::draw(count, Rng::with_seed(0));
            let firsts: Vec<usize> = (0..CLIENTS).map(|client| edges.nodes_for(client)[0]).collect();
            assert!(edges.nodes().chain([0]).all(|node| firsts.contains(&node)), "{count} edges: {firsts:?}");
        }
    }
}
