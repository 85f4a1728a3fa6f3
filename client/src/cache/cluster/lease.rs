//! Leave from a home node to load or write a value.

use std::sync::{Arc, Weak};
use std::time::Duration;

use freshbound_protocol::id::{LeaseId, Receipt};
use freshbound_protocol::message::{LEASE_TIME, LoaderCall, LoaderStep, Request};
use tokio::runtime;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use crate::driver::Handle;

/// It is renewed in the background, so that a loader that blocks its thread keeps it. Dropping it passes it on.
pub(in crate::cache) struct Lease {
    /// Names the value.
    call: LoaderCall,
    /// The ticket of whatever is loaded after this was granted.
    pub since: Receipt,
    held: Option<(LeaseId, Weak<Handle>, AbortHandle)>,
}

impl Lease {
    /// A ticket, which keeps nobody else from loading.
    pub(super) fn unheld(call: LoaderCall, since: Receipt) -> Self {
        Self { call, since, held: None }
    }

    /// Keeps the lease called `id` for at most `longest`.
    pub(super) fn hold(
        mut self,
        id: LeaseId,
        longest: Duration,
        handle: &Arc<Handle>,
        runtime: &runtime::Handle,
    ) -> Self {
        let (handle, call, granted) = (Arc::downgrade(handle), self.call.clone(), Instant::now());
        let client = handle.clone();
        let renewals = runtime.spawn(async move {
            loop {
                sleep(longest.saturating_sub(granted.elapsed()).min(LEASE_TIME / 4)).await;
                if granted.elapsed() >= longest {
                    return tell(&client, &call, LoaderStep::Release(id));
                }
                tell(&client, &call, LoaderStep::Renew(id));
            }
        });
        self.held = Some((id, handle, renewals.abort_handle()));
        self
    }

    pub(super) fn id(&self) -> Option<LeaseId> {
        self.held.as_ref().map(|(id, ..)| *id)
    }

    pub(super) fn call(&self, step: LoaderStep) -> LoaderCall {
        LoaderCall { step, ..self.call.clone() }
    }

    pub fn stop_renewing(&self) {
        self.held.iter().for_each(|(.., renewals)| renewals.abort());
    }

    /// Its home has ended it.
    pub(super) fn forget(mut self) {
        self.held.take().into_iter().for_each(|(.., renewals)| renewals.abort());
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((id, handle, renewals)) = self.held.take() {
            renewals.abort();
            tell(&handle, &self.call, LoaderStep::Release(id));
        }
    }
}

fn tell(handle: &Weak<Handle>, call: &LoaderCall, step: LoaderStep) {
    if let Some(handle) = handle.upgrade() {
        handle.notify(Request::Loader(Box::new(LoaderCall { step, ..call.clone() })));
    }
}
