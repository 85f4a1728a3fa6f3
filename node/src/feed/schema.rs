//! The spaces and the settings, as every node knows them, with a store or without.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{Outline, QueryCall, Refusal, Role, SpaceOutline, SpaceSource};
use freshbound_protocol::proof::renewal_interval;

use crate::metrics::{SpaceMeters, Spaces};
use crate::settings::{Settings, Startup};

/// It is replaced before the holder moves on, so it is never older than the position.
pub struct Schema {
    pub outline: Arc<Outline>,
    /// This node's, with the cluster's on top.
    pub settings: Settings,
    /// How often to renew the proof: well inside the tightest bound of any space.
    pub renewal: Duration,
    /// The spaces that are only as fresh as a change stream.
    pub streamed: Vec<SpaceId>,
    /// The smallest bound above zero, if a space has one.
    pub tightest_of_all: Option<Duration>,
    spaces: HashMap<String, KnownSpace, RandomState>,
}

/// A space with its meters, so that counting a read takes no look-up of its own.
#[derive(Clone)]
pub struct KnownSpace {
    outline: SpaceOutline,
    pub meters: Arc<SpaceMeters>,
}

impl Deref for KnownSpace {
    type Target = SpaceOutline;

    fn deref(&self) -> &SpaceOutline {
        &self.outline
    }
}

impl Schema {
    pub fn new(outline: Arc<Outline>, startup: &Startup, meters: &Spaces) -> Self {
        meters.retain(|name| outline.spaces.contains_key(name));
        let spaces = outline
            .spaces
            .iter()
            .map(|(name, space)| (name.clone(), KnownSpace { outline: space.clone(), meters: meters.of(name) }));
        let (spaces, settings) = (spaces.collect(), startup.resolve(&outline.settings));
        let streamed = outline.spaces.values().filter(|space| space.options.source == SpaceSource::Postgres);
        let streamed = streamed.map(|space| space.id).collect();
        let mut schema = Self { settings, outline, streamed, spaces, tightest_of_all: None, renewal: Duration::ZERO };
        let bounds = schema.outline.spaces.values().map(|space| schema.bound(space));
        schema.tightest_of_all = bounds.filter(|bound| !bound.is_zero()).min();
        schema.renewal = renewal_interval(schema.tightest_of_all);
        schema
    }

    pub fn space(&self, name: &str) -> Result<&KnownSpace, Refusal> {
        self.spaces.get(name).ok_or_else(|| Refusal::NoSuchSpace(name.to_owned()))
    }

    pub fn store_space(&self, name: &str) -> Result<&KnownSpace, Refusal> {
        self.space(name).and_then(|space| space.options.source.require(SpaceSource::Store, name).map(|()| space))
    }

    pub fn loader_space(&self, name: &str) -> Result<&KnownSpace, Refusal> {
        self.space(name).and_then(|space| space.options.source.require(SpaceSource::Loader, name).map(|()| space))
    }

    /// Whether other nodes can call this one, if it is an edge at `address`. On other machines, a loopback address
    /// would be somebody else's.
    pub fn is_edge_reachable(&self, address: &str) -> bool {
        let mut members = self.outline.nodes.iter().filter(|node| node.role != Role::Edge);
        self.settings.is_reachable && (!is_loopback(address) || members.all(|member| is_loopback(&member.address)))
    }

    /// The bound of reads in `space` that name none.
    pub fn bound(&self, space: &SpaceOutline) -> Duration {
        space.options.max_staleness.unwrap_or(self.settings.max_staleness)
    }

    /// The same for a read of several store spaces.
    pub fn tightest_bound<'a>(&self, mut names: impl Iterator<Item = &'a str>) -> Result<Duration, Refusal> {
        names.try_fold(Duration::MAX, |tightest, name| Ok(tightest.min(self.bound(self.store_space(name)?))))
    }

    /// The same for a query, which must suit its space.
    pub fn query_bound(&self, call: &QueryCall) -> Result<Duration, Refusal> {
        if call.query.sql().is_none() {
            return self.tightest_bound(call.spaces());
        }
        let space = self.space(&call.space)?;
        space.options.source.require(SpaceSource::Postgres, &call.space).map(|()| self.bound(space))
    }
}

fn is_loopback(address: &str) -> bool {
    address.starts_with("localhost:") || address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
}

#[cfg(test)]
mod tests {
    use freshbound_protocol::message::ListedNode;

    use super::{Outline, Role, Schema, Spaces, Startup};

    #[test]
    fn an_edge_on_loopback_is_reachable_only_if_the_members_are_there_too() {
        let is_reachable = |edge: &str, member: &str| {
            let member = ListedNode { id: 1.into(), address: member.to_owned(), role: Role::Follower, is_home: true };
            let outline = Outline { nodes: vec![member], ..Outline::default() };
            Schema::new(outline.into(), &Startup::default(), &Spaces::default()).is_edge_reachable(edge)
        };
        assert!(is_reachable("edge:1", "member:1") && is_reachable("localhost:1", "127.0.0.1:2"));
        assert!(!is_reachable("127.0.0.1:1", "member:1") && !is_reachable("[::1]:1", "member:1"));
    }
}
