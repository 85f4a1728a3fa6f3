//! A loading cache's writes to the log: invalidations, puts and intents.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::Tier;
use freshbound_protocol::id::Token;
use freshbound_protocol::message::{Intent, LoaderReply, LoaderStep, Subject};
use tokio::time::sleep;

use super::backlog::log;
use super::home::unkept;
use super::{Cluster, Lease};
use crate::cache::fetched::{Fetched, Made};
use crate::cache::{CacheKey, Shareable};
use crate::clock;
use crate::error::{Error, WRONG_REPLY};

pub(super) const SHORTEST_INTENT: Duration = Duration::from_millis(100);

/// A put is made again if a load that had no lease got to the home between its invalidation and its value.
const PUT_ATTEMPTS: usize = 3;

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    pub fn subject(&self, key: &K) -> Result<Subject, Error> {
        Ok(Subject::Key(self.codec.names(key)?.0))
    }

    /// If it fails or is dropped, the backlog takes it over.
    pub async fn invalidate(&self, subjects: Vec<Subject>) -> Result<Token, Error> {
        self.log_or_retry(subjects, None).await
    }

    pub async fn update<T>(&self, subject: Subject, write: impl Future<Output = T>) -> Result<T, Error> {
        let (id, time) = (fastrand::u64(..), self.options.intent_time);
        let open = || {
            log(&self.space.handle, self.space.name(), vec![subject.clone()], Some(Intent { id, open_for: Some(time) }))
        };
        self.refuse_if_out()?;
        open().await?;
        let renew = async {
            loop {
                sleep(time / 3).await;
                open().await.ok();
            }
        };
        let output = tokio::select! {
            biased;
            output = pin!(write) => output,
            never = renew => never,
        };
        // If this fails, the intent is still open, and its end is an invalidation too.
        self.log_or_retry(vec![subject], Some(Intent { id, open_for: None })).await.ok();
        Ok(output)
    }

    /// Waits for the lease to write a key. Also gives the value that its home has.
    pub async fn claim_to_write(&self, key: &K) -> Result<(Lease, Option<Arc<V>>), Error> {
        let (call, deadline) = (self.call(key, LoaderStep::Write)?, self.space.handle.deadline(None));
        self.refuse_if_out()?;
        if !self.backlog.is_empty() {
            return Err(Error::NotApplied("earlier invalidations have yet to reach the cluster".to_owned()));
        }
        loop {
            match self.ask(call.clone()).await?.1 {
                LoaderReply::Granted(grant) => {
                    let current = grant.current.as_ref().and_then(|shared| self.codec.decode(&shared.computed.result));
                    return Ok((self.lease(call, &grant), current.map(Arc::new)));
                }
                LoaderReply::Busy(_) if tokio::time::Instant::now() < deadline => {}
                LoaderReply::Busy(_) => return Err(Error::NotApplied("others kept the key's lease".to_owned())),
                _ => return Err(Error::Unavailable(WRONG_REPLY.to_owned())),
            }
        }
    }

    /// Invalidates the key, and gives its home the value with that as its ticket. The lease keeps loads from coming
    /// between. Whatever goes wrong, the invalidation is made or retried.
    pub async fn put(
        &self,
        key: &K,
        value: Arc<V>,
        tags: Vec<Bytes>,
        mut lease: Option<Lease>,
    ) -> Result<Fetched<V>, Error> {
        let subject = self.subject(key)?;
        let owed = self.backlog.owe(vec![subject.clone()]);
        let (encoded, began) = (self.codec.encode(&value), clock::now());
        let made = || Made { value: value.clone(), ties: Some((tags.clone(), Default::default())), began };
        let mut owed = Some(owed);
        for _ in 0..PUT_ATTEMPTS {
            if lease.is_none() {
                lease = self.claim_to_write(key).await.ok().map(|(lease, _)| lease);
            }
            // From here the invalidation answers for itself.
            owed.take().into_iter().for_each(|owed| owed.settle());
            let since = self.invalidate(vec![subject.clone()]).await?;
            let mut lease = lease.take().unwrap_or(Lease::unheld(self.call(key, LoaderStep::Write)?, since));
            lease.since = since;
            match self.hand_in(key, made(), encoded.clone()?, lease, true).await? {
                Some(first) if first.tier != Tier::Origin => {}
                own => return Ok(own.unwrap_or_else(|| unkept(&made(), since.index))),
            }
        }
        let since = self.invalidate(vec![subject]).await?;
        Ok(unkept(&made(), since.index))
    }

    async fn log_or_retry(&self, subjects: Vec<Subject>, intent: Option<Intent>) -> Result<Token, Error> {
        let owed = self.backlog.owe(subjects.clone());
        self.refuse_if_out()?;
        let logged = log(&self.space.handle, self.space.name(), subjects, intent).await;
        if logged.is_ok() {
            owed.settle();
        }
        logged
    }

    fn refuse_if_out(&self) -> Result<(), Error> {
        if self.is_out() { Err(Error::NotApplied(self.space.handle.near.trouble())) } else { Ok(()) }
    }
}
