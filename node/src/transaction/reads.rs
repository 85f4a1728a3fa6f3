//! A transaction's reads of keys and its queries. Each notes what the store had, and only then lays the pending writes
//! over it.

use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::cache::Held;
use freshbound_protocol::data::{Content, Found, Tier};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::{Answer, Answers, Check, Demand, Failure, QueryAnswer, QueryCall, Read};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::{LogTime, Moment};

use super::caches::{Dated, Name, Record};
use super::state::State;
use crate::cache::Turns;
use crate::query::Timing;

pub(super) struct Seen {
    pub found: Option<Found>,
    tier: Tier,
    age: Duration,
}

impl State {
    pub async fn read(&mut self, read: Read, start: Moment) -> Result<Answers, Failure> {
        let (place, log_time) = (self.place_of(&read.space, start).await?, self.log_time());
        let (mut answers, mut age, mut bytes) = (Vec::new(), Duration::ZERO, 0);
        for key in read.keys {
            let seen = self.read_key(&(place, key), &read.slice, read.demand, start).await?;
            bytes += seen.found.as_ref().map_or(0, |found| found.content.weight());
            REPLY_BYTES.check(bytes)?;
            age = age.max(seen.age);
            answers.push(Answer { found: seen.found, tier: seen.tier, true_at: 0 });
            tokio::task::coop::consume_budget().await;
        }
        // They belong to no space and no log index, so that no cache can keep them.
        Ok(Answers { space: SpaceId::SYSTEM, age, log_time: log_time.max(self.log_time()), answers })
    }

    pub async fn refresh(&mut self, read: Read, start: Moment) -> Result<Answers, Failure> {
        let place = self.place_of(&read.space, start).await?;
        for key in &read.keys {
            self.footprints[place].forget(key);
            let name = (place, key.clone());
            self.caches.forget_record(&name);
            // The commit depends on the new reading even if a pending write hides it.
            if self.footprints[place].pending(key).is_some_and(|pending| pending.is_replaced) {
                self.read_stored(&name, Slice::ALL.limit(0), read.demand, start).await?;
            }
        }
        self.read(read, start).await
    }

    pub async fn query(&mut self, call: QueryCall, timing: Timing) -> Result<QueryAnswer, Failure> {
        let read = self.footprints.iter().filter(|footprint| call.spaces().any(|space| space == footprint.space));
        let pending = read.map(|footprint| footprint.writes()).filter(|work| !work.mutations.is_empty()).collect();
        let (answer, checks) = self.node.query(call, pending, timing).await?;
        for (space, checks) in checks {
            let place = self.place_of(&space, timing.start).await?;
            checks.into_iter().try_for_each(|check| self.footprints[place].observe(check))?;
        }
        Ok(answer)
    }

    pub async fn read_key(
        &mut self,
        name: &Name,
        slice: &Slice,
        demand: Demand,
        start: Moment,
    ) -> Result<Seen, Failure> {
        let mut seen = self.read_slice(name, slice, demand, start).await?;
        let is_empty = |seen: &Seen| matches!(&seen.found, Some(Found { content: Content::Record(fields), .. }) if fields.is_empty());
        // A record that loses its last field is deleted.
        if is_empty(&seen)
            && self.footprints[name.0].pending(&name.1).is_some_and(|pending| pending.only_removes())
            && is_empty(&self.read_slice(name, &Slice::ALL.limit(1), demand, start).await?)
        {
            seen.found = None;
        }
        Ok(seen)
    }

    async fn read_slice(&mut self, name: &Name, slice: &Slice, demand: Demand, start: Moment) -> Result<Seen, Failure> {
        let (place, key) = name;
        let stored = match self.footprints[*place].pending(key) {
            None => return self.read_stored(name, slice.clone(), demand, start).await,
            Some(pending) if pending.is_replaced => Seen { found: None, tier: Tier::Transaction, age: Duration::ZERO },
            Some(pending) => self.read_stored(name, pending.widen(slice), demand, start).await?,
        };
        let pending = self.footprints[*place].pending(key).expect("a read takes away no write");
        Ok(Seen { found: pending.over(stored.found, slice, self.log_time())?, ..stored })
    }

    /// Looks in the transaction's cache, then the database cache, then the node's source.
    async fn read_stored(&mut self, name: &Name, slice: Slice, demand: Demand, start: Moment) -> Result<Seen, Failure> {
        if let Some(Record { held, dated }) = self.caches.record(name)
            && !self.node.holder.cache.may_have_passed(held.deadline(), clock::now())
            && let Some(found) = held.clone().answer(&slice)
        {
            self.footprints[name.0].meters.transaction.count_one(true);
            return Ok(Seen { found, tier: Tier::Transaction, age: dated.age_at(start) });
        }
        let (footprint, key): (_, Bytes) = (&mut self.footprints[name.0], name.1.clone());
        footprint.meters.transaction.count_one(false);
        let read = Read { space: footprint.space.clone(), keys: vec![key.clone()], slice: slice.clone(), demand };
        // The operation already has a turn of its connection.
        let (Answers { age, mut answers, .. }, _) = self.node.reader.read(read, start, &Turns::new(1)).await?;
        let Answer { found, tier, true_at } = answers.pop().expect("each key has an answer");
        footprint.observe(Check::Key { key, version: found.as_ref().map(|found| found.version) })?;
        let held = Held::new(&slice, found.as_ref(), true_at, start);
        self.caches.keep_record(name.clone(), Record { held, dated: Dated { start, age } });
        Ok(Seen { found, tier, age })
    }

    pub fn log_time(&self) -> LogTime {
        self.node.holder.cache.freshness().latest_log_time(clock::now())
    }
}
