//! Going through a range of keys a page at a time.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use freshbound_protocol::range::ByteRange;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};

use crate::error::Error;

/// The rows of a scan or the objects of a space, in order. It ends after an error.
///
/// Pages are fetched as their items are taken. Each is of one moment, and has its own time limit.
#[must_use = "a stream does nothing until it is polled"]
pub struct Listing<T>(BoxStream<'static, Result<T, Error>>);

impl<T: Send + 'static> Listing<T> {
    /// `first_page` gives the first items of a range, and what is left of it.
    pub(crate) fn new<F>(range: ByteRange, first_page: impl Fn(ByteRange) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(Vec<T>, Option<ByteRange>), Error>> + Send + 'static,
    {
        let pages = stream::try_unfold(Some(range), move |rest| {
            let page = rest.map(&first_page);
            async move {
                let Some(page) = page else { return Ok::<_, Error>(None) };
                page.await.map(Some)
            }
        });
        let items = pages.map_ok(|items| stream::iter(items).map(Ok::<T, Error>)).try_flatten();
        Self(items.fuse().boxed())
    }
}

impl<T> Listing<T> {
    /// The next item. Dropping this future loses none.
    pub async fn recv(&mut self) -> Option<Result<T, Error>> {
        self.0.next().await
    }
}

impl<T> Stream for Listing<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Listing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing").finish_non_exhaustive()
    }
}
