//! Reading one key: a hit, or else joining its flight or leading one.

use std::any::Any;
use std::borrow::Borrow;
use std::hash::Hash;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::IfBusy;
use freshbound_protocol::time::Moment;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::cluster::{Claim, Standing, without_tables};
use super::context::{self, Named, Node, Wait, tag};
use super::fetched::{Basis, Fetched, Link, Made, Outset};
use super::{CacheEntry, CacheKey, Inner, Landing, LoadError, Outcome, Shareable};
use crate::clock;
use crate::flights::{Lead, Turn};
use crate::recording::{self, Reading, Reads};
use crate::table::{RemovalCause, Terms};

/// A caller who cannot take the result of a load that it joined may join the next, which starts late enough for it.
const MOST_JOINS: u32 = 2;

/// Stands for the future of a call that brings none.
pub(super) type NoFuture<V, E> = std::future::Pending<Result<V, E>>;

/// Why a read could not be answered at once.
pub(super) enum Slow<V> {
    Unlooked,
    /// It is a hit, and has to start a refresh.
    Due(Arc<V>),
}

/// Why a value is fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Miss,
    /// It is older than `refresh_after_write`. Nobody waits for the new one.
    Due,
    Refresh,
}

/// What the application's code gave, its tags and reads if they are all known, and the moment as of which it is true.
type Run<T> = (T, Option<(Vec<Bytes>, Reads)>, Moment);

/// When the result of a fetch may go into the table.
pub(super) enum Right<'a, K: Eq + Hash, V, E> {
    /// Unless its flight is superseded.
    OfLead(&'a Lead<'a, K, Landing<V, E>>),
    /// Unless any write was made since there were this many.
    AfterWrites(u64),
}

impl<K: CacheKey, V: Shareable, E: Shareable> Inner<K, V, E> {
    #[inline]
    pub(super) fn quick_hit<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<Arc<V>, Slow<V>>
    where
        K: Borrow<Q>,
    {
        if self.cluster.as_ref().is_some_and(|cluster| !cluster.is_fresh()) || recording::is_on() {
            return Err(Slow::Unlooked);
        }
        let seen = self.table.get(key, |_| ()).ok_or(Slow::Unlooked)?;
        if seen.wants_refresh { Err(Slow::Due(seen.value)) } else { Ok(seen.value) }
    }

    pub(super) async fn get(
        self: &Arc<Self>,
        key: K,
        slow: Slow<V>,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<CacheEntry<V>, LoadError<E>> {
        if let Slow::Due(value) = slow {
            self.start_refresh(key, &value).await;
            return Ok(Standing::IN_PROCESS.entry(value, Tier::Near));
        }
        let (reading, standing) = (Reading::begin(), self.standing().await);
        let entry = match self.look(&key, &standing).await {
            Some(hit) => hit,
            None => self.fetch(key, &standing, Need::Miss, load).await?,
        };
        reading.finish();
        Ok(entry)
    }

    pub(super) async fn get_if_present(self: &Arc<Self>, key: K, slow: Slow<V>) -> Option<Arc<V>> {
        if let Slow::Due(value) = slow {
            self.start_refresh(key, &value).await;
            return Some(value);
        }
        // Finding nothing leaves it unfinished, as no invalidation says that a value has appeared.
        let (reading, standing, writes) = (Reading::begin(), self.standing().await, self.flights.writes());
        let entry = match self.look(&key, &standing).await {
            Some(hit) => hit,
            None => {
                let fetched = self.cluster.as_ref()?.peek(&key, &standing).await?;
                self.keep(&key, &fetched, Right::AfterWrites(writes));
                self.hand_out(fetched, &standing)
            }
        };
        reading.finish();
        Some(entry.value)
    }

    pub(super) async fn refresh(&self, key: K) -> Result<Arc<V>, LoadError<E>> {
        recording::spoil();
        let standing = self.standing().await;
        self.fetch(key, &standing, Need::Refresh, None::<NoFuture<V, E>>).await.map(|entry| entry.value)
    }

    /// Proves what can be proven, before anything is looked at.
    pub(super) async fn standing(&self) -> Standing {
        let Some(cluster) = &self.cluster else {
            // No feed says when a value of this cache changes.
            recording::spoil();
            return Standing::IN_PROCESS;
        };
        cluster.standing().await
    }

    /// Looks in the table, and counts the hit or the miss.
    pub(super) async fn look(self: &Arc<Self>, key: &K, standing: &Standing) -> Option<CacheEntry<V>> {
        let Some(seen) = standing.may_hit().then(|| self.table.get(key, Link::terms)).flatten() else {
            self.table.count_miss();
            return None;
        };
        self.cluster.iter().for_each(|cluster| cluster.note_use(seen.extra.as_ref(), standing));
        if seen.wants_refresh && standing.is_proven() {
            self.start_refresh(key.clone(), &seen.value).await;
        }
        Some(standing.entry(seen.value, Tier::Near))
    }

    /// Gets a value from a flight, by joining one or by leading one.
    pub(super) async fn fetch(
        &self,
        key: K,
        standing: &Standing,
        need: Need,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<CacheEntry<V>, LoadError<E>> {
        let _wait = Wait::begin(|| Node::new(self, &key)).ok_or(LoadError::Recursive)?;
        let (cluster, mut joins_left) = (self.cluster.as_ref(), MOST_JOINS);
        let lead = loop {
            let flight = match self.take_turn(&key) {
                // A listener holds up its thread, which may be leading a flight of this key for `get_all`. One that
                // has been superseded can no longer be joined, but still has the lease.
                Turn::Lead(_) if cluster.is_some() && self.table.is_in_listener() && self.flights.has_superseded() => {
                    break None;
                }
                Turn::Lead(lead) => break Some(lead),
                Turn::Join(_) if joins_left == 0 || self.table.is_in_listener() => break None,
                Turn::Join(flight) => flight,
            };
            let landing = match cluster {
                Some(_) => tokio::time::timeout(flight.time_left, flight.result()).await.ok().flatten(),
                None => flight.result().await,
            };
            match landing.as_deref() {
                None => {}
                // Only a load of its own is sure to replace the value everywhere.
                Some(_) if need == Need::Refresh && cluster.is_some() => joins_left -= 1,
                // This caller may have brought what the other lacked.
                Some((Err(LoadError::NoLoader | LoadError::Missing), _)) if load.is_some() => {}
                Some((Err(error), outset))
                    if cluster
                        .zip(*outset)
                        .is_none_or(|(cluster, outset)| cluster.may_share_error(outset, standing)) =>
                {
                    return Err(error.clone());
                }
                Some((Ok(fetched), _)) if cluster.is_none_or(|cluster| cluster.may_share(fetched, standing)) => {
                    return Ok(self.hand_out(fetched.clone(), standing));
                }
                Some(_) => joins_left -= 1,
            }
        };
        // A flight may have landed since the table was looked at.
        if need == Need::Miss
            && let Some(hit) = self.late_hit(&key, standing)
        {
            return Ok(hit);
        }
        self.fly(&key, lead, standing, need, load).await.map(|fetched| self.hand_out(fetched, standing))
    }

    /// In a cluster, a flight that has stalled is taken over as its lease is.
    pub(super) fn take_turn(&self, key: &K) -> Turn<'_, K, Landing<V, E>> {
        self.flights.take_turn_within(key.clone(), self.cluster.as_ref().map_or(Duration::MAX, |it| it.lease_time()))
    }

    pub(super) fn outset(&self, standing: &Standing, need: Need) -> Option<Outset> {
        let reads_what_is_held = self.loader.is_memoized || need != Need::Miss;
        self.cluster.as_ref().map(|cluster| cluster.outset(standing, reads_what_is_held))
    }

    async fn fly(
        &self,
        key: &K,
        lead: Option<Lead<'_, K, Landing<V, E>>>,
        standing: &Standing,
        need: Need,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Outcome<V, E> {
        let outset = self.outset(standing, need);
        // A listener that passed by a flight may be holding up the lease too. Its value is then its own, and is not
        // offered, where it could get ahead of a `put`. Only a refresh has to be.
        let if_busy = match (lead.is_none() && self.table.is_in_listener(), need) {
            (false, _) => IfBusy::Wait,
            (true, Need::Refresh) => IfBusy::LoadAnyway,
            (true, _) => IfBusy::Return,
        };
        let outcome = self.obtain(key, standing, need, if_busy, load).await;
        match lead {
            Some(lead) => self.land(key, lead, (outcome.clone(), outset)),
            None => self.table.deliver(),
        }
        outcome
    }

    pub(super) fn late_hit(&self, key: &K, standing: &Standing) -> Option<CacheEntry<V>> {
        let (value, terms) = self.table.peek(key, Link::terms).filter(|_| standing.is_proven())?;
        self.cluster.iter().for_each(|cluster| cluster.note_use(terms.as_ref(), standing));
        Some(standing.entry(value, Tier::Near))
    }

    /// From the value's home, or else from the origin.
    async fn obtain(
        &self,
        key: &K,
        standing: &Standing,
        need: Need,
        if_busy: IfBusy,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Outcome<V, E> {
        let Some(cluster) = &self.cluster else {
            return self.load_one(key, need != Need::Miss, load).await.map(Fetched::from);
        };
        let younger_than = match need {
            Need::Miss => None,
            Need::Due => self.refresh_after,
            Need::Refresh => Some(Duration::ZERO),
        };
        let lease = match cluster.claim(key, standing, younger_than, if_busy).await.map_err(LoadError::BadKey)? {
            Claim::Found(fetched) => return Ok(fetched),
            Claim::Granted(lease) => Some(lease),
            Claim::Busy | Claim::Unavailable => None,
        };
        // The old value is looked at only now, so that it is true at the lease's ticket.
        let (is_reload, proven) = (need != Need::Miss && lease.is_some(), cluster.proven_as_of());
        let index = cluster.index();
        let mut made = self.load_one(key, is_reload, load).await?;
        if is_reload && self.loader.again.is_some() {
            made.as_of = made.as_of.min(proven);
        }
        Ok(match lease {
            // If it was overtaken, its invalidation would only end a later value.
            Some(lease) if need == Need::Refresh && !cluster.has_heard_of(key, index) => {
                self.table.remove(key, RemovalCause::Replaced, |_| true);
                cluster.offer_refreshed(key, made, lease, index).await
            }
            lease => cluster.offer(key, made, lease, index).await,
        })
    }

    async fn load_one(
        &self,
        key: &K,
        is_reload: bool,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<Made<V>, LoadError<E>> {
        let loader = &self.loader;
        let old = self.table.peek(key, |link| (link.tags().to_vec(), link.terms())).filter(|_| is_reload);
        if load.is_none() && loader.one.is_none() && loader.many.is_none() && (old.is_none() || loader.again.is_none())
        {
            return Err(LoadError::NoLoader);
        }
        let inherited = old.as_ref().filter(|_| loader.again.is_some()).map(|(_, ties)| ties.clone());
        let load = async {
            let value = match (load, old.zip(loader.again.as_ref()), &loader.one, &loader.many) {
                (Some(load), ..) => load.await.map(Arc::new),
                (_, Some(((old, (tags, _)), reload)), ..) => {
                    tags.iter().for_each(|old_tag| _ = tag(old_tag));
                    reload((key.clone(), old)).await
                }
                (_, _, Some(one), _) => one(key.clone()).await,
                (_, _, _, Some(many)) => {
                    let found = many(vec![key.clone()]).await?.into_iter().find(|(loaded, _)| loaded == key);
                    return Ok(found.map(|(_, value)| Arc::new(value)));
                }
                (None, None, None, None) => return Ok(None),
            };
            value.map(Some)
        };
        let (value, mut ties, as_of) = self.run_loader(vec![Node::new(self, key)], load).await?;
        if let Some(((_, (reads, _)), terms)) = ties.as_mut().zip(inherited.and_then(|(_, terms)| terms)) {
            *reads = reads.union(&terms.dependencies);
        }
        Ok(Made { value: value.ok_or(LoadError::Missing)?, ties, as_of })
    }

    /// Runs the application's code: timed, with its panic caught, and with its tags and reads noted.
    pub(super) async fn run_loader<T>(
        &self,
        keys: Vec<Node>,
        load: impl Future<Output = Result<T, E>>,
    ) -> Result<Run<T>, LoadError<E>> {
        let (began, load) = (self.table.now(), context::run(keys, AssertUnwindSafe(load).catch_unwind()));
        let now = clock::now();
        let ((loaded, named), reads, as_of) = match &self.cluster {
            Some(cluster) if self.loader.is_memoized => recording::record(&cluster.space.handle.near, load).await,
            Some(_) => (recording::aside(load).await, Some(Reads::default()), now),
            None => (load.await, Some(Reads::default()), now),
        };
        self.table.count_load(matches!(loaded, Ok(Ok(_))), self.table.now().saturating_sub(began));
        let loaded = loaded.map_err(|panic| LoadError::Panicked(message_of(&*panic)))?;
        let loaded = loaded.map_err(|error| LoadError::Loader(Arc::new(error)))?;
        let Some((Named { tags, tables }, reads)) = named.zip(reads) else { return Ok((loaded, None, as_of)) };
        let reads = match &self.cluster {
            _ if tables.is_empty() => Some(reads),
            Some(cluster) => Box::pin(cluster.with_tables(reads, tables)).await,
            None => without_tables(),
        };
        Ok((loaded, reads.map(|reads| (tags.into_iter().collect(), reads)), as_of))
    }

    /// Keeps the result of a flight if it may, and then gives it to those who joined.
    pub(super) fn land(&self, key: &K, lead: Lead<'_, K, Landing<V, E>>, landing: Landing<V, E>) {
        landing.0.iter().for_each(|fetched| self.keep_quietly(key, fetched, Right::OfLead(&lead)));
        lead.finish(landing);
        self.table.deliver();
    }

    pub(super) fn keep(&self, key: &K, fetched: &Fetched<V>, right: Right<'_, K, V, E>) {
        self.keep_quietly(key, fetched, right);
        self.table.deliver();
    }

    /// Tells no listener yet.
    fn keep_quietly(&self, key: &K, fetched: &Fetched<V>, right: Right<'_, K, V, E>) {
        let (terms, link, allowed) = match (&fetched.basis, &self.cluster) {
            (Basis::InProcess { tags: Some(tags) }, _) => (Terms::default(), Link::Tags(tags[..].into()), None),
            (Basis::InCluster { allowed: Some(allowed), .. }, Some(cluster)) => {
                let (terms, link) = cluster.register(key, allowed);
                (terms, link, Some((cluster, allowed)))
            }
            _ => return,
        };
        // If it is turned away, it is dropped here and under no lock.
        let mut entry = Some(self.table.prepare(key.clone(), fetched.value.clone(), terms, link));
        let insert = || entry.take().into_iter().for_each(|entry| self.table.insert(entry));
        let insert = || match right {
            Right::OfLead(lead) => lead.if_current(insert),
            Right::AfterWrites(writes) => self.flights.if_unwritten_since(writes, insert),
        };
        match allowed {
            Some((cluster, allowed)) => {
                cluster.space.handle.near.cache.admit_elsewhere(allowed.ticket, &allowed.terms, insert)
            }
            None => insert(),
        }
    }

    pub(super) fn hand_out(&self, fetched: Fetched<V>, standing: &Standing) -> CacheEntry<V> {
        match &self.cluster {
            Some(cluster) => cluster.hand_out(fetched, standing),
            None => standing.entry(fetched.value, fetched.tier),
        }
    }

    /// In the background if there is a runtime for that.
    async fn start_refresh(self: &Arc<Self>, key: K, due: &Arc<V>) {
        let refresh = self.clone().refresh_quietly(key, Arc::downgrade(due));
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn(refresh)),
            Err(_) => refresh.await,
        }
    }

    fn refresh_quietly(self: Arc<Self>, key: K, due: Weak<V>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let standing = self.standing().await;
            let Turn::Lead(lead) = self.take_turn(&key) else { return };
            // A write since the read had no flight to supersede.
            if self.table.peek(&key, |_| ()).is_none_or(|(held, ())| Arc::as_ptr(&held) != due.as_ptr()) {
                return;
            }
            let Some(_wait) = Wait::begin(|| Node::new(&*self, &key)) else { return };
            if self.fly(&key, Some(lead), &standing, Need::Due, None::<NoFuture<V, E>>).await.is_err() {
                tracing::warn!("a refresh failed, so the old value stays");
            }
        })
    }
}

impl<V> From<Made<V>> for Fetched<V> {
    fn from(Made { value, ties, .. }: Made<V>) -> Self {
        Self { value, tier: Tier::Origin, basis: Basis::InProcess { tags: ties.map(|(tags, _)| tags) } }
    }
}

fn message_of(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<&str>().copied().or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    text.unwrap_or("no message").to_owned()
}
