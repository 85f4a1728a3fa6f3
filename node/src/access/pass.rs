//! What a connection has been let in with, and for how long.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::{SpaceId, WriterId};
use freshbound_protocol::message::{Refusal, Right, Rights, TokenDigest};
use freshbound_protocol::time::Moment;
use tokio::time::sleep;

use super::{digest_of, find_digest};
use crate::feed::{Holder, Schema};

/// Why a caller is not let in, or no longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("this node needs a token, and none was given")]
    NoToken,
    #[error("the token is wrong, or has been revoked")]
    WrongToken,
    #[error("the token has been revoked")]
    Revoked,
    /// The only one that may pass by itself, or on another node.
    #[error("this node cannot reach a quorum to check the token")]
    Unconfirmed,
}

#[derive(Clone)]
pub struct Pass {
    pub rights: Arc<Rights>,
    issued: Option<Issued>,
}

#[derive(Clone)]
struct Issued {
    name: Arc<str>,
    digest: TokenDigest,
    holder: Arc<Holder>,
    /// The token was known to be in force then. A member's pass needs no such proof.
    confirmed: Option<Moment>,
}

impl Pass {
    /// Of a token that the node was started with, or of anybody if it has none.
    pub fn of_admin() -> Self {
        Self { rights: Arc::new(Rights::everywhere(Right::Admin)), issued: None }
    }

    pub(super) fn find(holder: &Arc<Holder>, digest: &TokenDigest) -> Option<Self> {
        let tokens = holder.schema().outline.tokens.clone();
        let (name, token) = find_digest(digest, tokens.iter().map(|(name, token)| (&token.digest, (name, token))))?;
        let issued = Issued { name: name.as_str().into(), digest: *digest, holder: holder.clone(), confirmed: None };
        Some(Self { rights: Arc::new(token.rights.clone()), issued: Some(issued) })
    }

    /// Makes the pass depend on the node's proof, which must be recent enough now.
    pub(super) fn confirmed(mut self) -> Result<Self, Denial> {
        if let Some(issued) = &mut self.issued {
            issued.confirmed = Some(issued.proven().ok_or(Denial::Unconfirmed)?);
            issued.time_left()?;
        }
        Ok(self)
    }

    /// That of an issued token.
    pub fn name(&self) -> Option<&str> {
        self.issued.as_ref().map(|issued| &*issued.name)
    }

    /// For a connection that works for long without polling [`Pass::lapse`].
    pub fn is_revoked(&self) -> bool {
        self.issued.as_ref().is_some_and(|issued| issued.is_revoked_in(&issued.holder.schema()))
    }

    pub fn is_admin(&self) -> bool {
        self.rights.allows_everywhere(Right::Admin)
    }

    /// For a space that is known only by its id. One that is not in the schema has no name that a right could be on.
    pub fn require_on(&self, right: Right, space: SpaceId) -> Result<(), Refusal> {
        let is_named = |schema: Arc<Schema>| {
            let mut names = self.rights.spaces.iter().filter(|(_, held)| **held >= right);
            names.any(|(name, _)| schema.space(name).is_ok_and(|named| named.id == space))
        };
        match &self.issued {
            Some(issued) if is_named(issued.holder.schema()) => Ok(()),
            _ => self.rights.require_everywhere(right),
        }
    }

    /// The id under which a caller's writes are logged. The feed shows writers' ids, and whoever could use another's
    /// would be given its outcomes, or have its writes taken for retries.
    pub fn writer(&self, claimed: WriterId) -> WriterId {
        let Some(issued) = self.issued.as_ref().filter(|_| !self.is_admin()) else { return claimed };
        let mut both = [0; size_of::<TokenDigest>() + size_of::<u64>()];
        both[..size_of::<TokenDigest>()].copy_from_slice(&issued.digest);
        both[size_of::<TokenDigest>()..].copy_from_slice(&claimed.0.to_be_bytes());
        WriterId(u64::from_be_bytes(*digest_of(&both).first_chunk().expect("a digest is longer")))
    }

    /// Ends when the token is revoked, or when the node has been out of touch for so long that it could have been. Polled
    /// ahead of a connection's work, it ends before that can see anything that was written after the revocation.
    pub fn lapse(&self) -> impl Future<Output = Denial> + Send + use<> {
        let issued = self.issued.clone();
        async move {
            let Some(mut issued) = issued else { return pending().await };
            let mut outlines = issued.holder.watch_outline();
            loop {
                let left = match issued.time_left() {
                    Ok(left) => left,
                    Err(denial) => return denial,
                };
                tokio::select! {
                    _ = outlines.changed() => {}
                    // A gap in the feed drops the node's proof, so the latest is noted well before it is needed.
                    () = sleep(left / 2) => {}
                }
            }
        }
    }
}

impl Issued {
    fn proven(&self) -> Option<Moment> {
        let now = clock::now();
        self.holder.cache.freshness().age_within(now, Duration::MAX).map(|age| now - age)
    }

    fn is_revoked_in(&self, schema: &Schema) -> bool {
        schema.outline.tokens.get(&*self.name).is_none_or(|token| token.digest != self.digest)
    }

    fn time_left(&mut self) -> Result<Duration, Denial> {
        // The schema is taken after the proof, and so is no older.
        let (proven, schema) = (self.proven(), self.holder.schema());
        if self.is_revoked_in(&schema) {
            return Err(Denial::Revoked);
        }
        let bound = schema.settings.revocation_bound;
        let Some(confirmed) = &mut self.confirmed else { return Ok(bound) };
        *confirmed = proven.map_or(*confirmed, |proven| proven.max(*confirmed));
        bound.checked_sub(clock::now().since(*confirmed)).ok_or(Denial::Unconfirmed)
    }
}
