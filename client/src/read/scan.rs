//! Reading a range of keys. Scans go to the store, and fill no cache.

use bytes::Bytes;
use freshbound_protocol::data::Tier;
use freshbound_protocol::dependency::Part;
use freshbound_protocol::message::{self, Reply, Request};
use freshbound_protocol::range::ByteRange;
use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;

use super::{Entry, Options, read_options};
use crate::driver::Job;
use crate::error::{Error, WRONG_REPLY};
use crate::listing::Listing;
use crate::recording::{self, Note};
use crate::space::Space;

impl Space {
    /// Reads the keys in `range`, in order and a page at a time.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::ByteRange;
    ///
    /// let words = client.ensure_space("words", Default::default()).await?;
    /// words.put("anvil", "").await?;
    /// words.put("bucket", "").await?;
    ///
    /// let (mut rows, mut keys) = (words.scan(ByteRange::prefix("a")).rows(), Vec::new());
    /// while let Some(row) = rows.recv().await {
    ///     keys.push(row?.key);
    /// }
    /// assert_eq!(keys, ["anvil"]);
    #[doc = crate::example::end!()]
    pub fn scan(&self, range: ByteRange) -> Scan {
        Scan { space: self.clone(), range, page_size: 1000, options: Options::default() }
    }
}

/// A read of a range. Await it for the first [`Page`], or take all of its [`rows`](Scan::rows).
#[derive(Clone, Debug)]
#[must_use = "a read does nothing until it is awaited"]
pub struct Scan {
    space: Space,
    range: ByteRange,
    page_size: u32,
    options: Options,
}

/// Some keys of a range, as they were at one moment. A page may be short, or empty, without being the last.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// In the order of their keys.
    pub rows: Vec<ScanRow>,
    /// What is left to scan, if anything.
    pub rest: Option<ByteRange>,
}

/// A key that a scan found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScanRow {
    /// Its name.
    pub key: Bytes,
    /// What it held.
    pub entry: Entry,
    /// False for a record too large for a page (4 MiB). Read the rest in slices, after the last field that is here.
    pub is_complete: bool,
}

impl Scan {
    read_options!();

    /// The most keys in a page: 1,000 by default.
    pub fn page_size(self, page_size: u32) -> Self {
        Self { page_size, ..self }
    }

    /// Every row, page after page. Each page has its own moment and its own time limit.
    pub fn rows(self) -> Listing<ScanRow> {
        Listing::new(self.range.clone(), move |range| {
            Scan { range, ..self.clone() }.first_page().map_ok(|page| (page.rows, page.rest))
        })
    }

    async fn first_page(self) -> Result<Page, Error> {
        let (space, range) = (self.space.clone(), self.range.clone());
        let notes = |page: &Page| {
            let end = page.rest.as_ref().map(|rest| rest.start.clone()).or(range.end);
            let deadline = page.rows.iter().filter_map(|row| row.entry.found.as_ref()?.deadline).min();
            vec![Note { part: Part::Fields(ByteRange::ALL), keys: ByteRange { start: range.start, end }, deadline }]
        };
        recording::read(&space, space.handle.deadline(self.options.timeout), self.read_page(), notes).await
    }

    async fn read_page(self) -> Result<Page, Error> {
        let Self { space, range, page_size: limit, options } = self;
        let end = range.end.clone();
        let scan = message::Scan { space: space.name().to_owned(), range, limit, demand: options.demand };
        let deadline = space.handle.deadline(options.timeout);
        let Reply::Page(page) = space.handle.call(Job::Request(Request::Scan(scan)), deadline).await? else {
            return Err(Error::NotFresh(WRONG_REPLY.to_owned()));
        };
        let rows = page.rows.into_iter().map(|row| ScanRow {
            key: row.key,
            entry: Entry { found: Some(row.found), tier: Tier::Store, age: page.age, log_time: page.log_time },
            is_complete: row.is_complete,
        });
        Ok(Page { rows: rows.collect(), rest: page.next.map(|start| ByteRange { start, end }) })
    }
}

impl IntoFuture for Scan {
    type Output = Result<Page, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.first_page())
    }
}
