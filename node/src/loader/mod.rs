//! Loader spaces: sharing the values that applications load, and letting one of them load at a time.
//!
//! Each key has a home among the voters and the edges. A node passes a call on to it, along with its own position, and
//! hands the reply back only once it has reached the reply's. Nodes need not agree on the home: that costs a load,
//! never freshness. So when a home does not answer, the next in its order stands in.

mod home;
mod leases;
mod peers;
mod rights;

use std::sync::Arc;

use freshbound_protocol::data::Tier;
use freshbound_protocol::id::{NodeId, Receipt};
use freshbound_protocol::message::{Failure, Grant, LoaderCall, LoaderReply, LoaderStatus, Refusal};

use self::home::Home;
use self::peers::Peers;
use crate::cache::Reader;
use crate::feed::Holder;
use crate::source::Source;

pub struct Loaders {
    holder: Arc<Holder>,
    source: Source,
    pub home: Home,
    peers: Arc<Peers>,
}

impl Loaders {
    pub fn new(holder: Arc<Holder>, source: Source, reader: Arc<Reader>) -> Self {
        let home = Home::new(holder.clone(), source.clone(), reader);
        let peers = Arc::new(Peers::new(holder.clone(), source.credentials().clone()));
        Self { holder, source, home, peers }
    }

    pub fn status(&self) -> LoaderStatus {
        let (values, bytes) = self.holder.cache.values_held();
        LoaderStatus { values, bytes, leases: self.home.leases.len() as u64 }
    }

    async fn route(&self, call: LoaderCall) -> Result<LoaderReply, Failure> {
        let cluster =
            self.source.cluster().ok_or_else(|| Failure::Unavailable("this node is in no cluster".to_owned()))?;
        if let Some(asker) = call.forwarded_at {
            if asker.cluster != cluster {
                return Err(Refusal::Invalid("the call comes from a node of another cluster".to_owned()).into());
            }
            self.holder.reach(asker.index).await;
            return self.home.answer(call, cluster).await;
        }
        let (schema, hash) = (self.holder.schema(), crc32fast::hash(&call.key));
        let mut homes: Vec<_> = schema.outline.nodes.iter().filter(|node| node.is_home).collect();
        homes.sort_by_key(|home| std::cmp::Reverse(affinity(hash, home.id)));
        for home in homes.into_iter().take_while(|home| home.id != self.source.id()) {
            let forwarded_at = Some(Receipt { cluster, index: self.holder.cache.index() });
            if let Some(mut reply) = self.peers.ask(home, LoaderCall { forwarded_at, ..call.clone() }).await {
                self.holder.reach(reply.index()).await;
                if let LoaderReply::Found(shared) | LoaderReply::Granted(Grant { current: Some(shared), .. }) =
                    &mut reply
                {
                    shared.tier = Tier::Peer;
                }
                return Ok(reply);
            }
        }
        self.home.answer(call, cluster).await
    }
}

/// Rendezvous hashing: a key's home is the node for which this is highest, so losing a node moves only its own keys.
fn affinity(key_hash: u32, node: NodeId) -> u64 {
    // The finaliser of SplitMix64, which is the same in every build.
    let mixed = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
    mixed
        .into_iter()
        .fold(node.0 ^ u64::from(key_hash), |bits, (shift, factor)| (bits ^ (bits >> shift)).wrapping_mul(factor))
}

#[cfg(test)]
mod tests {
    use freshbound_protocol::id::NodeId;

    use super::affinity;

    /// Otherwise the nodes of two releases would each load every key.
    #[test]
    fn a_keys_affinity_for_a_node_is_pinned() {
        assert_eq!(affinity(crc32fast::hash(b"ada"), NodeId(7)), 0x2566_6575_bb30_4493);
    }

    #[test]
    fn keys_are_spread_evenly_over_their_homes() {
        let mut shares = [0; 3];
        for key in 0..9000 {
            let hash = crc32fast::hash(key.to_string().as_bytes());
            shares[(0..3).max_by_key(|&node| affinity(hash, NodeId(node as u64 + 1))).unwrap()] += 1;
        }
        assert!(shares.iter().all(|share| (2800..3200).contains(share)), "{shares:?}");
    }
}
