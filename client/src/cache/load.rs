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
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::cluster::{Claim, Standing};
use super::context::{self, Node, Wait};
use super::fetched::{Basis, Fetched, Link, Made};
use super::{CacheEntry, CacheKey, Inner, LoadError, Outcome, Shareable};
use crate::flights::{Lead, Turn};
use crate::recording::{self, Reads};
use crate::table::Terms;
use crate::{clock, tag};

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

/// When the result of a fetch may go into the table.
pub(super) enum Right<'a, K: Eq + Hash, V, E> {
    /// Unless its flight is superseded.
    OfLead(&'a Lead<'a, K, Outcome<V, E>>),
    /// Unless any write was made since there were this many.
    AfterWrites(u64),
}

impl<K: CacheKey, V: Shareable, E: Shareable> Inner<K, V, E> {
    #[inline]
    pub(super) fn quick_hit<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Result<Arc<V>, Slow<V>>
    where
        K: Borrow<Q>,
    {
        if self.cluster.as_ref().is_some_and(|cluster| !cluster.is_fresh() || recording::is_on()) {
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
        let standing = self.standing().await;
        match self.look(&key, &standing).await {
            Some(hit) => Ok(hit),
            None => self.fetch(key, &standing, None, load).await,
        }
    }

    pub(super) async fn get_if_present(self: &Arc<Self>, key: K, slow: Slow<V>) -> Option<Arc<V>> {
        if let Slow::Due(value) = slow {
            self.start_refresh(key, &value).await;
            return Some(value);
        }
        let (standing, writes) = (self.standing().await, self.flights.writes());
        if let Some(hit) = self.look(&key, &standing).await {
            return Some(hit.value);
        }
        let cluster = self.cluster.as_ref()?;
        let Some(fetched) = cluster.peek(&key, &standing).await else {
            // No invalidation says that a value has appeared.
            recording::spoil();
            return None;
        };
        self.keep(&key, &fetched, Right::AfterWrites(writes));
        Some(self.hand_out(fetched, &standing).value)
    }

    pub(super) async fn refresh(&self, key: K) -> Result<Arc<V>, LoadError<E>> {
        let standing = self.standing().await;
        self.fetch(key, &standing, Some(Duration::ZERO), None::<NoFuture<V, E>>).await.map(|entry| entry.value)
    }

    /// Proves what can be proven, before anything is looked at.
    pub(super) async fn standing(&self) -> Standing {
        match &self.cluster {
            Some(cluster) => cluster.standing().await,
            None => Standing::IN_PROCESS,
        }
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

    /// Gets a value that the table lacks or, with `refresh_from`, one that is younger than that.
    pub(super) async fn fetch(
        &self,
        key: K,
        standing: &Standing,
        refresh_from: Option<Duration>,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<CacheEntry<V>, LoadError<E>> {
        let _wait = Wait::begin(|| Node::new(self, &key)).ok_or_else(|| self.failed(LoadError::Recursive))?;
        let mut joins_left = MOST_JOINS;
        let lead = loop {
            let flight = match self.flights.take_turn(key.clone()) {
                Turn::Lead(lead) => break Some(lead),
                Turn::Join(_) if joins_left == 0 => break None,
                Turn::Join(flight) => flight,
            };
            match flight.result().await.as_deref() {
                None => {}
                // This caller may have brought what the other lacked.
                Some(Err(LoadError::NoLoader | LoadError::Missing)) if load.is_some() => {}
                Some(Err(error)) => return Err(self.failed(error.clone())),
                Some(Ok(fetched))
                    if self.cluster.as_ref().is_none_or(|cluster| cluster.may_share(fetched, standing)) =>
                {
                    return Ok(self.hand_out(fetched.clone(), standing));
                }
                Some(Ok(_)) => joins_left -= 1,
            }
        };
        // A flight may have landed since the table was looked at.
        if let Some(hit) = self.late_hit(&key, standing).filter(|_| refresh_from.is_none()) {
            return Ok(hit);
        }
        let outcome = self.obtain(&key, standing, refresh_from, load).await;
        lead.into_iter().for_each(|lead| self.land(&key, lead, outcome.clone()));
        outcome.map(|fetched| self.hand_out(fetched, standing)).map_err(|error| self.failed(error))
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
        refresh_from: Option<Duration>,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Outcome<V, E> {
        let Some(cluster) = &self.cluster else {
            return self.load_one(key, refresh_from.is_some(), load).await.map(Fetched::from);
        };
        let lease = match cluster.claim(key, standing, refresh_from, IfBusy::Wait).await.map_err(LoadError::BadKey)? {
            Claim::Found(fetched) => return Ok(fetched),
            Claim::Granted(lease) => Some(lease),
            Claim::Busy | Claim::Unavailable => None,
        };
        // The old value is looked at only now, so that it is true at the lease's ticket.
        let (index, is_reload) = (cluster.index(), refresh_from.is_some() && lease.is_some());
        let made = self.load_one(key, is_reload, load).await?;
        Ok(cluster.offer(key, made, lease, index).await)
    }

    async fn load_one(
        &self,
        key: &K,
        is_reload: bool,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<Made<V>, LoadError<E>> {
        let (loader, began) = (&self.loader, clock::now());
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
        let (value, mut ties) = self.run_loader(vec![Node::new(self, key)], load).await?;
        if let Some(((_, (reads, _)), terms)) = ties.as_mut().zip(inherited.and_then(|(_, terms)| terms)) {
            *reads = reads.union(&terms.dependencies);
        }
        Ok(Made { value: value.ok_or(LoadError::Missing)?, ties, began })
    }

    /// Runs the application's code: timed, with its panic caught, and with its tags and reads noted.
    pub(super) async fn run_loader<T>(
        &self,
        keys: Vec<Node>,
        load: impl Future<Output = Result<T, E>>,
    ) -> Result<(T, Option<(Vec<Bytes>, Reads)>), LoadError<E>> {
        let (began, load) = (self.table.now(), context::run(keys, AssertUnwindSafe(load).catch_unwind()));
        let ((loaded, tags), reads) = match &self.cluster {
            Some(cluster) if self.loader.is_memoized => recording::record(&cluster.space.handle.near, load).await,
            Some(_) => (recording::aside(load).await, Some(Reads::default())),
            None => (load.await, Some(Reads::default())),
        };
        self.table.count_load(matches!(loaded, Ok(Ok(_))), self.table.now().saturating_sub(began));
        let loaded = loaded.map_err(|panic| LoadError::Panicked(message_of(&*panic)))?;
        Ok((loaded.map_err(|error| LoadError::Loader(Arc::new(error)))?, tags.zip(reads)))
    }

    /// Keeps the result of a flight if it may, and then gives it to those who joined.
    pub(super) fn land(&self, key: &K, lead: Lead<'_, K, Outcome<V, E>>, outcome: Outcome<V, E>) {
        outcome.iter().for_each(|fetched| self.keep_quietly(key, fetched, Right::OfLead(&lead)));
        lead.finish(outcome);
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

    /// A memoized function may make something of an error, and nothing would invalidate that.
    pub(super) fn failed(&self, error: LoadError<E>) -> LoadError<E> {
        self.cluster.iter().for_each(|_| recording::spoil());
        error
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
            // A write since the read had no flight to supersede.
            if self.table.peek(&key, |_| ()).is_none_or(|(held, ())| Arc::as_ptr(&held) != due.as_ptr()) {
                return;
            }
            if self.fetch(key, &standing, self.refresh_after, None::<NoFuture<V, E>>).await.is_err() {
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
