//! Whose a connection is. Where tokens are needed it starts as a stranger's, with little time and little memory.

use std::future::pending;
use std::io;
use std::time::Duration;

use freshbound_protocol::message::{Right, Rights};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep;

use crate::access::{Denial, Doorkeeper, Pass};

/// The input, and the replies, that a stranger may have waiting.
pub(super) const STRANGERS_BYTES: usize = 16 << 10;

/// It allows for somebody who types.
const STRANGERS_TIME: Duration = Duration::from_secs(10);

static NO_RIGHTS: Rights = Rights { everywhere: None, spaces: std::collections::BTreeMap::new() };

pub(super) struct Identity {
    pass: Option<Pass>,
    lapse: Option<BoxFuture<'static, Denial>>,
    /// Among the new connections, whose number has a ceiling of its own.
    _place: Option<OwnedSemaphorePermit>,
    /// On the token in the command that is being run.
    pub verdict: Option<Result<Pass, Denial>>,
}

impl Identity {
    pub fn new(doorkeeper: &Doorkeeper, place: Option<OwnedSemaphorePermit>) -> Self {
        if !doorkeeper.needs_token() {
            return Self::of(Pass::of_admin());
        }
        let lapse = Some(sleep(STRANGERS_TIME).map(|()| Denial::NoToken).boxed());
        Self { pass: None, lapse, _place: place, verdict: None }
    }

    pub fn of(pass: Pass) -> Self {
        let lapse = pass.name().map(|_| pass.lapse().boxed());
        Self { pass: Some(pass), lapse, _place: None, verdict: None }
    }

    pub fn is_stranger(&self) -> bool {
        self.pass.is_none()
    }

    /// Commands that are buffered and hit the cache never wait, and so never poll the lapse.
    pub fn check(&self) -> io::Result<()> {
        if self.pass.as_ref().is_some_and(Pass::is_revoked) { Err(io::Error::other(Denial::Revoked)) } else { Ok(()) }
    }

    pub fn rights(&self) -> &Rights {
        self.pass.as_ref().map_or(&NO_RIGHTS, |pass| &pass.rights)
    }

    /// That of its token, if that was issued.
    pub fn name(&self) -> Option<&str> {
        self.pass.as_ref()?.name()
    }

    /// Whether it may know of a connection that has the token of this name.
    pub fn may_see(&self, name: Option<&str>) -> bool {
        self.rights().allows_everywhere(Right::Admin) || self.name() == name
    }

    /// Ends when the connection is to be closed. Dropping the future loses nothing.
    pub async fn lapse(&mut self) -> Denial {
        match &mut self.lapse {
            Some(lapse) => lapse.await,
            None => pending().await,
        }
    }
}
