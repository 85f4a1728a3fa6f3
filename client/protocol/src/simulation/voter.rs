//! A voter: a store that lags the log, a database cache that lags the store, and a feed that lags the cache.

use std::collections::BTreeMap;
use std::mem::take;
use std::time::Duration;

use super::Flaw;
use super::holder::Holder;
use super::log::{Query, SPACES};
use super::network::{Answer, Event, FromVoter, Reply, Request};
use super::world::Surroundings;
use crate::cache::Ticket;
use crate::feed::{Changes, History};
use crate::id::SpaceId;
use crate::proof::Proof;
use crate::time::{LogTime, Moment};

/// A voter that is further behind than this may be sent a snapshot.
const SNAPSHOT_LAG: u64 = 12;

struct Subscriber {
    sent: u64,
    spaces: Vec<SpaceId>,
}

struct Call {
    connection: usize,
    id: u64,
    arrived: Moment,
    stage: Stage,
}

enum Stage {
    Arrived(Request),
    /// The store has been read. The fill ends at `ends`, or when the cache has caught up with what it read.
    Filling {
        query: Query,
        ticket: Ticket,
        answer: Answer,
        ends: u64,
    },
    Committed {
        index: u64,
    },
}

/// A request to the leader for its commit index. Times are true.
enum ReadIndex {
    Asked { arrives: u64 },
    Answered { arrives: u64, index: u64, log_time: LogTime },
}

pub struct Voter {
    id: usize,
    pub holder: Holder,
    /// Until then it hears nothing from the leader, but still talks to clients.
    pub cut_off_until: u64,
    stored: u64,
    read_index: Option<ReadIndex>,
    subscribers: BTreeMap<usize, Subscriber>,
    calls: Vec<Call>,
    next_tick: u64,
}

impl Voter {
    pub fn new(id: usize, around: &mut Surroundings) -> Self {
        let holder = Holder::new(around);
        SPACES.into_iter().for_each(|space| holder.attach(space));
        let (subscribers, calls) = Default::default();
        Self { id, holder, cut_off_until: 0, stored: 0, read_index: None, subscribers, calls, next_tick: 0 }
    }

    pub fn receive(&mut self, connection: usize, id: u64, request: Request, around: &mut Surroundings) {
        self.calls.push(Call { connection, id, arrived: self.holder.clock(around), stage: Stage::Arrived(request) });
        self.poll(around);
    }

    /// Does whatever can be done now.
    pub fn poll(&mut self, around: &mut Surroundings) {
        let connections = &around.network.connections;
        self.subscribers.retain(|&connection, _| !connections[connection].is_broken);
        self.calls.retain(|call| !connections[call.connection].is_broken);
        if around.network.now >= self.next_tick {
            self.tick(around);
        }
        self.await_read_index(around);
        for mut call in take(&mut self.calls) {
            if !self.advance(&mut call, around) {
                self.calls.push(call);
            }
        }
        if self.holder.next_ask(self.holder.clock(around)).is_some() {
            self.read_index = Some(ReadIndex::Asked { arrives: self.wake_soon(around) });
        }
    }

    fn tick(&mut self, around: &mut Surroundings) {
        self.next_tick = around.network.within(20);
        around.network.schedule(self.next_tick, Event::WakeVoter(self.id));
        if self.is_in_touch(around) {
            let is_far_behind = around.log.last() - self.stored > SNAPSHOT_LAG;
            self.stored = around.network.rng.u64(self.stored..=around.log.last() + 2).min(around.log.last());
            if is_far_behind && around.network.one_in(2) {
                around.oracle.note("snapshot installed");
                let snapshot = around.log.changes(self.stored);
                self.holder.reset(snapshot.position, snapshot.time);
            }
        }
        if !around.network.one_in(3) {
            (self.holder.cache.index() + 1..=self.stored).for_each(|at| self.holder.apply(around.log.changes(at)));
        }
        for connection in self.subscribers.keys().copied().collect::<Vec<_>>() {
            if around.network.one_in(3) {
                self.send_feed(connection, around);
            }
        }
    }

    fn await_read_index(&mut self, around: &mut Surroundings) {
        let now = around.network.now;
        match self.read_index {
            Some(ReadIndex::Asked { arrives }) if arrives <= now && self.is_in_touch(around) => {
                let (index, log_time) = (around.log.last(), around.log.time_at(now));
                self.read_index = Some(ReadIndex::Answered { arrives: self.wake_soon(around), index, log_time });
            }
            Some(ReadIndex::Answered { arrives, index, log_time })
                if arrives <= now && index <= self.holder.cache.index() =>
            {
                self.holder.accept(Proof { age: Duration::ZERO, log_time }, self.holder.clock(around));
                self.read_index = None;
            }
            _ => {}
        }
    }

    /// Takes a call as far as it can go, and says whether it is done.
    fn advance(&mut self, call: &mut Call, around: &mut Surroundings) -> bool {
        let (index, now) = (self.holder.cache.index(), self.holder.clock(around));
        let reply = match &call.stage {
            Stage::Arrived(Request::Follow { resume, spaces }) => {
                let is_behind = resume.is_some_and(|resume| index < resume.index);
                if is_behind && around.flaw != Some(Flaw::ServesBeforeResumePosition) {
                    return false;
                }
                match resume.filter(|&resume| self.holder.cache.with_history(|history| history.passed_through(resume)))
                {
                    Some(resume) => {
                        around.oracle.note("feed resumed");
                        let subscriber = Subscriber { sent: resume.index, spaces: spaces.clone() };
                        self.subscribers.insert(call.connection, subscriber);
                    }
                    None => self.reset_subscriber(call.connection, around),
                }
                return true;
            }
            _ if !self.subscribers.contains_key(&call.connection) => return false,
            &Stage::Arrived(Request::Subscribe(space)) => {
                self.send_feed(call.connection, around);
                self.subscribers.entry(call.connection).and_modify(|subscriber| subscriber.spaces.push(space));
                Reply::Subscribed(space)
            }
            &Stage::Arrived(Request::Prove { max_age }) => {
                let Some(age) = self.holder.prove(call.arrived, max_age) else { return false };
                Reply::Proof(Proof { age, log_time: self.holder.cache.freshness().latest_log_time(now) })
            }
            &Stage::Arrived(Request::Read { query, bound }) => {
                let Some(age) = self.holder.prove(call.arrived, bound) else { return false };
                let Some(hit) = self.holder.lookup(query, now) else {
                    self.start_fill(call, query, age, around);
                    return false;
                };
                around.oracle.note("memory hit");
                Reply::Answer(Answer { found: hit.found, true_at: hit.true_at.max(index), age })
            }
            &Stage::Arrived(Request::Write(write)) => {
                if self.is_in_touch(around) {
                    let client = around.network.connections[call.connection].client;
                    call.stage = Stage::Committed { index: around.commit_once(client, call.id, write) };
                }
                return false;
            }
            Stage::Filling { query, ticket, answer, ends }
                if *ends <= around.network.now && answer.true_at <= index =>
            {
                self.holder.admit(*ticket, *query, answer, around);
                Reply::Answer(answer.clone())
            }
            &Stage::Committed { index: committed } if committed <= index => Reply::Committed { index: committed },
            Stage::Filling { .. } | Stage::Committed { .. } => return false,
        };
        let overtaking =
            if matches!(reply, Reply::Proof(_)) { Flaw::ProofOvertakesFeed } else { Flaw::ReplyOvertakesFeed };
        if around.flaw != Some(overtaking) {
            self.send_feed(call.connection, around);
        }
        around.network.send_down(call.connection, FromVoter::Reply { call: call.id, reply });
        true
    }

    fn start_fill(&self, call: &mut Call, query: Query, age: Duration, around: &mut Surroundings) {
        let ticket = self.holder.ticket(query);
        let found = around.log.read(self.stored, query);
        // Only the log says that a key has expired, so a read of one that may have waits to hear.
        if !self
            .holder
            .cache
            .may_have_passed(found.as_ref().and_then(|found| found.deadline), self.holder.clock(around))
        {
            let answer = Answer { found, true_at: self.stored, age };
            call.stage = Stage::Filling { query, ticket, answer, ends: self.wake_soon(around) };
        }
    }

    /// Brings a subscriber up to this voter's position, in one message.
    fn send_feed(&mut self, connection: usize, around: &mut Surroundings) {
        let subscriber = self.subscribers.get_mut(&connection).expect("only subscribers are sent the feed");
        let later: Option<Vec<_>> =
            self.holder.cache.with_history(|history| history.after(subscriber.sent).map(|all| all.cloned().collect()));
        let Some(later) = later else { return self.reset_subscriber(connection, around) };
        let Some(last) = later.last() else { return };
        let all = later.iter().flat_map(|changes| &changes.invalidations);
        let invalidations = all.filter(|each| subscriber.spaces.contains(&each.space)).cloned().collect();
        subscriber.sent = last.position.index;
        let changes = Changes { position: last.position, time: last.time, invalidations };
        around.network.send_down(connection, FromVoter::Feed(changes));
    }

    fn reset_subscriber(&mut self, connection: usize, around: &mut Surroundings) {
        let position = self.holder.cache.with_history(History::position);
        if self.subscribers.insert(connection, Subscriber { sent: position.index, spaces: Vec::new() }).is_some() {
            around.oracle.note("subscriber reset");
        }
        let time = around.log.changes(position.index).time;
        around.network.send_down(connection, FromVoter::Reset { position, time });
    }

    fn is_in_touch(&self, around: &Surroundings) -> bool {
        around.network.now >= self.cut_off_until
    }

    fn wake_soon(&self, around: &mut Surroundings) -> u64 {
        let at = around.network.soon();
        around.network.schedule(at, Event::WakeVoter(self.id));
        at
    }
}
