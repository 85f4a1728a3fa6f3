//! The leases of one client on one object space.
//!
//! A lease covers every block that dies after it was taken, so one serves all the opens and writes of a few seconds,
//! and those cost no log entry of their own. It is then renewed for as long as any of them lasts, and narrowed to the
//! objects that they have open, so that a long reader holds up the deletion of nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::{Receipt, SpaceId, Version};
use freshbound_protocol::message::{ObjectCommand, Refusal};
use freshbound_protocol::object::{BlockId, ObjectLease};
use tokio::sync::watch;
use tokio::time::{sleep, timeout, timeout_at};

use super::Objects;
use crate::clock;
use crate::error::Error;
use crate::near::leases::{Lease, Scope, State};
use crate::write::Written;

/// How long a lease takes new holds. It is also about the longest that an idle one delays a deletion.
const LONGEST_SHARING: Duration = Duration::from_secs(3);

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// One reader's or writer's share in a lease.
pub(super) struct Hold {
    lease: Arc<Lease>,
    scope: Scope,
}

impl Hold {
    pub async fn take(objects: &Objects) -> Result<Self, Error> {
        let (space, leases) = (current_space(objects).await?, &objects.space.state.leases);
        let handle = &objects.space.handle;
        let turn = timeout_at(handle.deadline(None), leases.taking.lock()).await;
        let _turn = turn.map_err(|_| Error::Unavailable(handle.near.trouble()))?;
        let suits = |lease: &&Arc<Lease>| lease.space == space && lease.time == objects.lease_time;
        if let Some(hold) = leases.kept.lock().iter().rev().filter(suits).find_map(Lease::share) {
            return Ok(hold);
        }
        // A generator may have been seeded by the application, and the standard library's hasher has not.
        let nonce = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id());
        let (asked, time) = (clock::now(), objects.lease_time);
        let taken = objects.command(ObjectCommand::TakeLease { space: objects.name(), nonce, time }).await;
        // Whether it was taken is of no concern to the caller, who has written nothing.
        let Written { version, receipt, .. } = taken.map_err(|error| match error {
            Error::NotApplied(cause) | Error::OutcomeUnknown(cause) => Error::Unavailable(cause),
            other => other,
        })?;
        let holds = BTreeMap::from([(Scope::Everything, 1)]);
        let state = State { lasts_until: asked + time, is_shared: true, has_ended: false, last_serial: 0, holds };
        let (id, shared_until) = (ObjectLease { since: version, nonce }, asked + LONGEST_SHARING.min(time / 3));
        let lease = Arc::new(Lease { id, receipt, space, time, shared_until, state: watch::Sender::new(state) });
        leases.kept.lock().push(lease.clone());
        tokio::spawn(lease.clone().keep(objects.clone()));
        Ok(Self { lease, scope: Scope::Everything })
    }

    pub fn lease(&self) -> ObjectLease {
        self.lease.id
    }

    /// Of the write that took the lease.
    pub fn receipt(&self) -> Receipt {
        self.lease.receipt
    }

    /// False if the space has been dropped and made again since the lease was taken.
    pub async fn is_on_current_space(&self, objects: &Objects) -> Result<bool, Error> {
        Ok(current_space(objects).await? == self.lease.space)
    }

    /// From now on it needs only the object with this id.
    pub fn narrow(&mut self, object: Option<Version>) {
        let old = std::mem::replace(&mut self.scope, object.map_or(Scope::Nothing, Scope::Object));
        self.lease.state.send_modify(|state| {
            *state.holds.entry(self.scope).or_default() += 1;
            state.let_go(old);
        });
    }

    /// Refuses once the lease may have ended, as nobody would look for the block any more.
    pub fn new_block(&self) -> Result<BlockId, Error> {
        let mut serial = None;
        self.lease.state.send_if_modified(|state| {
            if !state.has_ended && clock::now() < state.lasts_until {
                state.last_serial += 1;
                serial = Some(state.last_serial);
            }
            false
        });
        Ok(BlockId {
            cluster: self.lease.receipt.cluster,
            lease: self.lease.id,
            serial: serial.ok_or(Refusal::LeaseLapsed)?,
        })
    }

    /// Takes note of a lapse, and names it as the cause of a block that is missing.
    pub fn explain(&self, error: Error) -> Error {
        match error {
            Error::Refused(Refusal::LeaseLapsed) => self.lease.state.send_modify(|state| state.is_shared = false),
            Error::BlockMissing(_) if self.lease.may_have_ended() => return Refusal::LeaseLapsed.into(),
            _ => {}
        }
        error
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.lease.state.send_modify(|state| state.let_go(self.scope));
    }
}

impl Lease {
    fn share(self: &Arc<Self>) -> Option<Hold> {
        let is_shared = self.state.send_if_modified(|state| {
            let is_shared = state.is_shared && clock::now() < self.shared_until;
            if is_shared {
                *state.holds.entry(Scope::Everything).or_default() += 1;
            }
            is_shared
        });
        is_shared.then(|| Hold { lease: self.clone(), scope: Scope::Everything })
    }

    async fn keep(self: Arc<Self>, objects: Objects) {
        let mut state = self.state.subscribe();
        timeout(self.shared_until.since(clock::now()), state.wait_for(|state| !state.is_shared)).await.ok();
        // From here on holds only go, or narrow.
        self.state.send_modify(|state| state.is_shared = false);
        if !state.borrow().holds.is_empty() {
            tokio::select! {
                () = self.renew_until_lapsed(&objects) => {}
                _ = state.wait_for(|state| state.holds.is_empty()) => {}
            }
        }
        let mut has_written = false;
        self.state.send_modify(|state| (state.lasts_until, has_written) = (clock::now(), state.last_serial > 0));
        // If this fails, it lapses.
        objects.command(ObjectCommand::ReleaseLease { lease: self.id, has_written }).await.ok();
        objects.space.state.leases.kept.lock().retain(|kept| !Arc::ptr_eq(kept, &self));
        self.state.send_modify(|state| state.has_ended = true);
    }

    async fn renew_until_lapsed(&self, objects: &Objects) {
        loop {
            let (asked, narrowing) = (clock::now(), self.state.borrow().narrowing());
            match objects.command(ObjectCommand::RenewLease { lease: self.id, time: self.time, narrowing }).await {
                Ok(_) => {
                    self.state.send_modify(|state| state.lasts_until = asked + self.time);
                    sleep((asked + self.time / 3).since(clock::now())).await;
                }
                Err(Error::Refused(_)) => return,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}

/// The feed says when the space is dropped, so this seldom asks.
async fn current_space(objects: &Objects) -> Result<SpaceId, Error> {
    objects.space.follow(objects.space.handle.deadline(None)).await
}
