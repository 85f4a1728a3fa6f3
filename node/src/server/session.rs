//! What a client has open on its connection: transactions and streamed results. They end with the connection.

use std::collections::HashMap;
use std::hash::Hash;

use freshbound_protocol::id::{CursorId, TransactionId};
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{
    Command, Commit, Delivery, Ended, Failure, Invalidate, Operation, QueryCall, Refusal, Reply, Write,
};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, ready};

use super::calls::{Finished, Ready};
use super::node::Node;
use crate::cache::Turns;
use crate::query::{Cursor, Timing};
use crate::transaction::OpenTransaction;

/// Those that have ended by themselves count until they are closed, or for some minutes.
const OPEN: Limit = Limit { name: "transactions or streams open on a connection", most: 16_384 };

pub(super) struct Session<'a> {
    node: &'a Node,
    pub read_turns: Turns,
    pub query_turns: Turns,
    transactions: HashMap<TransactionId, OpenTransaction>,
    cursors: HashMap<CursorId, Cursor>,
}

impl<'a> Session<'a> {
    pub fn new(node: &'a Node, is_edge: bool) -> Self {
        let of_client = node.holder.schema().settings.buffers.read_turns;
        // An edge asks for all of its clients.
        let turns = if is_edge { of_client * of_client } else { of_client };
        // Queries have turns of their own, so that a long one holds up no read.
        let (read_turns, query_turns) = (Turns::new(turns), Turns::new(turns));
        Self { node, read_turns, query_turns, transactions: HashMap::new(), cursors: HashMap::new() }
    }

    pub fn query(&mut self, call: QueryCall, timing: Timing) -> LocalBoxFuture<'a, Finished> {
        let (queries, turns) = (&self.node.queries, self.query_turns.clone());
        let Delivery::Stream(id) = call.delivery else {
            return Box::pin(async move {
                let (answer, turn) = queries.answer(call, timing, &turns).await?;
                Ok(Ready::Reply { reply: Reply::Query(answer), _turn: turn })
            });
        };
        match open(&mut self.cursors, id, Cursor::is_over, || Cursor::open(queries.clone(), call)) {
            Ok(()) => self.next_batch(id, timing),
            Err(refusal) => Box::pin(ready(Err(refusal.into()))),
        }
    }

    pub fn next_batch(&self, id: CursorId, timing: Timing) -> LocalBoxFuture<'a, Finished> {
        let (cursor, turns) = (self.cursors.get(&id).map(|cursor| cursor.next_batch(timing)), self.query_turns.clone());
        Box::pin(async move {
            let turn = turns.take().await;
            let batch = cursor.ok_or(Failure::Ended(Ended::Lost))?.await?;
            Ok(Ready::Reply { reply: Reply::Query(batch), _turn: Some(turn) })
        })
    }

    pub fn close_cursor(&mut self, id: CursorId) -> Finished {
        self.cursors.remove(&id);
        Ok(Reply::Done.into())
    }

    pub fn begin(&mut self, id: TransactionId, cache_size: Option<u32>) -> Finished {
        open(&mut self.transactions, id, OpenTransaction::is_over, || self.node.transactions.begin(cache_size))?;
        Ok(Reply::Done.into())
    }

    pub fn perform(&self, id: TransactionId, operation: Operation, timing: Timing) -> LocalBoxFuture<'a, Finished> {
        let Some(transaction) = self.transactions.get(&id) else {
            return Box::pin(ready(Err(Failure::Ended(Ended::Lost))));
        };
        let turns = match operation {
            Operation::Read(_) | Operation::Refresh(_) | Operation::Lookup(_) => Some(self.read_turns.clone()),
            Operation::Query(_) => Some(self.query_turns.clone()),
            Operation::Write { .. } | Operation::Status => None,
        };
        let performed = transaction.perform(operation, timing, turns);
        Box::pin(performed.map(|performed| performed.map(|(reply, turn)| Ready::Reply { reply, _turn: turn })))
    }

    pub fn roll_back(&mut self, id: TransactionId) -> Finished {
        self.transactions.remove(&id);
        Ok(Reply::Done.into())
    }

    /// The write to log: if it commits a transaction of this connection, with all that that holds.
    pub fn prepare(&mut self, mut write: Write) -> impl Future<Output = Write> + use<> {
        if let Command::ClearSpace { space } = &write.command
            && self.node.holder.schema().loader_space(space).is_ok()
        {
            write.command = Command::Invalidate(Invalidate::all(space.clone()));
        }
        // Replicas may have been started with other settings, so the log has to say which counts.
        if let Command::Invalidate(invalidate) = &mut write.command {
            invalidate.default_clean_wait = self.node.holder.schema().settings.clean_wait;
        }
        let transaction = match write.command {
            Command::Commit(Commit::Of(id)) => self.transactions.remove(&id),
            _ => None,
        };
        async move {
            match transaction {
                Some(transaction) => Write { command: transaction.prepare().await, ..write },
                None => write,
            }
        }
    }
}

fn open<K: Eq + Hash, V>(
    table: &mut HashMap<K, V>,
    id: K,
    is_over: fn(&V) -> bool,
    start: impl FnOnce() -> Result<V, Refusal>,
) -> Result<(), Refusal> {
    if table.contains_key(&id) {
        return Err(Refusal::Invalid("the id of a transaction or a stream was used twice".to_owned()));
    }
    if OPEN.check(table.len() + 1).is_err() {
        table.retain(|_, open| !is_over(open));
        OPEN.check(table.len() + 1)?;
    }
    table.insert(id, start()?);
    Ok(())
}
