//! A transaction's index look-ups: what the store has, from the index cache if it can, under the pending writes.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::codec;
use freshbound_protocol::data::{Content, Tier};
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::{Demand, Failure, IndexEntries, Lookup, Matches};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::Moment;

use super::caches::{Dated, Looked};
use super::pending::Change;
use super::state::State;
use crate::store::entry_name;

impl State {
    pub async fn lookup(&mut self, lookup: Lookup, start: Moment) -> Result<Matches, Failure> {
        let place = self.place_of(&lookup.space, start).await?;
        let name = (place, Bytes::from(codec::encode(&(&lookup.index, &lookup.span))));
        let cache = &self.node.holder.cache;
        let cached =
            self.caches.lookup(&name).filter(|looked| !cache.may_have_passed(looked.entries.deadline, clock::now()));
        let (tier, age, looked) = match cached {
            Some(looked) => (Tier::Transaction, looked.dated.age_at(start), looked),
            None => {
                let (entries, age, checks) = self.node.entries(lookup.clone(), start).await?;
                checks.into_iter().try_for_each(|check| self.footprints[place].observe(check))?;
                let looked = Arc::new(Looked { entries, dated: Dated { start, age } });
                self.caches.keep_lookup(name, looked.clone());
                (Tier::Store, age, looked)
            }
        };
        let entries = &looked.entries;
        self.update_shadow(place, entries, lookup.demand, start).await?;
        let keys = self.footprints[place].shadow(entries.number).over(&entries.found, &entries.names);
        REPLY_BYTES.check(keys.iter().map(Bytes::len).sum())?;
        Ok(Matches { keys, tier, age })
    }

    /// Works out the entries of the keys that were written since the last look-up in this index.
    async fn update_shadow(
        &mut self,
        place: usize,
        index: &IndexEntries,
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
                let name = value.map(|value| entry_name(index.number, &index.definition, &value, &key));
                shadow.set(key.clone(), name.transpose()?.flatten());
            }
            shadow.outdated.remove(&key);
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }
}
