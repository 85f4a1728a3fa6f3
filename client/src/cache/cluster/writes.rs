//! A loading cache's writes to the log: invalidations, puts and intents.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::dependency::Dependencies;
use freshbound_protocol::id::Receipt;
use freshbound_protocol::message::{Intent, LoaderReply, LoaderStep, OfferKind, Subject};
use tokio::time::sleep;

use super::backlog::log;
use super::home::Verdict;
use super::{Cluster, Lease};
use crate::cache::fetched::{Fetched, Made};
use crate::cache::{CacheKey, Shareable};
use crate::clock;
use crate::error::{Error, wrong_reply};

pub(super) const SHORTEST_INTENT: Duration = Duration::from_millis(100);

/// A write that is overtaken this often ends as an invalidation, as if its value had been evicted.
pub(in crate::cache) const WRITE_ATTEMPTS: usize = 3;

/// What became of a value that was put.
pub(in crate::cache) enum Put<V> {
    /// With the value, if it may be kept.
    Done(Option<Fetched<V>>),
    /// An invalidation, or a load that had no lease, came after the grant. It has to start over.
    Overtaken,
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    pub fn subject(&self, key: &K) -> Result<Subject, Error> {
        Ok(Subject::Key(self.codec.names(key)?.0))
    }

    /// If it fails or is dropped, the backlog takes it over.
    pub async fn invalidate(&self, subjects: Vec<Subject>) -> Result<Receipt, Error> {
        self.log_or_retry(subjects, None).await
    }

    pub async fn update<T>(&self, subject: Subject, write: impl Future<Output = T>) -> Result<T, Error> {
        let (id, time) = (fastrand::u64(..), self.options.intent_time);
        // Gives a moment up to which the intent is certain to be open. Log time may run a little fast.
        let open = async || {
            let (asked, intent) = (clock::now(), Some(Intent { id, open_for: Some(time) }));
            log(&self.space.handle, self.space.name(), vec![subject.clone()], intent)
                .await
                .map(|_| asked + (time - time / 64))
        };
        self.refuse_if_out()?;
        let mut open_until = open().await?;
        let renew = async {
            loop {
                sleep(time / 3).await;
                open_until = open().await.unwrap_or(open_until);
            }
        };
        let output = tokio::select! {
            biased;
            output = pin!(write) => output,
            never = renew => never,
        };
        let is_covered = clock::now() < open_until;
        match self.log_or_retry(vec![subject], Some(Intent { id, open_for: None })).await {
            Err(cause) if !is_covered => Err(Error::Unannounced(cause.to_string())),
            // The intent outlasted the write, and its end is an invalidation too.
            _ => Ok(output),
        }
    }

    /// Waits for the lease to write a key. Also gives the value that its home has, and what that depends on.
    pub async fn claim_to_write(&self, key: &K) -> Result<(Lease, Option<(Arc<V>, Arc<Dependencies>)>), Error> {
        let (call, deadline) = (self.call(key, LoaderStep::Write)?, self.space.handle.deadline(None));
        self.refuse_if_out()?;
        if !self.backlog.is_empty() {
            return Err(Error::NotApplied("earlier invalidations have yet to reach the cluster".to_owned()));
        }
        loop {
            match self.ask(call.clone()).await?.1 {
                LoaderReply::Granted(grant) => {
                    let current = grant.current.as_ref().and_then(|shared| {
                        Some((
                            Arc::new(self.codec.decode(&shared.computed.result)?),
                            shared.computed.dependencies.clone(),
                        ))
                    });
                    return Ok((self.lease(call, &grant), current));
                }
                LoaderReply::Busy(_) if tokio::time::Instant::now() < deadline => {}
                LoaderReply::Busy(_) => return Err(Error::NotApplied("others kept the key's lease".to_owned())),
                _ => return Err(wrong_reply()),
            }
        }
    }

    /// Like [`Cluster::claim_to_write`]. If it fails or is dropped, the key is invalidated from the backlog.
    pub async fn claim_to_put(&self, key: &K) -> Result<Lease, Error> {
        let owed = self.backlog.owe(vec![self.subject(key)?]);
        let (lease, _) = self.claim_to_write(key).await?;
        owed.settle();
        Ok(lease)
    }

    /// Invalidates the key, and gives its home the value. The home takes it only if nothing else has touched the key,
    /// or what the value was `made_from`, since it granted the lease. Whatever goes wrong, the invalidation is made or
    /// retried.
    pub async fn put(
        &self,
        key: &K,
        value: Arc<V>,
        tags: Vec<Bytes>,
        made_from: Dependencies,
        lease: Lease,
    ) -> Result<Put<V>, Error> {
        let made = Made { value, ties: Some((tags, (made_from, None))), as_of: clock::now() };
        self.invalidate(vec![self.subject(key)?]).await?;
        match self.hand_in(OfferKind::Put, key, made, lease).await? {
            Verdict::Accepted(own) => Ok(Put::Done(Some(own))),
            Verdict::Discarded => Ok(Put::Done(None)),
            Verdict::Overtaken => Ok(Put::Overtaken),
            Verdict::Preceded(_) => {
                Err(Error::OutcomeUnknown("the key's lease was lost, and its home has a later value".to_owned()))
            }
        }
    }

    async fn log_or_retry(&self, subjects: Vec<Subject>, intent: Option<Intent>) -> Result<Receipt, Error> {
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
