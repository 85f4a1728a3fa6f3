//! The builders of a transaction's reads, queries and writes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::message::{Delivery, Mutation, Operation, QueryCall, Read, Reply};
use freshbound_protocol::query::Query;
use freshbound_protocol::range::Slice;
use futures_util::future::BoxFuture;

use super::Transaction;
use crate::error::{Error, wrong_reply};
use crate::query::QueryResult;
use crate::read::{Entry, Options, read_options};
use crate::space::Space;

/// A read of one key in a transaction. Await it for an [`Entry`].
#[derive(Debug)]
#[must_use = "a read does nothing until it is awaited"]
pub struct TransactionGet<'a> {
    transaction: &'a Transaction,
    space: String,
    key: Bytes,
    slice: Slice,
    options: Options,
    operation: fn(Read) -> Operation,
}

impl<'a> TransactionGet<'a> {
    pub(super) fn new(
        transaction: &'a Transaction,
        space: &Space,
        key: Bytes,
        operation: fn(Read) -> Operation,
    ) -> Self {
        let space = space.name().to_owned();
        Self { transaction, space, key, slice: Slice::ALL, options: transaction.options, operation }
    }

    read_options!();

    /// Reads only this part of a record.
    pub fn slice(self, slice: impl Into<Slice>) -> Self {
        Self { slice: slice.into(), ..self }
    }
}

impl<'a> IntoFuture for TransactionGet<'a> {
    type Output = Result<Entry, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { transaction, space, key, slice, options, operation } = self;
        let read = operation(Read { space, keys: vec![key], slice, demand: options.demand });
        Box::pin(async move {
            match transaction.perform(read, options.timeout).await? {
                Reply::Answers(answers) if answers.answers.len() == 1 => Ok(Entry::of(&answers, 0)),
                _ => Err(wrong_reply()),
            }
        })
    }
}

/// A query in a transaction. Await it for a [`QueryResult`].
#[derive(Debug)]
#[must_use = "a query does nothing until it is awaited"]
pub struct TransactionQuery<'a> {
    transaction: &'a Transaction,
    space: String,
    query: Query,
    cache: Option<bool>,
    options: Options,
}

impl<'a> TransactionQuery<'a> {
    pub(super) fn new(transaction: &'a Transaction, space: &Space, query: Query) -> Self {
        Self { transaction, space: space.name().to_owned(), query, cache: None, options: transaction.options }
    }

    read_options!();

    /// Whether to use the node's query cache. It is never used for a space in which the transaction has written.
    pub fn cache(self, cache: bool) -> Self {
        Self { cache: Some(cache), ..self }
    }
}

impl<'a> IntoFuture for TransactionQuery<'a> {
    type Output = Result<QueryResult, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { transaction, space, query, cache, options } = self;
        let call = QueryCall { space, query, demand: options.demand, cache, delivery: Delivery::Whole };
        Box::pin(async move {
            match transaction.perform(Operation::Query(call), options.timeout).await? {
                Reply::Query(answer) => Ok(answer.into()),
                _ => Err(wrong_reply()),
            }
        })
    }
}

/// A write in a transaction. Await it to make it pending.
///
/// If it is refused, the transaction goes on without it. If it fails otherwise, or its future is dropped before the
/// answer, the transaction can no longer commit.
#[derive(Debug)]
#[must_use = "a write does nothing until it is awaited"]
pub struct TransactionWrite<'a> {
    transaction: &'a Transaction,
    space: String,
    mutation: Result<Mutation, Error>,
}

impl<'a> TransactionWrite<'a> {
    pub(super) fn new(transaction: &'a Transaction, space: &Space, mutation: Result<Mutation, Error>) -> Self {
        Self { transaction, space: space.name().to_owned(), mutation }
    }

    /// The key expires this long after the commit is logged.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { mutation: self.mutation.map(|mutation| mutation.ttl(ttl)), ..self }
    }
}

impl<'a> IntoFuture for TransactionWrite<'a> {
    type Output = Result<(), Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { transaction, space, mutation } = self;
        Box::pin(async move {
            let mutation = mutation?;
            transaction.unsettled_writes.fetch_add(1, Relaxed);
            let reply = transaction.perform(Operation::Write { space, mutation }, None).await;
            if matches!(reply, Ok(_) | Err(Error::Refused(_) | Error::Ended(_) | Error::TransactionConflict(_))) {
                transaction.unsettled_writes.fetch_sub(1, Relaxed);
            }
            reply.map(drop)
        })
    }
}
