//! The client's end of the feed: which spaces it follows, and what each message does to the near cache.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::feed::{Changes, History, Target};
use freshbound_protocol::id::{Position, SpaceId};
use freshbound_protocol::message::{Failure, Reply, Request, Welcome};
use freshbound_protocol::proof::renewal_interval;
use freshbound_protocol::time::LogTime;

use crate::near::{Near, SpaceState};

pub(super) struct Subscriptions {
    near: Arc<Near>,
    spaces: HashMap<SpaceId, Arc<SpaceState>>,
    /// Whether the cache's position came from this cluster's feed.
    has_position: bool,
    /// The calls that ask this connection's node for the bounds of spaces that were followed before.
    rechecks: HashMap<u64, Arc<SpaceState>>,
    renewal: Duration,
}

impl Subscriptions {
    pub fn new(near: Arc<Near>) -> Self {
        Self {
            near,
            spaces: HashMap::new(),
            has_position: false,
            rechecks: HashMap::new(),
            renewal: renewal_interval([]),
        }
    }

    /// How often to renew the proof, for the tightest bound among the spaces.
    pub fn renewal(&self) -> Duration {
        self.near.edge.as_ref().map_or(self.renewal, |edge| edge.renewal())
    }

    /// The first request on a new connection.
    pub fn follow(&mut self, address: &str, welcome: &Welcome) -> Request {
        if let Some(edge) = &self.near.edge {
            welcome.cluster.into_iter().for_each(|cluster| self.near.set_cluster(cluster));
            return Request::Follow { resume: edge.attach(address, welcome), spaces: Vec::new() };
        }
        if let Some(cluster) = welcome.cluster.filter(|&cluster| self.near.cluster() != Some(cluster)) {
            // A recovered cluster may have lost writes, so nothing that is held of its predecessor can be trusted.
            self.reset(Position::default(), LogTime::default());
            self.has_position = false;
            self.near.set_cluster(cluster);
        }
        let resume = self.has_position.then(|| self.near.cache.with_history(History::position));
        Request::Follow { resume, spaces: self.spaces.keys().copied().collect() }
    }

    /// The requests that go behind [`Subscriptions::follow`]. A default bound comes from a node's own settings, which
    /// can differ on the next node, or after a restart, with nothing on the feed to say so.
    pub fn recheck_bounds(&mut self, mut send: impl FnMut(Request) -> u64) {
        let recheck = |state: &Arc<SpaceState>| (send(Request::Subscribe { space: state.name.clone() }), state.clone());
        self.rechecks = self.spaces.values().map(recheck).collect();
    }

    /// Takes the reply to `call`, if that was sent by [`Subscriptions::recheck_bounds`].
    pub fn rechecked(&mut self, call: u64, result: Result<Reply, Failure>) {
        let Some(state) = self.rechecks.remove(&call) else { return };
        match result {
            Ok(Reply::Subscribed { space, max_staleness }) => self.subscribed(space, &state, max_staleness),
            _ => state.set_bound(None),
        }
    }

    pub fn subscribed(&mut self, space: SpaceId, state: &Arc<SpaceState>, bound: Duration) {
        if !self.spaces.contains_key(&space) {
            // The name may have meant an earlier space, whose drop is still on its way.
            let earlier = self.spaces.iter().find(|(_, known)| Arc::ptr_eq(known, state)).map(|(&id, _)| id);
            earlier.into_iter().for_each(|earlier| self.remove(earlier));
            self.near.cache.attach(space, &state.scope);
            state.set_id(space);
            self.spaces.insert(space, state.clone());
        }
        state.set_bound(Some(bound));
        self.renewal = renewal_interval(self.spaces.values().filter_map(|state| state.bound()));
    }

    pub fn apply(&mut self, changes: Changes) {
        if let Some(edge) = &self.near.edge {
            return edge.apply(changes);
        }
        let changes = Arc::new(changes);
        // The cache goes first, so that whoever is told of a change reads it.
        self.near.followers.apply(&self.near.cache, &changes);
        for invalidation in &changes.invalidations {
            let Some(state) = self.spaces.get(&invalidation.space) else { continue };
            state.watchers.tell(invalidation);
            match invalidation.target {
                Target::Settings => state.set_bound(None),
                Target::Dropped => self.remove(invalidation.space),
                _ => {}
            }
        }
    }

    pub fn reset(&mut self, position: Position, time: LogTime) {
        if let Some(edge) = &self.near.edge {
            return edge.reset(position, time);
        }
        self.remove_all();
        self.near.cache.reset(position, time);
        self.has_position = true;
    }

    pub fn remove_all(&mut self) {
        let spaces: Vec<SpaceId> = self.spaces.keys().copied().collect();
        spaces.into_iter().for_each(|space| self.remove(space));
    }

    fn remove(&mut self, space: SpaceId) {
        self.near.cache.detach(space);
        // A value that was being admitted meanwhile is in its table once this lock is free.
        self.near.cache.with_history(|_| ());
        self.near.followers.forget(space);
        if let Some(state) = self.spaces.remove(&space) {
            state.set_bound(None);
            state.watchers.interrupt();
        }
    }
}
