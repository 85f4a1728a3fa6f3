//! Calls that have options, and results that come an item at a time.

use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use futures_util::{Stream, StreamExt};

use super::forward::{forward, options, read_options};
use super::runtime::wait;
use crate::{
    Entry, Error, Event, Get, GetMany, Listing, Page, Parameter, QueryResult, QueryStream, RunQuery, RunSql, Scan,
    ScanRow, Slice, SqlResult, Version, Watch, Write,
};

/// A call that has not been made. It has the options of the async builder `B`, and `wait` stands in for `.await`.
#[derive(Clone, Debug)]
#[must_use = "a call does nothing until `wait` is called"]
pub struct Call<B>(pub(super) B);

impl<K: AsRef<[u8]>> Call<Get<'_, K>> {
    read_options!(Get);
    options! { Get: fn slice(slice: impl Into<Slice>); }

    /// Reads the key. A hit in the near cache involves no other thread.
    #[inline]
    pub fn wait(self) -> Result<Entry, Error> {
        self.0.hit().map_or_else(|| wait(self.0), Ok)
    }
}

impl Call<GetMany> {
    read_options!(GetMany);
    options! { GetMany: fn slice(slice: impl Into<Slice>); }

    /// Reads the keys, and gives an entry for each, in order.
    pub fn wait(self) -> Result<Vec<Entry>, Error> {
        wait(self.0)
    }
}

impl Call<Scan> {
    read_options!(Scan);
    options! { Scan: fn page_size(page_size: u32); }

    /// Reads the first page.
    pub fn wait(self) -> Result<Page, Error> {
        wait(self.0)
    }

    /// Every row, page after page.
    pub fn rows(self) -> Iter<Listing<ScanRow>> {
        Iter(self.0.rows())
    }
}

impl<T: 'static> Call<Write<T>> {
    options! { Write:
        fn ttl(ttl: Duration);
        fn if_version(version: Version);
        fn if_absent();
        fn timeout(timeout: Duration);
    }

    /// Makes the write, and returns once it is on the disks of a majority.
    pub fn wait(self) -> Result<T, Error> {
        wait(self.0)
    }
}

impl Call<RunQuery> {
    read_options!(RunQuery);
    options! { RunQuery: fn cache(cache: bool); }

    /// Runs the query.
    pub fn wait(self) -> Result<QueryResult, Error> {
        wait(self.0)
    }

    /// Starts the query, and fetches its rows in batches as they are taken.
    pub fn stream(self) -> Result<Iter<QueryStream>, Error> {
        wait(self.0.stream()).map(Iter)
    }
}

impl Call<RunSql> {
    read_options!(RunSql);
    options! { RunSql:
        fn bind(value: impl Into<Parameter>);
        fn cache(cache: bool);
    }

    /// Runs the statement.
    pub fn wait(self) -> Result<SqlResult, Error> {
        wait(self.0)
    }
}

/// The stream `S` as an iterator, which waits for each item.
#[derive(Debug)]
#[must_use = "an iterator does nothing until it is used"]
pub struct Iter<S>(pub(super) S);

impl<S: Stream + Unpin> Iterator for Iter<S> {
    type Item = S::Item;

    fn next(&mut self) -> Option<Self::Item> {
        wait(self.0.next())
    }
}

impl Iter<QueryStream> {
    forward! { QueryStream, std::convert::identity: fn latest() -> &QueryResult; }
}

impl Iter<Watch> {
    /// Like `next`, but waits no longer than `timeout`, and then loses no event. `Disconnected` is the watch's end.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Result<Event, Error>, RecvTimeoutError> {
        let event = wait(async { tokio::time::timeout(timeout, self.0.recv()).await });
        event.map_err(|_| RecvTimeoutError::Timeout)?.ok_or(RecvTimeoutError::Disconnected)
    }
}
