//! From pgoutput's messages to what they change. It does no I/O.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::time::Moment;
use pg_walstream::{LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData};

use super::batch::{Batch, Changed};
use crate::postgres::Error;
use crate::postgres::keys::RowId;

/// Past this the decoder forgets them all, and takes a change to any of those as one of the whole table.
const MOST_TABLES: usize = 1 << 16;

const IDENTITY_IS_PRIMARY_KEY: u8 = b'd';

pub struct Decoder {
    parser: LogicalReplicationParser,
    /// What our own messages are marked with.
    prefix: String,
    /// Tells this connection's heartbeats from those of another node, whose clock means nothing here.
    mark: u64,
    /// The place and the name of each column of the primary key, for the tables that stream it.
    primary_keys: HashMap<u32, Vec<(usize, Arc<str>)>>,
    open: Transaction,
}

#[derive(Default)]
struct Transaction {
    xid: u32,
    changed: Changed,
    heartbeat: Option<Moment>,
}

/// The content of a heartbeat.
pub fn heartbeat(mark: u64, sent: Moment) -> String {
    format!("{mark} {}", sent.0)
}

impl Decoder {
    pub fn new(prefix: &str, mark: u64) -> Self {
        let (parser, prefix) = (LogicalReplicationParser::with_protocol_version(1), prefix.to_owned());
        Self { parser, prefix, mark, primary_keys: HashMap::new(), open: Transaction::default() }
    }

    /// A transaction joins `batch` with its commit.
    pub fn decode(&mut self, message: Bytes, batch: &mut Batch) -> Result<(), Error> {
        // The parser's error could quote a row.
        let message = self.parser.parse_wal_message_bytes(message).map_err(|_| Error::unexpected())?.message;
        match message {
            Message::Begin { xid, .. } => self.open.xid = xid,
            Message::Commit { end_lsn, .. } => {
                let Transaction { xid, changed, heartbeat } = std::mem::take(&mut self.open);
                batch.add(xid, changed, end_lsn);
                batch.heartbeat = batch.heartbeat.max(heartbeat);
            }
            Message::Relation { relation_id, replica_identity, columns, .. } => {
                if self.primary_keys.len() >= MOST_TABLES {
                    self.primary_keys.clear();
                }
                let key = columns.into_iter().enumerate().filter(|(_, column)| column.is_key());
                let key = key.filter(|_| replica_identity == IDENTITY_IS_PRIMARY_KEY);
                self.primary_keys.insert(relation_id, key.map(|(place, column)| (place, column.name)).collect());
            }
            Message::Insert { relation_id, tuple } | Message::Delete { relation_id, old_tuple: tuple, .. } => {
                self.add(relation_id, &tuple);
            }
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                old_tuple.iter().chain([&new_tuple]).for_each(|tuple| self.add(relation_id, tuple));
            }
            Message::Truncate { relation_ids, .. } => {
                relation_ids.into_iter().for_each(|table| self.open.changed.add_any_row(table));
            }
            Message::Message { prefix, content, .. } if prefix == self.prefix => self.hear(&content),
            Message::Message { .. } | Message::Type { .. } | Message::Origin { .. } => {}
            _ => return Err(Error::unexpected()),
        }
        Ok(())
    }

    /// Takes the start of a message that was too long to be read.
    pub fn decode_cut(&mut self, start: &[u8]) {
        match *start {
            [b'I' | b'U' | b'D', a, b, c, d, ..] => self.open.changed.add_any_row(u32::from_be_bytes([a, b, c, d])),
            // Ours are short.
            [b'M', ..] => {}
            _ => self.open.changed.add_everything(),
        }
    }

    fn hear(&mut self, content: &[u8]) {
        match str::from_utf8(content).ok().and_then(|content| content.split_once(' ')) {
            Some((mark, sent)) if mark.parse() == Ok(self.mark) => self.open.heartbeat = sent.parse().ok().map(Moment),
            Some(_) => {}
            None => self.open.changed.add_everything(),
        }
    }

    fn add(&mut self, table: u32, tuple: &TupleData) {
        let key = self.primary_keys.get(&table).filter(|key| !key.is_empty());
        // A long value that has not changed is left out.
        let text = |place: usize| tuple.get_column(place).filter(|it| it.is_text()).map(|it| it.as_bytes());
        match key.and_then(|key| key.iter().map(|(place, name)| Some((&**name, text(*place)?))).collect()) {
            Some(columns) => self.open.changed.add_row(table, RowId::new(columns)),
            None => self.open.changed.add_any_row(table),
        }
    }
}
