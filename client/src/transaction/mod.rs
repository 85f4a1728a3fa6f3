//! Transactions. All that one has read and written is held by its node; the client holds only its name.

mod begin;
mod steps;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use freshbound_protocol::id::TransactionId;
use freshbound_protocol::message::{
    Command, Commit, Lookup, Matches, Mutation, Operation, Reply, Request, TransactionStatus,
};
use freshbound_protocol::query::{Query, Span};
use serde::Serialize;

pub use self::begin::Begin;
pub use self::steps::{TransactionGet, TransactionQuery, TransactionWrite};
use crate::driver::{Handle, Job};
use crate::error::{Error, wrong_reply};
use crate::read::Options;
use crate::space::{Space, copy};
use crate::write::{Written, json_put};

/// An open transaction, over any of the spaces. Dropping it rolls it back.
///
/// It takes no locks. Its commit is serializable: it is applied only if all that was read is still the same. Until
/// then, what it has read of different keys need not be of one moment. The first read of each thing is within the
/// bound; a repeat gives the same answer with its true age, or fails with [`Error::TransactionConflict`].
///
/// Its reads see its pending writes, and nobody else's do. It lives on one connection, and ends with that.
pub struct Transaction {
    handle: Arc<Handle>,
    id: TransactionId,
    options: Options,
    /// Writes that were started, and that the node has not answered.
    unsettled_writes: AtomicUsize,
    /// Whether a call has failed in a way that a new transaction could get past.
    has_met_conflict: AtomicBool,
    is_over: AtomicBool,
}

impl Transaction {
    /// Reads a key: from the transaction's cache, the database cache or the store. It has version 0 if it has
    /// pending writes.
    pub fn get(&self, space: &Space, key: impl AsRef<[u8]>) -> TransactionGet<'_> {
        TransactionGet::new(self, space, copy(key), Operation::Read)
    }

    /// Forgets what was read of a key, so that the commit no longer depends on that, and reads it again. Pending
    /// writes are kept as they are, even those that were worked out from the old reading.
    pub fn refresh(&self, space: &Space, key: impl AsRef<[u8]>) -> TransactionGet<'_> {
        TransactionGet::new(self, space, copy(key), Operation::Refresh)
    }

    /// The keys whose value in the index called `index` is in `span`.
    pub async fn lookup(&self, space: &Space, index: &str, span: Span) -> Result<Matches, Error> {
        let (space, index, demand) = (space.name().to_owned(), index.to_owned(), self.options.demand);
        match self.perform(Operation::Lookup(Lookup { space, index, span, demand }), None).await? {
            Reply::Matches(matches) => Ok(matches),
            _ => Err(wrong_reply()),
        }
    }

    /// Runs a query. This is also how to read a range: the commit fails if a key enters it, leaves it or changes.
    pub fn query(&self, space: &Space, query: &Query) -> TransactionQuery<'_> {
        TransactionQuery::new(self, space, query.clone())
    }

    /// See [`Space::put`].
    pub fn put(&self, space: &Space, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::put(key, value)))
    }

    /// See [`Space::put_json`].
    pub fn put_json<T: Serialize + ?Sized>(
        &self,
        space: &Space,
        key: impl AsRef<[u8]>,
        value: &T,
    ) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, json_put(key, value))
    }

    /// See [`Space::put_record`].
    pub fn put_record(
        &self,
        space: &Space,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::put_record(key, fields)))
    }

    /// See [`Space::set_fields`].
    pub fn set_fields(
        &self,
        space: &Space,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::set_fields(key, fields)))
    }

    /// See [`Space::delete_fields`].
    pub fn delete_fields(
        &self,
        space: &Space,
        key: impl AsRef<[u8]>,
        names: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::delete_fields(key, names)))
    }

    /// See [`Space::delete`].
    pub fn delete(&self, space: &Space, key: impl AsRef<[u8]>) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::delete(key)))
    }

    /// Adds to a counter at the commit. It does not read the counter, so it conflicts with no other increment.
    ///
    /// After an `expire` or a `delete_fields` of the same key it does read it. To set a deadline without that, use
    /// `increment(..).ttl(..)`.
    pub fn increment(&self, space: &Space, key: impl AsRef<[u8]>, by: i64) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::increment(key, by)))
    }

    /// Like [`Transaction::increment`], for a field of a record.
    pub fn increment_field(
        &self,
        space: &Space,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
        by: i64,
    ) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::increment_field(key, field, by)))
    }

    /// Gives a key a new time to live, which starts at the commit.
    pub fn expire(&self, space: &Space, key: impl AsRef<[u8]>, ttl: Duration) -> TransactionWrite<'_> {
        TransactionWrite::new(self, space, Ok(Mutation::expire(key, ttl)))
    }

    /// How much its caches hold.
    pub async fn status(&self) -> Result<TransactionStatus, Error> {
        match self.perform(Operation::Status, None).await? {
            Reply::Transaction(status) => Ok(status),
            _ => Err(wrong_reply()),
        }
    }

    /// Validates what was read and applies what was written, in one log entry. It is applied at most once, and its
    /// outcome is learned from another node if this one fails.
    pub async fn commit(self) -> Result<Written, Error> {
        self.send_commit().await
    }

    /// Ends it, and waits until its node has freed it. Nothing is written even if that fails.
    pub async fn rollback(self) -> Result<(), Error> {
        self.send_rollback().await
    }

    pub(crate) async fn send_rollback(&self) -> Result<(), Error> {
        self.is_over.store(true, Relaxed);
        let deadline = self.handle.deadline(self.options.timeout);
        self.handle.call(Job::Request(Request::Rollback(self.id)), deadline).await.map(drop)
    }

    pub(crate) async fn send_commit(&self) -> Result<Written, Error> {
        if self.unsettled_writes.load(Relaxed) > 0 {
            return Err(Error::NotApplied("one of the transaction's writes did not finish".to_owned()));
        }
        let committed = Written::of(&self.handle, Command::Commit(Commit::Of(self.id)), self.options.timeout).await;
        self.is_over.store(!matches!(committed, Err(Error::NotApplied(_))), Relaxed);
        committed
    }

    async fn perform(&self, operation: Operation, timeout: Option<Duration>) -> Result<Reply, Error> {
        crate::recording::spoil();
        let request = Request::InTransaction { transaction: self.id, operation: Box::new(operation) };
        let deadline = self.handle.deadline(timeout.or(self.options.timeout));
        let reply = self.handle.call(Job::Request(request), deadline).await;
        self.has_met_conflict.fetch_or(reply.as_ref().is_err_and(Error::calls_for_new_transaction), Relaxed);
        reply
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if !*self.is_over.get_mut() {
            self.handle.notify(Request::Rollback(self.id));
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction").field(&self.id.0).finish()
    }
}
