//! A result that stays on its node, and is fetched a batch at a time.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use freshbound_protocol::id::CursorId;
use freshbound_protocol::message::{Delivered, QueryAnswer, QueryCall, Request};
use freshbound_protocol::query::QueryRow;
use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};

use super::{QueryResult, ask};
use crate::driver::Handle;
use crate::error::Error;

/// The rows of a query, all true of one moment. It ends with [`Error::Ended`] if it is left idle or its connection is
/// lost, as no other node has that moment.
#[must_use = "a stream does nothing until it is polled"]
pub struct QueryStream {
    cursor: Cursor,
    timeout: Option<Duration>,
    batch: QueryResult,
    rows_taken: usize,
    has_more: bool,
    /// Kept here, so that a caller who stops waiting loses no batch.
    fetch: Option<BoxFuture<'static, Result<QueryAnswer, Error>>>,
}

/// Dropping it frees what the node holds.
struct Cursor {
    handle: Arc<Handle>,
    id: CursorId,
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.handle.notify(Request::CloseCursor(self.id));
    }
}

impl QueryStream {
    pub(super) async fn open(
        handle: Arc<Handle>,
        timeout: Option<Duration>,
        call: impl FnOnce(CursorId) -> Box<QueryCall>,
    ) -> Result<Self, Error> {
        let cursor = Cursor { id: CursorId(handle.new_id()), handle };
        let first = ask(&cursor.handle, Request::Query(call(cursor.id)), cursor.handle.deadline(timeout)).await?;
        Ok(Self { cursor, timeout, has_more: has_more(&first), batch: first.into(), rows_taken: 0, fetch: None })
    }

    /// The next row. Dropping this future loses none.
    pub async fn recv(&mut self) -> Option<Result<QueryRow, Error>> {
        self.next().await
    }

    /// The latest batch. Once the stream has ended, its count, warnings and statistics are those of the whole query.
    pub fn latest(&self) -> &QueryResult {
        &self.batch
    }
}

fn has_more(answer: &QueryAnswer) -> bool {
    matches!(answer.delivered, Delivered::Batch { is_last: false, .. })
}

impl Stream for QueryStream {
    type Item = Result<QueryRow, Error>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        while this.rows_taken == this.batch.rows().len() {
            if !this.has_more {
                return Poll::Ready(None);
            }
            let fetch = this.fetch.get_or_insert_with(|| {
                let (handle, request) = (this.cursor.handle.clone(), Request::NextBatch(this.cursor.id));
                let deadline = handle.deadline(this.timeout);
                Box::pin(async move { ask(&handle, request, deadline).await })
            });
            let fetched = ready!(fetch.as_mut().poll(context));
            (this.fetch, this.has_more) = (None, fetched.as_ref().is_ok_and(has_more));
            (this.batch, this.rows_taken) = (fetched?.into(), 0);
        }
        this.rows_taken += 1;
        Poll::Ready(Some(Ok(this.batch.rows()[this.rows_taken - 1].clone())))
    }
}

impl fmt::Debug for QueryStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueryStream").field("has_more", &self.has_more).finish_non_exhaustive()
    }
}
