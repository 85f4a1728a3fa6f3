//! A transaction's index look-ups: what the store has, from the index cache if it can, under the pending writes.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_client::clock;
use freshbound_protocol::codec;
use freshbound_protocol::data::{Content, Tier};
use freshbound_protocol::dependency::{Part, Tracker};
use freshbound_protocol::limits::{REPLY_BYTES, REQUEST_ITEMS};
use freshbound_protocol::message::{Check, Demand, Failure, Lookup, Matches, Refusal};
use freshbound_protocol::range::{ByteRange, Slice, successor};
use freshbound_protocol::time::Moment;

use super::caches::{Dated, Looked};
use super::pending::Change;
use super::state::State;
use crate::cache::Proven;
use crate::query::Operands;
use crate::store::{Index, Space, View};

const ENTRIES_IN_PAGE: usize = 1024;

impl State {
    pub async fn lookup(&mut self, lookup: Lookup, start: Moment) -> Result<Matches, Failure> {
        let place = self.place_of(&lookup.space, start).await?;
        let name = (place, Bytes::from(codec::encode(&(&lookup.index, &lookup.span))));
        let cache = &self.node.holder.cache;
        let cached = self.caches.lookup(&name).filter(|looked| !cache.may_have_passed(looked.deadline, clock::now()));
        let (tier, age, looked) = match cached {
            Some(looked) => (Tier::Transaction, looked.dated.age_at(start), looked),
            None => {
                let (looked, checks) = self.look_in_store(&lookup, start).await?;
                checks.into_iter().try_for_each(|check| self.footprints[place].observe(check))?;
                let looked = Arc::new(looked);
                self.caches.keep_lookup(name, looked.clone());
                (Tier::Store, looked.dated.age, looked)
            }
        };
        self.update_shadow(place, &looked.index, lookup.demand, start).await?;
        let keys = self.footprints[place].shadow(looked.index.number).over(&looked.entries, &looked.names);
        REPLY_BYTES.check(keys.iter().map(Bytes::len).sum())?;
        Ok(Matches { keys, tier, age })
    }

    async fn look_in_store(&self, lookup: &Lookup, start: Moment) -> Result<(Looked, Vec<Check>), Refusal> {
        let (reader, mut horizon) = (&self.node.reader, None);
        let find = |view: &View| {
            let space = view.catalog.space(&lookup.space)?;
            Ok(((space.clone(), space.ready_index(&lookup.index)?.clone()), view.bound(space)))
        };
        loop {
            let Proven { view, found: (space, index), age } = reader.prove(lookup.demand, start, find).await?;
            let (now, position) = (*horizon.get_or_insert_with(|| self.log_time()), view.catalog.position);
            let names =
                index.entries_in(&Operands { parameters: &[], now }.range(&lookup.span, index.definition.kind)?);
            let looked = Looked { index, names, entries: Vec::new(), deadline: None, dated: Dated { start, age } };
            let (looked, checks) = reader.on_thread(move || read_entries(&view, &space, looked)).await?;
            if reader.may_hand_on(position.index, looked.deadline.into_iter(), now).await {
                return Ok((looked, checks));
            }
        }
    }

    /// Works out the entries of the keys that were written since the last look-up in this index.
    async fn update_shadow(
        &mut self,
        place: usize,
        index: &Index,
        demand: Demand,
        start: Moment,
    ) -> Result<(), Failure> {
        let field = &index.definition.field;
        let outdated: Vec<Bytes> = self.footprints[place].shadow(index.number).outdated.iter().cloned().collect();
        for key in outdated {
            let value = match self.footprints[place].pending(&key).and_then(|pending| pending.field(field)) {
                None => None,
                Some(Change::Set(value)) => Some(Some(value.clone())),
                Some(Change::Remove) => Some(None),
                Some(Change::Add(_)) => {
                    let seen = self.read_key(&(place, key.clone()), &Slice::field(field), demand, start).await?;
                    Some(seen.found.and_then(|found| match found.content {
                        Content::Record(fields) => fields.value(field).cloned(),
                        Content::Value(_) => None,
                    }))
                }
            };
            let shadow = self.footprints[place].shadow(index.number);
            if let Some(value) = value {
                shadow.set(key.clone(), value.map(|value| index.entry_name(&value, &key)).transpose()?.flatten());
            }
            shadow.outdated.remove(&key);
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }
}

fn read_entries(view: &View, space: &Space, mut looked: Looked) -> Result<(Looked, Vec<Check>), Refusal> {
    let (mut rest, mut passed, mut bytes) = (looked.names.clone(), 0, 0);
    loop {
        let page = view.index_entries(space, &rest, ENTRIES_IN_PAGE);
        let Some(last) = page.last() else { break };
        rest.start = successor(&last.name);
        passed += page.len();
        REQUEST_ITEMS.check(passed)?;
        for entry in page {
            let Some(head) = view.head(space, &entry.key) else { continue };
            bytes += entry.name.len();
            REPLY_BYTES.check(bytes)?;
            looked.deadline = looked.deadline.into_iter().chain(head.deadline).min();
            looked.entries.push((entry.name, entry.key));
        }
    }
    let mut read = Tracker::new([], REQUEST_ITEMS.most as usize);
    read.add(space.id, Part::Hidden, ByteRange::only(looked.index.own_name()));
    read.add(space.id, Part::Hidden, looked.names.clone());
    let checks = view.checks(&read.finish())?.into_values().flatten().collect();
    Ok((looked, checks))
}
