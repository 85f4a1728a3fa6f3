//! The log as openraft sees it.
//!
//! The commit index is not stored. A node that restarts learns it from the leader, and can prove nothing before that.
//! An error from here stops Raft, which halts the node.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};

use super::{Change, Log};
use crate::consensus::format::Types;

/// What is read at a time, to send or to apply. openraft itself limits only the number of entries.
const BATCH_BYTES: u64 = 2 << 20;

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, indexes: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        Ok(self.read(half_open(indexes), u64::MAX).await.into_iter().map(Into::into).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        let entries = self.read_unbroken(start..end, BATCH_BYTES).await.map_err(io::Error::other)?;
        Ok(entries.into_iter().map(Into::into).collect())
    }

    async fn entries_stream<R>(&mut self, indexes: R) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (log, Range { start, end }) = (&*self, half_open(indexes));
        let batches = stream::try_unfold(start, move |start| async move {
            let entries = log.read_unbroken(start..end, BATCH_BYTES).await.map_err(io::Error::other)?;
            let next = entries.last().map(|last| last.id.index + 1);
            io::Result::Ok(next.map(|next| (stream::iter(entries).map(|entry| Ok(entry.into())), next)))
        });
        batches.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.vote().map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(LogState { last_purged_log_id: self.purged().map(Into::into), last_log_id: self.last().map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.commit(vec![Change::Vote((*vote).into())]).await;
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let entries = entries.into_iter().map(Into::into).collect();
        self.submit(vec![Change::Append(entries)], move || flushed.io_completed(Ok(()))).await;
        Ok(())
    }

    /// This waits, so that no checkpoint can be durable beside entries that contradict it.
    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.commit(vec![Change::Truncate(last.map(Into::into))]).await;
        Ok(())
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.submit(vec![Change::Purge(last.into())], || ()).await;
        Ok(())
    }
}

fn half_open(indexes: impl RangeBounds<u64>) -> Range<u64> {
    let start = match indexes.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match indexes.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}
