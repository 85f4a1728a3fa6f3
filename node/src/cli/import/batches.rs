//! Turning rows into batches of mutations.

use std::time::Duration;

use freshbound_client::{Action, Condition, Field, Mutation};

use crate::table::{Content, Row};

/// A batch closes at either of these, so that other writers never wait long behind one.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 512 << 10;

pub(super) struct Batches {
    ttl: Option<Duration>,
    /// What is left of a row that is larger than a batch.
    parts: std::vec::IntoIter<Row>,
}

impl Batches {
    pub fn new(ttl: Option<Duration>) -> Self {
        Batches { ttl, parts: Vec::new().into_iter() }
    }

    pub fn next<E>(&mut self, rows: &mut impl Iterator<Item = Result<Row, E>>) -> Result<Option<Vec<Mutation>>, E> {
        let (mut batch, mut items, mut bytes) = (Vec::new(), 0, 0);
        while items < BATCH_ITEMS && bytes < BATCH_BYTES {
            let Some(Row { key, content, ttl }) = self.parts.next() else {
                let Some(row) = rows.next().transpose()? else { break };
                self.parts = row.split(BATCH_ITEMS, BATCH_BYTES).into_iter();
                continue;
            };
            let fields = |pairs: Vec<_>| pairs.into_iter().map(|(name, value)| Field { name, value }).collect();
            let (count, action) = match content {
                Content::Value(value) => (0, Action::Put(value)),
                Content::Fields(pairs) => (pairs.len(), Action::PutRecord(fields(pairs))),
                Content::MoreFields(pairs) => (pairs.len(), Action::SetFields(fields(pairs))),
            };
            let mutation = Mutation { key, condition: Condition::Always, ttl: ttl.or(self.ttl), action };
            items += 1 + count;
            bytes += mutation.weight();
            batch.push(mutation);
        }
        Ok((!batch.is_empty()).then_some(batch))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use freshbound_protocol::message::Command;

    use super::{Action, BATCH_ITEMS, Batches, Content, Row};

    #[test]
    fn a_batch_reads_no_further_than_its_own_rows() {
        let read = Cell::new(0);
        let row = Row { key: "k".into(), content: Content::Value("v".into()), ttl: None };
        let mut endless = std::iter::repeat(Ok::<_, ()>(row)).inspect(|_| read.set(read.get() + 1));
        assert_eq!(Batches::new(None).next(&mut endless).unwrap().unwrap().len(), BATCH_ITEMS);
        assert_eq!(read.get(), BATCH_ITEMS);
    }

    #[test]
    fn a_record_larger_than_a_request_is_replaced_once_and_then_added_to() {
        let value = bytes::Bytes::from(vec![0; 8 << 20]);
        let fields = (0..5u8).map(|name| (vec![name].into(), value.clone())).collect();
        let mut rows = [Ok::<_, ()>(Row { key: "k".into(), content: Content::Fields(fields), ttl: None })].into_iter();
        let (mut batches, mut replaces) = (Batches::new(None), Vec::new());
        while let Some(mutations) = batches.next(&mut rows).unwrap() {
            replaces.extend(mutations.iter().map(|mutation| matches!(mutation.action, Action::PutRecord(_))));
            assert_eq!(Command::Mutate { space: "default".to_owned(), mutations }.check(), Ok(()));
        }
        assert_eq!(replaces, [true, false, false, false, false]);
    }
}
