//! Reading many keys, with one call of the bulk loader for those that nobody has or is loading.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use freshbound_protocol::message::IfBusy;
use futures_util::{StreamExt, stream};

use super::cluster::{Claim, Lease, Standing};
use super::context::{Node, Wait};
use super::fetched::{Fetched, Made, Outset};
use super::load::{Need, NoFuture, Right};
use super::{CacheKey, Inner, Landing, LoadError, Outcome, Shareable};
use crate::flights::{Lead, Turn};
use crate::recording::Reading;

/// The keys of one call that are loaded, or asked of the cluster, at once.
const KEYS_AT_ONCE: usize = 64;

/// The leases of one call that are renewed. The rest lapse if the load is slow, so that renewals crowd out no other
/// call.
const MOST_RENEWED_LEASES: usize = 128;

/// A key whose flight this call leads.
struct Led<'a, K: CacheKey, V, E> {
    key: K,
    lead: Lead<'a, K, Landing<V, E>>,
    outset: Option<Outset>,
    lease: Option<Lease>,
    _wait: Wait,
}

type Results<K, V, E> = Vec<(K, Result<Arc<V>, LoadError<E>>)>;

impl<K: CacheKey, V: Shareable, E: Shareable> Inner<K, V, E> {
    pub(super) async fn get_all(self: &Arc<Self>, mut keys: Vec<K>) -> Result<HashMap<K, Arc<V>>, LoadError<E>> {
        let reading = Reading::begin();
        let (standing, mut results, mut missed) = (self.standing().await, Results::new(), Vec::new());
        let mut seen = HashSet::new();
        keys.retain(|key| seen.insert(key.clone()));
        for key in keys {
            match self.look(&key, &standing).await {
                Some(hit) => results.push((key, Ok(hit.value))),
                None => missed.push(key),
            }
        }
        // It waits for others' loads only once its own are over, or two such calls could wait for each other.
        if self.loader.many.is_some() {
            missed = self.fetch_together(missed, &standing, &mut results).await;
        }
        let fetch = |key: K| async {
            let fetched = self.fetch(key.clone(), &standing, Need::Miss, None::<NoFuture<V, E>>).await;
            (key, fetched.map(|entry| entry.value))
        };
        results.extend(stream::iter(missed).map(fetch).buffer_unordered(KEYS_AT_ONCE).collect::<Vec<_>>().await);
        let values = results.into_iter().map(|(key, result)| Ok((key, result?))).collect::<Result<_, _>>()?;
        reading.finish();
        Ok(values)
    }

    /// Returns the keys that others are loading.
    async fn fetch_together(&self, keys: Vec<K>, standing: &Standing, results: &mut Results<K, V, E>) -> Vec<K> {
        let (mut led, mut busy, outset) = (Vec::new(), Vec::new(), self.outset(standing, Need::Miss));
        for key in keys {
            match (Wait::begin(|| Node::new(self, &key)), self.take_turn(&key)) {
                (Some(_wait), Turn::Lead(lead)) => match self.late_hit(&key, standing) {
                    Some(hit) => results.push((key, Ok(hit.value))),
                    None => led.push(Led { key, lead, outset, lease: None, _wait }),
                },
                _ => busy.push(key),
            }
        }
        if let Some(cluster) = &self.cluster {
            let (mut claims, mut unclaimed) = (stream::FuturesUnordered::new(), std::mem::take(&mut led).into_iter());
            loop {
                for one in unclaimed.by_ref().take(KEYS_AT_ONCE - claims.len()) {
                    claims.push(async move { (cluster.claim(&one.key, standing, None, IfBusy::Return).await, one) });
                }
                match claims.next().await {
                    None => break,
                    Some((Ok(Claim::Found(fetched)), one)) => results.push(self.conclude(one, Ok(fetched), standing)),
                    Some((Ok(Claim::Granted(lease)), one)) => {
                        if led.len() >= MOST_RENEWED_LEASES {
                            lease.stop_renewing();
                        }
                        led.push(Led { lease: Some(lease), ..one });
                    }
                    Some((Ok(Claim::Unavailable), one)) => led.push(one),
                    Some((Ok(Claim::Busy), one)) => busy.push(one.key),
                    Some((Err(error), one)) => {
                        results.push(self.conclude(one, Err(LoadError::BadKey(error)), standing))
                    }
                }
            }
        }
        if !led.is_empty() {
            self.load_together(led, standing, results).await;
        }
        busy
    }

    async fn load_together(&self, led: Vec<Led<'_, K, V, E>>, standing: &Standing, results: &mut Results<K, V, E>) {
        let Some(many) = &self.loader.many else { return };
        let writes = self.flights.writes();
        let index = self.cluster.as_ref().map_or(0, |cluster| cluster.index());
        let (keys, nodes) = led.iter().map(|one| (one.key.clone(), Node::new(self, &one.key))).unzip();
        let (loaded, ties, as_of) = match self.run_loader(nodes, async { many(keys).await }).await {
            Ok(loaded) => loaded,
            Err(error) => {
                return results.extend(led.into_iter().map(|one| self.conclude(one, Err(error.clone()), standing)));
            }
        };
        let mut loaded: HashMap<K, V> = loaded.into_iter().collect();
        let since = led.iter().find_map(|one| one.lease.as_ref()).map(|lease| lease.since);
        let asked: Vec<_> = led.into_iter().map(|one| (loaded.remove_entry(&one.key), Some(one))).collect();
        let mut all = asked.into_iter().chain(loaded.into_iter().map(|extra| (Some(extra), None)));

        let mut offers = stream::FuturesUnordered::new();
        loop {
            for (loaded, mut one) in all.by_ref().take(KEYS_AT_ONCE - offers.len()) {
                let ties = ties.clone();
                offers.push(async move {
                    let Some((key, value)) = loaded else { return (None, one) };
                    let made = Made { value: Arc::new(value), ties, as_of };
                    let Some(cluster) = &self.cluster else { return (Some((key, Fetched::from(made))), one) };
                    let lease = match &mut one {
                        Some(one) => one.lease.take(),
                        None => since.and_then(|since| cluster.unleased(&key, since)),
                    };
                    let fetched = cluster.offer(&key, made, lease, index).await;
                    (Some((key, fetched)), one)
                });
            }
            match offers.next().await {
                None => return,
                Some((fetched, Some(one))) => {
                    let outcome = fetched.map(|(_, fetched)| fetched).ok_or(LoadError::Missing);
                    results.push(self.conclude(one, outcome, standing));
                }
                Some((extra, None)) => {
                    extra.iter().for_each(|(key, fetched)| self.keep(key, fetched, Right::AfterWrites(writes)));
                }
            }
        }
    }

    fn conclude(
        &self,
        one: Led<'_, K, V, E>,
        outcome: Outcome<V, E>,
        standing: &Standing,
    ) -> (K, Result<Arc<V>, LoadError<E>>) {
        self.land(&one.key, one.lead, (outcome.clone(), one.outset));
        (one.key, outcome.map(|fetched| self.hand_out(fetched, standing).value))
    }
}
