//! What a client knows of its leases on one object space. `objects/lease.rs` takes and renews them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::{Receipt, SpaceId, Version};
use freshbound_protocol::message::{LEASED_OBJECTS, Narrowing};
use freshbound_protocol::object::ObjectLease;
use freshbound_protocol::time::Moment;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::clock;

#[derive(Default)]
pub(crate) struct Leases {
    /// Each has a task that keeps it, and takes it out of here when it has ended.
    pub kept: Mutex<Vec<Arc<Lease>>>,
    /// Held while one is being taken, so that opens that come together share it.
    pub taking: tokio::sync::Mutex<()>,
}

pub(crate) struct Lease {
    pub id: ObjectLease,
    pub receipt: Receipt,
    pub space: SpaceId,
    pub time: Duration,
    pub shared_until: Moment,
    pub state: watch::Sender<State>,
}

pub(crate) struct State {
    /// By this machine's clock, it is sure to last until then.
    pub lasts_until: Moment,
    pub is_shared: bool,
    pub has_ended: bool,
    pub last_serial: u64,
    pub holds: BTreeMap<Scope, usize>,
}

/// What a hold needs its lease to cover, beside the blocks that are written under it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// Its object has not been read yet.
    Everything,
    Object(Version),
    Nothing,
}

impl Leases {
    pub async fn release_unused(&self) {
        let kept = self.kept.lock().clone();
        kept.iter().for_each(|lease| lease.state.send_modify(|state| state.is_shared = false));
        for lease in kept {
            lease.state.subscribe().wait_for(|state| state.has_ended || !state.holds.is_empty()).await.ok();
        }
    }
}

impl Lease {
    pub fn may_have_ended(&self) -> bool {
        let state = self.state.borrow();
        state.has_ended || state.lasts_until <= clock::now()
    }
}

impl State {
    pub fn let_go(&mut self, scope: Scope) {
        if let Some(count) = self.holds.remove(&scope).filter(|&count| count > 1) {
            self.holds.insert(scope, count - 1);
        }
    }

    pub fn narrowing(&self) -> Option<Narrowing> {
        let object = |scope: &Scope| if let Scope::Object(id) = scope { Some(*id) } else { None };
        let may_narrow = !self.holds.contains_key(&Scope::Everything) && LEASED_OBJECTS.check(self.holds.len()).is_ok();
        may_narrow.then(|| Narrowing(self.holds.keys().filter_map(object).collect()))
    }
}
