//! Turning rows into batches of mutations.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::{Field, Mutation};
use freshbound_protocol::limits::ITEM_OVERHEAD;
use freshbound_protocol::message::{Action, Condition};

use crate::rows::{Content, Row};

/// A batch closes at either of these, so that other writers never wait long behind one.
pub(super) const BATCH_ITEMS: usize = 4096;
pub(super) const BATCH_BYTES: usize = 512 << 10;

pub(super) struct Batches {
    ttl: Option<Duration>,
    /// What is left of a row that is larger than a batch.
    parts: std::vec::IntoIter<Row>,
}

impl Batches {
    pub fn new(ttl: Option<Duration>) -> Self {
        Batches { ttl, parts: Vec::new().into_iter() }
    }

    /// Fields added to one key share a mutation, and so one write of the key and one invalidation. They go last,
    /// which keeps them behind the start of their record.
    pub fn next<E>(&mut self, rows: &mut impl Iterator<Item = Result<Row, E>>) -> Result<Option<Vec<Mutation>>, E> {
        let (mut batch, mut items, mut bytes) = (Vec::new(), 0, 0);
        let mut additions: BTreeMap<Bytes, (Option<Duration>, Vec<Field>)> = BTreeMap::new();
        while items < BATCH_ITEMS && bytes < BATCH_BYTES {
            let Some(Row { key, content, ttl }) = self.parts.next() else {
                let Some(row) = rows.next().transpose()? else { break };
                self.parts = row.split(BATCH_ITEMS, BATCH_BYTES).into_iter();
                continue;
            };
            let ttl = ttl.or(self.ttl);
            items += 1;
            bytes += key.len() + ITEM_OVERHEAD;
            let count_in = |(name, value)| {
                let field = Field { name, value };
                items += 1;
                bytes += field.weight();
                field
            };
            match content {
                Content::Value(value) => {
                    bytes += value.len();
                    batch.push(mutation(key, ttl, Action::Put(value)));
                }
                Content::Fields(pairs) => {
                    batch.push(mutation(key, ttl, Action::PutRecord(pairs.into_iter().map(count_in).collect())));
                }
                Content::MoreFields(pairs) => {
                    let (last_ttl, fields) = additions.entry(key).or_default();
                    *last_ttl = ttl.or(*last_ttl);
                    fields.extend(pairs.into_iter().map(count_in));
                }
            }
        }
        batch.extend(additions.into_iter().map(|(key, (ttl, fields))| mutation(key, ttl, Action::SetFields(fields))));
        Ok((!batch.is_empty()).then_some(batch))
    }
}

fn mutation(key: Bytes, ttl: Option<Duration>, action: Action) -> Mutation {
    Mutation { key, condition: Condition::Always, ttl, action }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use freshbound_protocol::message::Command;

    use super::{Action, BATCH_ITEMS, Batches, Content, Field, Row, mutation};

    #[test]
    fn a_batch_reads_no_further_than_its_own_rows() {
        let read = Cell::new(0);
        let row = Row { key: "k".into(), content: Content::Value("v".into()), ttl: None };
        let mut endless = std::iter::repeat(Ok::<_, ()>(row)).inspect(|_| read.set(read.get() + 1));
        assert_eq!(Batches::new(None).next(&mut endless).unwrap().unwrap().len(), BATCH_ITEMS);
        assert_eq!(read.get(), BATCH_ITEMS);
    }

    #[test]
    fn the_links_of_one_key_share_a_mutation_that_sets_no_time_to_live() {
        let link = |(key, name): (&'static str, &'static str)| {
            let content = Content::MoreFields(vec![(name.into(), "{}".into())]);
            Ok::<_, ()>(Row { key: key.into(), content, ttl: None })
        };
        let mut rows = [("a", "to/b"), ("b", "to/a"), ("a", "to/c")].into_iter().map(link);
        let added = |names: &[&str]| Action::SetFields(names.iter().map(|name| Field::new(name, "{}")).collect());
        let expected =
            [mutation("a".into(), None, added(&["to/b", "to/c"])), mutation("b".into(), None, added(&["to/a"]))];
        assert_eq!(Batches::new(None).next(&mut rows).unwrap().unwrap(), expected);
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
