//! Opening a transaction, and running a closure in one until it commits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_protocol::id::TransactionId;
use freshbound_protocol::message::Request;
use futures_util::future::BoxFuture;

use super::Transaction;
use crate::client::Client;
use crate::driver::Job;
use crate::error::Error;
use crate::read::{Options, read_options};

/// The pause after a conflict is drawn from up to this long, which doubles each time.
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const LONGEST_BACKOFF: Duration = Duration::from_millis(200);

impl Client {
    /// Opens a transaction, once it is awaited.
    pub fn begin(&self) -> Begin {
        Begin { client: self.clone(), cache_size: None, attempts: 100, options: Options::default() }
    }

    /// Runs `work` in a transaction and commits it, again on a conflict. See [`Begin::run`].
    ///
    /// An `async` closure may borrow what it uses, as below. To own it, clone it into an `async move` block instead.
    ///
    #[doc = crate::example::start!()]
    /// let accounts = client.ensure_space("accounts", Default::default()).await?;
    /// accounts.put("ada", "100").await?;
    ///
    /// let is_paid = client
    ///     .transact(async |transaction| {
    ///         let balance: i64 = transaction.get(&accounts, "ada").await?.json()?.unwrap_or(0);
    ///         if balance >= 30 {
    ///             transaction.put_json(&accounts, "ada", &(balance - 30)).await?;
    ///             transaction.increment(&accounts, "bob", 30).await?;
    ///         }
    ///         Ok(balance >= 30)
    ///     })
    ///     .await?;
    /// assert!(is_paid);
    /// assert_eq!(accounts.get("ada").await?.text(), Some("70"));
    #[doc = crate::example::end!()]
    pub async fn transact<T, F>(&self, work: impl FnMut(Arc<Transaction>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.begin().run(work).await
    }
}

/// The options of a transaction. Await it for a [`Transaction`], or [`run`](Begin::run) a closure in one.
///
/// The bound and the time limit are those of each of its calls.
#[derive(Clone, Debug)]
#[must_use = "a transaction is not opened until this is awaited"]
pub struct Begin {
    client: Client,
    cache_size: Option<u32>,
    attempts: u32,
    options: Options,
}

impl Begin {
    read_options!();

    /// The most records in its cache, in place of the setting `cache.tx_cache_size`.
    pub fn cache_size(self, records: u32) -> Self {
        Self { cache_size: Some(records), ..self }
    }

    /// How often [`Begin::run`] tries before it returns the conflict: 100 times by default.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// Runs `work` in a transaction and commits it. On a conflict or a lost connection it runs it again in a new one,
    /// which sees the change that it conflicted with. Any other error of `work` rolls back, and is returned.
    ///
    /// Only the run that commits has read consistent data, so `work` should have no other effects.
    // The future of an `AsyncFnMut(&Transaction)` could not be shown to be `Send`, and so could not be spawned.
    pub async fn run<T, E, F>(self, mut work: impl FnMut(Arc<Transaction>) -> F) -> Result<T, E>
    where
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let (mut attempts_left, mut backoff) = (self.attempts, FIRST_BACKOFF);
        loop {
            let transaction = Arc::new(self.open().await?);
            let (error, is_passing) = match work(transaction.clone()).await {
                Ok(value) => match transaction.send_commit().await {
                    Ok(_) => return Ok(value),
                    Err(error) => (error.clone().into(), error.calls_for_new_transaction()),
                },
                Err(error) => (error, transaction.has_met_conflict.load(Relaxed)),
            };
            attempts_left = attempts_left.saturating_sub(1);
            if !is_passing || attempts_left == 0 {
                return Err(error);
            }
            drop((error, transaction));
            tokio::time::sleep(backoff.mul_f64(fastrand::f64())).await;
            backoff = LONGEST_BACKOFF.min(backoff * 2);
        }
    }

    async fn open(&self) -> Result<Transaction, Error> {
        let handle = &self.client.handle;
        // Made first, so that it is rolled back if this future is dropped.
        let transaction = Transaction {
            handle: handle.clone(),
            id: TransactionId(handle.new_id()),
            options: self.options,
            unsettled_writes: 0.into(),
            has_met_conflict: false.into(),
            is_over: false.into(),
        };
        let request = Request::Begin { transaction: transaction.id, cache_size: self.cache_size };
        handle.call(Job::Request(request), handle.deadline(self.options.timeout)).await?;
        Ok(transaction)
    }
}

impl IntoFuture for Begin {
    type Output = Result<Transaction, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.open().await })
    }
}
