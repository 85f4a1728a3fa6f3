//! An open transaction: its writes, its size, and its commit. Its reads are in `reads`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use freshbound_protocol::limits::{Limit, REQUEST_ITEMS};
use freshbound_protocol::message::{
    Action, Command, Commit, Demand, Ended, Failure, Mutation, Operation, Refusal, Reply, TransactionStatus,
};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::Moment;

use super::Transactions;
use super::caches::Caches;
use super::footprint::Footprint;
use super::pending::Pending;
use crate::query::Timing;

/// What a key, a field or a check takes in memory, beside its own bytes.
const ITEM_MEMORY: usize = 256;

pub(super) struct State {
    pub node: Arc<Transactions>,
    pub footprints: Vec<Footprint>,
    pub caches: Caches,
    /// Its share of what all open transactions hold.
    charged: u64,
}

impl State {
    pub fn open(node: Arc<Transactions>, cache_size: Option<u32>) -> Result<Self, Refusal> {
        let settings = &node.holder.schema().settings;
        let open = node.open.fetch_add(1, Relaxed) + 1;
        let caches = Caches::new(cache_size.map_or(settings.tx_cache_size, |size| size as usize));
        let state = Self { node, footprints: Vec::new(), caches, charged: 0 };
        let name = "transactions open on a node (transaction.max_open)";
        Limit { name, most: settings.max_transactions as u64 }.check(open as usize).map(|()| state)
    }

    pub async fn perform(&mut self, operation: Operation, timing: Timing) -> Result<Reply, Failure> {
        Ok(match operation {
            Operation::Read(read) => Reply::Answers(self.read(read, timing.start).await?),
            Operation::Refresh(read) => Reply::Answers(self.refresh(read, timing.start).await?),
            Operation::Write { space, mutation } => {
                self.write(&space, mutation, timing.start).await.map(|()| Reply::Done)?
            }
            Operation::Lookup(lookup) => Reply::Matches(self.lookup(lookup, timing.start).await?),
            Operation::Query(call) => Reply::Query(self.query(call, timing).await?),
            Operation::Status => Reply::Transaction(self.status()),
        })
    }

    /// Evicts what is over the caches' limits, and fails if what cannot be evicted is over its own.
    pub fn settle(&mut self) -> Result<(), Refusal> {
        let settings = &self.node.holder.schema().settings;
        let (bytes, items) = self.size();
        REQUEST_ITEMS.check(items)?;
        let name = "bytes that a transaction has written, pinned or must validate (transaction.max_size)";
        Limit { name, most: settings.transaction_size }.check(bytes + self.caches.pinned_bytes)?;

        self.caches.trim(settings.transaction_size as usize);
        let before = self.charged;
        if self.charge() > settings.transaction_memory {
            self.caches.trim(0);
            let all = self.charge();
            // One that has not grown is not at fault, and can still commit.
            if self.charged > before {
                let name = "bytes in all of a node's transactions (transaction.max_memory)";
                Limit { name, most: settings.transaction_memory }.check(all as usize)?;
            }
        }
        Ok(())
    }

    pub fn into_command(mut self) -> Command {
        let work = std::mem::take(&mut self.footprints).into_iter().map(Footprint::into_work);
        let command = Command::Commit(Commit::Prepared(work.collect()));
        match command.check() {
            Ok(()) => command,
            Err(refusal) => Command::Commit(Commit::Ended(Ended::TooLarge(refusal))),
        }
    }

    /// The place of a space among the footprints. It must exist when it is first used.
    pub async fn place_of(&mut self, space: &str, start: Moment) -> Result<usize, Refusal> {
        if let Some(place) = self.footprints.iter().position(|footprint| footprint.space == space) {
            return Ok(place);
        }
        self.node.reader.find_space(space, start).await?;
        let meters = self.node.holder.schema().store_space(space)?.meters.clone();
        self.footprints.push(Footprint::new(space.to_owned(), meters));
        Ok(self.footprints.len() - 1)
    }

    async fn write(&mut self, space: &str, mutation: Mutation, start: Moment) -> Result<(), Failure> {
        let (place, Mutation { key, ttl, action, .. }) = (self.place_of(space, start).await?, mutation);
        let name = (place, key.clone());
        // If this makes the key anew, it must not get the deadline of the one that was there, or was not.
        if matches!(action, Action::SetFields(_) | Action::Increment { .. })
            && self.footprints[place].pending(&key).is_some_and(Pending::may_be_absent)
            && self.read_key(&name, &Slice::ALL.limit(0), Demand::default(), start).await?.found.is_none()
        {
            self.footprints[place].start_anew(&key)?;
        }
        if self.footprints[place].write(&key, action, ttl)?.is_replaced {
            self.caches.forget_record(&name);
        }
        self.caches.pin(name);
        Ok(())
    }

    fn status(&self) -> TransactionStatus {
        let (cached, pinned) = self.caches.record_counts();
        TransactionStatus {
            cache_size: self.caches.size as u64,
            cached_records: cached as u64,
            pinned_records: pinned as u64,
            index_weight: self.caches.index_weight as u64,
            checks: self.footprints.iter().map(|footprint| footprint.check_count() as u64).sum(),
            bytes: self.charged,
        }
    }

    /// The bytes and the items of its commit.
    fn size(&self) -> (usize, usize) {
        self.footprints.iter().fold((0, 0), |(bytes, items), it| (bytes + it.size.bytes, items + it.size.items))
    }

    /// Brings its share up to date, and returns what all transactions hold.
    fn charge(&mut self) -> u64 {
        let (bytes, items) = self.size();
        let shadows = self.footprints.iter().flat_map(|footprint| footprint.shadows.values());
        let shadows: usize = shadows.map(|shadow| shadow.bytes + self.caches.record_counts().1 * ITEM_MEMORY).sum();
        let held = bytes + items * ITEM_MEMORY + shadows + self.caches.pinned_bytes + self.caches.evictable_bytes;
        let change = (held as u64).wrapping_sub(std::mem::replace(&mut self.charged, held as u64));
        self.node.bytes.fetch_add(change, Relaxed).wrapping_add(change)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.node.open.fetch_sub(1, Relaxed);
        self.node.bytes.fetch_sub(self.charged, Relaxed);
    }
}
