//! Asking a value's home node for it or for the lease, and handing in what was loaded.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_protocol::cache::Ticket;
use freshbound_protocol::data::Tier;
use freshbound_protocol::id::Receipt;
use freshbound_protocol::message::{
    Grant, IfBusy, LoaderCall, LoaderReply, LoaderStep, Offer, OfferKind, Reply, Request, Shared,
};
use freshbound_protocol::time::Moment;

use super::{Cluster, Lease, Standing};
use crate::cache::fetched::{Allowed, Basis, Fetched, Made};
use crate::cache::{CacheKey, Shareable};
use crate::clock;
use crate::driver::Job;
use crate::error::{Error, wrong_reply};
use crate::space::Space;

/// Time enough for a node to give up on two homes.
const HOME_TIMEOUT: Duration = Duration::from_secs(3);

/// A caller waits for this many leases of others. Then their results are taken to be of no use, and it loads anyway.
const MOST_LEASES_AWAITED: usize = 3;

pub(in crate::cache) enum Claim<V> {
    Found(Fetched<V>),
    Granted(Lease),
    Busy,
    Unavailable,
}

/// What became of an offer.
pub(super) enum Verdict<V> {
    Accepted(Fetched<V>),
    /// The home has another value, which is `None` if this build cannot use it.
    Preceded(Option<Fetched<V>>),
    Discarded,
    Overtaken,
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    /// Asks for a value, younger than `younger_than` if that is given, or else for leave to load it.
    pub async fn claim(
        &self,
        key: &K,
        standing: &Standing,
        younger_than: Option<Duration>,
        if_busy: IfBusy,
    ) -> Result<Claim<V>, Error> {
        let mut call = self.call(key, LoaderStep::Load(if_busy))?;
        call.max_age = call.max_age.into_iter().chain(younger_than).min();
        let (mut awaited, mut may_subscribe) = (Vec::new(), true);
        while standing.is_proven() {
            let Ok((ticket, reply)) = self.ask(call.clone()).await else { break };
            match reply {
                LoaderReply::Granted(grant) => return Ok(Claim::Granted(self.lease(call, &grant))),
                LoaderReply::Found(shared) => {
                    // The ticket covers only the spaces that were followed when it was taken.
                    if std::mem::take(&mut may_subscribe) && self.follow_others(&shared).await {
                        continue;
                    }
                    match self.take(shared, ticket, &call, standing.as_of()) {
                        Some(fetched) => return Ok(Claim::Found(fetched)),
                        None if call.max_age == Some(Duration::ZERO) => break,
                        None => call.max_age = Some(Duration::ZERO),
                    }
                }
                LoaderReply::Busy(_) if if_busy == IfBusy::Return => return Ok(Claim::Busy),
                LoaderReply::Busy(lease) => {
                    awaited.extend((!awaited.contains(&lease)).then_some(lease));
                    if awaited.len() > MOST_LEASES_AWAITED {
                        call.step = LoaderStep::Load(IfBusy::LoadAnyway);
                    }
                }
                _ => break,
            }
        }
        Ok(Claim::Unavailable)
    }

    pub async fn peek(&self, key: &K, standing: &Standing) -> Option<Fetched<V>> {
        let call = self.call(key, LoaderStep::Peek).ok().filter(|_| standing.is_proven())?;
        let (ticket, LoaderReply::Found(shared)) = self.ask(call.clone()).await.ok()? else { return None };
        self.follow_others(&shared).await;
        self.take(shared, ticket, &call, standing.as_of())
    }

    /// A ticket for a key that was loaded without being asked for.
    pub fn unleased(&self, key: &K, since: Receipt) -> Option<Lease> {
        Some(Lease::unheld(self.call(key, LoaderStep::Peek).ok()?, since))
    }

    /// Hands in what was loaded from the client's position `index` on. It gives back that value, or one that came
    /// first.
    pub async fn offer(&self, key: &K, made: Made<V>, lease: Option<Lease>, index: u64) -> Fetched<V> {
        match lease {
            Some(lease) => self.offer_as(OfferKind::Load, key, made, lease, index).await,
            None => unkept(&made, index),
        }
    }

    /// Like [`Cluster::offer`], after an invalidation that ends the old value everywhere.
    pub async fn offer_refreshed(&self, key: &K, made: Made<V>, lease: Lease, index: u64) -> Fetched<V> {
        match async { self.invalidate(vec![self.subject(key)?]).await }.await {
            Ok(_) => self.offer_as(OfferKind::Refresh, key, made, lease, index).await,
            Err(_) => unkept(&made, index),
        }
    }

    async fn offer_as(&self, kind: OfferKind, key: &K, made: Made<V>, lease: Lease, index: u64) -> Fetched<V> {
        let unkept = unkept(&made, index);
        match self.hand_in(kind, key, made, lease).await {
            Ok(Verdict::Accepted(fetched) | Verdict::Preceded(Some(fetched))) => return fetched,
            Err(error @ (Error::Encoding(_) | Error::Refused(_))) => {
                tracing::warn!(space = self.space.name(), "a loaded value cannot be cached: {error}");
            }
            _ => {}
        }
        unkept
    }

    pub(super) async fn hand_in(
        &self,
        kind: OfferKind,
        key: &K,
        Made { value, ties, as_of }: Made<V>,
        lease: Lease,
    ) -> Result<Verdict<V>, Error> {
        let Some((tags, (reads, deadline))) = ties else { return Ok(Verdict::Discarded) };
        let encoded = self.codec.encode(&value)?;
        let own =
            self.expiry.of_value.as_ref().and_then(|time| time(key, &value)).into_iter().chain(self.expiry.after_write);
        let now = self.space.handle.near.cache.freshness().latest_log_time(clock::now());
        let deadline = own.map(|time| now + time).chain(deadline).min();
        let bytes = encoded.len();
        let offer =
            Offer { lease: lease.id(), since: lease.since, value: encoded.clone(), tags, reads, deadline, kind };
        let call = lease.call(LoaderStep::Offer(offer));
        let (ticket, reply) = self.ask(call.clone()).await?;
        lease.forget();
        Ok(match reply {
            LoaderReply::Accepted(terms) => {
                let (index, bytes) = (terms.true_at, bytes + call.key.len());
                let allowed = Some(Allowed { ticket, terms, loaded_ago: Duration::ZERO, bytes });
                Verdict::Accepted(Fetched {
                    value,
                    tier: Tier::Origin,
                    basis: Basis::InCluster { as_of, index, allowed },
                })
            }
            LoaderReply::Found(first) => {
                // An offer that is sent again, after its reply was lost, meets itself.
                let is_own = *first.computed.result == encoded;
                match self.take(first, ticket, &call, Moment(i64::MIN)) {
                    Some(own) if is_own => Verdict::Accepted(own),
                    None if is_own => Verdict::Discarded,
                    other => Verdict::Preceded(other),
                }
            }
            LoaderReply::Overtaken => Verdict::Overtaken,
            _ => Verdict::Discarded,
        })
    }

    pub(super) fn call(&self, key: &K, step: LoaderStep) -> Result<LoaderCall, Error> {
        let ((key, slot), space) = (self.codec.names(key)?, self.space.name().to_owned());
        Ok(LoaderCall { space, key, slot, max_age: self.expiry.after_write, step, forwarded_at: None })
    }

    /// Also gives a ticket for the reply.
    pub(super) async fn ask(&self, call: LoaderCall) -> Result<(Ticket, LoaderReply), Error> {
        let handle = &self.space.handle;
        let ticket = handle.near.cache.result_ticket();
        match handle.call(Job::Request(Request::Loader(Box::new(call))), handle.deadline(Some(HOME_TIMEOUT))).await {
            Ok(Reply::Loader(reply)) => Ok((ticket, reply)),
            Ok(_) => Err(wrong_reply()),
            Err(error) => {
                self.has_lost_patience.fetch_or(matches!(error, Error::Unavailable(_)), Relaxed);
                Err(error)
            }
        }
    }

    pub(super) fn lease(&self, call: LoaderCall, grant: &Grant) -> Lease {
        let ticket = Lease::unheld(call, grant.since);
        match grant.lease {
            Some(id) => ticket.hold(id, self.options.lease_time, &self.space.handle, &self.runtime),
            None => ticket,
        }
    }

    /// `None` if it was stored by a build with another `V`.
    fn take(&self, shared: Shared, ticket: Ticket, call: &LoaderCall, as_of: Moment) -> Option<Fetched<V>> {
        let Shared { computed, loaded_ago, tier, .. } = shared;
        let (value, bytes) = (Arc::new(self.codec.decode(&computed.result)?), computed.result.len() + call.key.len());
        let allowed = Some(Allowed { ticket, terms: computed.terms(), loaded_ago, bytes });
        Some(Fetched { value, tier, basis: Basis::InCluster { as_of, index: computed.true_at, allowed } })
    }

    /// Subscribes to the other spaces that a value depends on, and says whether any was new.
    async fn follow_others(&self, shared: &Shared) -> bool {
        let handle = &self.space.handle;
        let (deadline, mut is_any_new) = (handle.deadline(Some(HOME_TIMEOUT)), false);
        for space in shared.other_spaces.iter().map(|name| Space::new(handle.clone(), name)) {
            is_any_new |= space.state.bound().is_none() && space.follow(deadline).await.is_ok();
        }
        is_any_new
    }
}

/// A value that its maker may use, and that is not to be kept.
pub(super) fn unkept<V>(made: &Made<V>, index: u64) -> Fetched<V> {
    let as_of = made.as_of;
    Fetched { value: made.value.clone(), tier: Tier::Origin, basis: Basis::InCluster { as_of, index, allowed: None } }
}
