//! Transactions, and the calls that open one and are made in one.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::Call;
use super::forward::{forward, options, read_options};
use super::runtime::wait;
use crate::{
    Begin, Entry, Error, Matches, Query, QueryResult, Slice, Span, TransactionGet, TransactionQuery, TransactionStatus,
    TransactionWrite, Written,
};

/// An open transaction, as the async [`Transaction`](crate::Transaction) describes it. Dropping it rolls it back.
#[derive(Debug)]
pub struct Transaction(Arc<crate::Transaction>);

impl Transaction {
    forward! { Transaction, Call:
        fn get(@space, key: impl AsRef<[u8]>) -> Call<TransactionGet<'_>>;
        fn refresh(@space, key: impl AsRef<[u8]>) -> Call<TransactionGet<'_>>;
        fn query(@space, query: &Query) -> Call<TransactionQuery<'_>>;
        fn put(@space, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Call<TransactionWrite<'_>>;
        fn put_json<T>(@space, key: impl AsRef<[u8]>, value: &T) -> Call<TransactionWrite<'_>>
            where { T: Serialize + ?Sized };
        fn put_record(
            @space,
            key: impl AsRef<[u8]>,
            fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>
        ) -> Call<TransactionWrite<'_>>;
        fn set_fields(
            @space,
            key: impl AsRef<[u8]>,
            fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>
        ) -> Call<TransactionWrite<'_>>;
        fn delete_fields(@space, key: impl AsRef<[u8]>, names: impl IntoIterator<Item = impl AsRef<[u8]>>)
            -> Call<TransactionWrite<'_>>;
        fn delete(@space, key: impl AsRef<[u8]>) -> Call<TransactionWrite<'_>>;
        fn increment(@space, key: impl AsRef<[u8]>, by: i64) -> Call<TransactionWrite<'_>>;
        fn increment_field(@space, key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, by: i64)
            -> Call<TransactionWrite<'_>>;
        fn expire(@space, key: impl AsRef<[u8]>, ttl: Duration) -> Call<TransactionWrite<'_>>;
    }

    forward! { Transaction, wait:
        fn lookup(@space, index: &str, span: Span) -> Result<Matches, Error>;
        fn status() -> Result<TransactionStatus, Error>;
    }

    /// See the async [`Transaction::commit`](crate::Transaction::commit).
    pub fn commit(self) -> Result<Written, Error> {
        wait(self.0.send_commit())
    }

    /// See the async [`Transaction::rollback`](crate::Transaction::rollback).
    pub fn rollback(self) -> Result<(), Error> {
        wait(self.0.send_rollback())
    }
}

impl Call<Begin> {
    read_options!(Begin);
    options! { Begin:
        fn cache_size(records: u32);
        fn attempts(attempts: u32);
    }

    /// Opens the transaction.
    pub fn wait(self) -> Result<Transaction, Error> {
        wait(self.0).map(|transaction| Transaction(Arc::new(transaction)))
    }

    /// Runs `work` in a transaction and commits it, again on a conflict. See the async [`Begin::run`].
    pub fn run<T, E: From<Error>>(self, mut work: impl FnMut(&Transaction) -> Result<T, E>) -> Result<T, E> {
        wait(self.0.run(|transaction| ready(work(&Transaction(transaction)))))
    }
}

impl Call<TransactionGet<'_>> {
    read_options!(TransactionGet);
    options! { TransactionGet: fn slice(slice: impl Into<Slice>); }

    /// Reads the key.
    pub fn wait(self) -> Result<Entry, Error> {
        wait(self.0)
    }
}

impl Call<TransactionQuery<'_>> {
    read_options!(TransactionQuery);
    options! { TransactionQuery: fn cache(cache: bool); }

    /// Runs the query.
    pub fn wait(self) -> Result<QueryResult, Error> {
        wait(self.0)
    }
}

impl Call<TransactionWrite<'_>> {
    options! { TransactionWrite: fn ttl(ttl: Duration); }

    /// Makes the write pending.
    pub fn wait(self) -> Result<(), Error> {
        wait(self.0)
    }
}
