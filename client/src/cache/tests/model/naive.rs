//! What a cache must do, said as plainly as possible: no locks, no laziness, and a search for everything.
//!
//! It leaves two things to the cache, and checks its choices: which entry to evict, and when to report an expiry.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::RemovalCause::{self, Expired, Explicit, Replaced, Size};
use crate::cache::tests::origin::Asked;
use crate::cache::tests::{Fault, Removed};
use crate::{CacheStatistics, LoadError};

pub type Outcome = Result<Arc<u64>, LoadError<Fault>>;

/// Times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    pub max_weight: Option<u64>,
    pub is_weighed: bool,
    pub after_write: Option<u64>,
    pub after_access: Option<u64>,
    pub has_own_lives: bool,
    pub refresh_after: Option<u64>,
}

impl Rules {
    pub fn weight(self, value: u64) -> u64 {
        if self.is_weighed { value % 5 } else { 1 }
    }

    pub fn own_life(self, value: u64) -> Option<u64> {
        (self.has_own_lives && value.is_multiple_of(3)).then_some(value % 11)
    }
}

/// Who wants a value. A caller is known by a number, and callers are polled in that order and before the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Caller(u64, Purpose),
    Background,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Get,
    GetWith,
    Refresh,
}

struct Entry {
    value: u64,
    tags: Vec<u8>,
    written: u64,
    used: u64,
    /// When it was written, or last started a refresh.
    refreshed: u64,
}

struct Load {
    key: u64,
    leader: Party,
    waiters: Vec<Party>,
    began: u64,
    inherited_tags: Vec<u8>,
    is_overtaken: bool,
}

#[derive(Default)]
pub struct Model {
    rules: Rules,
    now: u64,
    entries: BTreeMap<u64, Entry>,
    newest_value: u64,
    loads: BTreeMap<u64, Load>,
    loads_begun: u64,
    pub statistics: CacheStatistics,
    /// What the listener has yet to hear.
    pub untold: BTreeSet<Removed>,
    /// The loads that must have begun since the last look, by number.
    pub begun: Vec<(u64, Asked)>,
    /// The callers who must have been answered since the last look.
    pub answered: BTreeMap<u64, Outcome>,
}

impl Model {
    pub fn new(rules: Rules) -> Self {
        Self { rules, ..Self::default() }
    }

    pub fn peek(&self, key: u64) -> Option<u64> {
        self.entries.get(&key).map(|entry| entry.value)
    }

    pub fn contents(&self) -> Vec<(u64, u64)> {
        self.entries.iter().map(|(key, entry)| (*key, entry.value)).collect()
    }

    pub fn weight(&self) -> u64 {
        self.entries.values().map(|entry| self.rules.weight(entry.value)).sum()
    }

    pub fn is_over_its_limit(&self) -> bool {
        self.rules.max_weight.is_some_and(|limit| self.weight() > limit)
    }

    pub fn open_loads(&self) -> Vec<u64> {
        self.loads.keys().copied().collect()
    }

    pub fn advance(&mut self, seconds: u64) {
        self.now += seconds;
        let (rules, now) = (self.rules, self.now);
        let has_passed = |since: u64, time: Option<u64>| time.is_some_and(|time| since + time <= now);
        self.remove_where(Expired, |_, entry| {
            has_passed(entry.written, rules.after_write)
                || has_passed(entry.written, rules.own_life(entry.value))
                || has_passed(entry.used, rules.after_access)
        });
    }

    pub fn read(&mut self, key: u64) -> Option<u64> {
        let Some(entry) = self.entries.get_mut(&key) else {
            self.statistics.misses += 1;
            return None;
        };
        self.statistics.hits += 1;
        entry.used = self.now;
        if self.rules.refresh_after.is_some_and(|period| entry.refreshed + period <= self.now) {
            entry.refreshed = self.now;
            self.join_or_lead(key, Party::Background);
        }
        self.peek(key)
    }

    pub fn call(&mut self, key: u64, caller: u64, purpose: Purpose) {
        match (purpose != Purpose::Refresh).then(|| self.read(key)).flatten() {
            Some(value) => _ = self.answered.insert(caller, Ok(value.into())),
            None => self.join_or_lead(key, Party::Caller(caller, purpose)),
        }
    }

    fn join_or_lead(&mut self, key: u64, party: Party) {
        if let Some(load) = self.loads.values_mut().find(|load| load.key == key && !load.is_overtaken) {
            // A background refresh waits for nothing, or they would pile up behind a stalled load.
            return load.waiters.extend((party != Party::Background).then_some(party));
        }
        let (asked, inherited_tags) = match (party, self.entries.get(&key)) {
            (Party::Caller(caller, Purpose::Get | Purpose::GetWith), Some(entry)) => {
                self.answered.insert(caller, Ok(entry.value.into()));
                return;
            }
            (Party::Caller(_, Purpose::GetWith), None) => (Asked::Own(key), Vec::new()),
            (_, None) => (Asked::Load(key), Vec::new()),
            (_, Some(old)) => (Asked::Reload { key, old: old.value }, old.tags.clone()),
        };
        self.loads_begun += 1;
        self.begun.push((self.loads_begun, asked));
        let load =
            Load { key, leader: party, waiters: Vec::new(), began: self.now, inherited_tags, is_overtaken: false };
        self.loads.insert(self.loads_begun, load);
    }

    pub fn finish(&mut self, load: u64, outcome: Outcome, tag: Option<u8>) {
        let Load { key, leader, waiters, began, mut inherited_tags, is_overtaken } = self.loads.remove(&load).unwrap();
        self.statistics.load_successes += u64::from(outcome.is_ok());
        self.statistics.load_failures += u64::from(outcome.is_err());
        self.statistics.total_load_time += Duration::from_secs(self.now - began);
        if let Some(value) = outcome.as_ref().ok().filter(|_| !is_overtaken) {
            inherited_tags.extend(tag);
            self.store(key, **value, inherited_tags);
        }
        for party in waiters.into_iter().chain([leader]) {
            if let Party::Caller(caller, _) = party {
                self.answered.insert(caller, outcome.clone());
            }
        }
    }

    pub fn cancel(&mut self, caller: u64) {
        let is_it = |party: &Party| matches!(party, Party::Caller(number, _) if *number == caller);
        self.loads.values_mut().for_each(|load| load.waiters.retain(|waiter| !is_it(waiter)));
        let Some((_, mut load)) = self.loads.extract_if(.., |_, load| is_it(&load.leader)).next() else { return };
        load.waiters.sort();
        load.waiters.iter().for_each(|waiter| self.join_or_lead(load.key, *waiter));
    }

    pub fn put(&mut self, key: u64, value: u64, tag: Option<u8>) {
        self.overtake(|loading| loading == key);
        self.store(key, value, tag.into_iter().collect());
    }

    pub fn invalidate(&mut self, is_meant: impl Fn(u64) -> bool) {
        self.overtake(&is_meant);
        self.remove_where(Explicit, |key, _| is_meant(key));
    }

    /// Any open load might yet take the tag.
    pub fn invalidate_tag(&mut self, tag: u8) {
        self.overtake(|_| true);
        self.remove_where(Explicit, |_, entry| entry.tags.contains(&tag));
    }

    /// Checks what the listener heard. No two writes have the same value, so nothing passes twice.
    pub fn hear(&mut self, removed @ (key, value, cause): Removed) {
        self.statistics.evictions += u64::from(matches!(cause, Size | Expired));
        if self.untold.remove(&removed) {
            return;
        }
        assert!(cause == Size && self.is_over_its_limit(), "there was no reason for {removed:?}");
        assert!(self.rules.weight(value) > 0 && value != self.newest_value, "{removed:?} was the wrong one to evict");
        assert_eq!(self.entries.remove(&key).map(|entry| entry.value), Some(value));
    }

    fn store(&mut self, key: u64, value: u64, tags: Vec<u8>) {
        self.remove_where(Replaced, |held, _| held == key);
        if self.rules.max_weight.is_some_and(|limit| self.rules.weight(value) > limit) {
            self.untold.insert((key, value, Size));
            return;
        }
        self.entries.insert(key, Entry { value, tags, written: self.now, used: self.now, refreshed: self.now });
        self.newest_value = value;
        // Its life may be zero.
        self.advance(0);
    }

    fn overtake(&mut self, is_meant: impl Fn(u64) -> bool) {
        self.loads.values_mut().for_each(|load| load.is_overtaken |= is_meant(load.key));
    }

    fn remove_where(&mut self, cause: RemovalCause, is_meant: impl Fn(u64, &Entry) -> bool) {
        let removed = self.entries.extract_if(.., |key, entry| is_meant(*key, entry));
        self.untold.extend(removed.map(|(key, entry)| (key, entry.value, cause)));
    }
}
