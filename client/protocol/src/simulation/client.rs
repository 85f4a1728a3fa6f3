//! A client: a near cache, loads that its reads share, and one connection, which moves when a proof is overdue.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::Duration;

use super::Flaw;
use super::holder::Holder;
use super::log::{Key, Query, Write};
use super::network::{Answer, Event, FromVoter, MILLISECOND, Reply, Request};
use super::oracle::Started;
use super::world::{Surroundings, VOTERS};
use crate::cache::Ticket;
use crate::data::{Content, Found};
use crate::feed::History;
use crate::id::SpaceId;
use crate::time::Moment;

const BOUNDS: [Duration; 6] = [
    Duration::ZERO,
    Duration::from_millis(20),
    Duration::from_millis(200),
    Duration::from_secs(1),
    Duration::from_secs(1),
    Duration::MAX,
];

#[derive(Clone, Copy)]
struct Read {
    query: Query,
    bound: Duration,
    start: Moment,
    started: Started,
}

struct Joiner {
    read: Read,
    joined: u64,
    age: Duration,
}

struct Load {
    leader: Read,
    ticket: Ticket,
    joiners: Vec<Joiner>,
    /// The answer, and the true time at which the leader gets round to it.
    answered: Option<(Answer, u64)>,
}

pub struct Client {
    id: usize,
    pub holder: Holder,
    pub connection: usize,
    has_position: bool,
    spaces: BTreeSet<SpaceId>,
    last_call: u64,
    /// Sent again on each new connection.
    unanswered: BTreeMap<u64, Request>,
    unproven: Vec<Read>,
    loads: BTreeMap<u64, Load>,
    /// The true time at which to give up on the proof that is on its way.
    patience_ends: Option<u64>,
    next_tick: u64,
    /// Calls often go to the key of the last one, which is what makes them race.
    last_key: Key,
}

impl Client {
    pub fn new(id: usize, around: &mut Surroundings) -> Self {
        let mut client = Self {
            id,
            holder: Holder::new(around),
            connection: 0,
            has_position: false,
            spaces: BTreeSet::new(),
            last_call: 0,
            unanswered: BTreeMap::new(),
            unproven: Vec::new(),
            loads: BTreeMap::new(),
            patience_ends: None,
            next_tick: 0,
            last_key: Key::random(&mut around.network.rng),
        };
        client.connect(around);
        client
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty() && self.unproven.is_empty() && self.loads.is_empty()
    }

    pub fn write(&mut self, around: &mut Surroundings) {
        let write = Write::random(self.next_key(around), &mut around.network.rng);
        self.call(Request::Write(write), around);
    }

    pub fn read(&mut self, around: &mut Surroundings) {
        let query = Query::random(self.next_key(around), &mut around.network.rng);
        let bound = BOUNDS[around.network.rng.usize(..BOUNDS.len())];
        let space = query.key.space;
        let is_on_its_way = |request: &Request| matches!(request, Request::Subscribe(other) if *other == space);
        if !self.spaces.contains(&space) && !self.unanswered.values().any(is_on_its_way) {
            self.call(Request::Subscribe(space), around);
        }
        let started = around.oracle.start(self.id, query, bound, around.network.now);
        self.unproven.push(Read { query, bound, start: self.holder.clock(around), started });
        self.poll(around);
    }

    pub fn receive(&mut self, message: FromVoter, around: &mut Surroundings) {
        match message {
            FromVoter::Feed(changes) => self.holder.apply(changes.into()),
            FromVoter::Reset { position, time } => {
                take(&mut self.spaces).into_iter().for_each(|space| self.holder.cache.detach(space));
                self.holder.reset(position, time);
                self.has_position = true;
            }
            FromVoter::Reply { call, reply } => {
                self.unanswered.remove(&call);
                self.take_reply(call, reply, around);
            }
        }
        self.poll(around);
    }

    /// Does whatever can be done now.
    pub fn poll(&mut self, around: &mut Surroundings) {
        let now = around.network.now;
        if now >= self.next_tick {
            self.next_tick = around.network.within(60);
            around.network.schedule(self.next_tick, Event::WakeClient(self.id));
        }
        if self.patience_ends.is_some_and(|end| end <= now) {
            self.fail_over(around);
        }
        let has_ended = |_: &u64, load: &mut Load| load.answered.as_ref().is_some_and(|(_, at)| *at <= now);
        for (_, load) in self.loads.extract_if(.., has_ended).collect::<Vec<_>>() {
            self.end_load(load, around);
        }
        for read in take(&mut self.unproven) {
            self.advance(read, around);
        }
        if let Some(ask) = self.holder.next_ask(self.holder.clock(around)) {
            around.network.send_up(self.connection, 0, Request::Prove { max_age: ask.max_age });
            self.patience_ends = Some(around.network.within(1200) + 200 * MILLISECOND);
        }
    }

    pub fn fail_over(&mut self, around: &mut Surroundings) {
        around.oracle.note("failover");
        around.network.connections[self.connection].is_broken = true;
        self.connect(around);
    }

    fn connect(&mut self, around: &mut Surroundings) {
        let voter = around.network.rng.usize(..VOTERS);
        self.connection = around.network.connect(self.id, voter);
        self.holder.abandon_ask();
        self.patience_ends = None;
        let resume = self.has_position.then(|| self.holder.cache.with_history(History::position));
        let follow = Request::Follow { resume, spaces: self.spaces.iter().copied().collect() };
        around.network.send_up(self.connection, 0, follow);
        for (&call, request) in &self.unanswered {
            around.network.send_up(self.connection, call, request.clone());
        }
    }

    fn take_reply(&mut self, call: u64, reply: Reply, around: &mut Surroundings) {
        match reply {
            Reply::Subscribed(space) => {
                self.spaces.insert(space);
                self.holder.attach(space);
            }
            Reply::Proof(proof) => {
                self.holder.accept(proof, self.holder.clock(around));
                self.patience_ends = None;
            }
            Reply::Answer(answer) => {
                let at = around.network.soon();
                around.network.schedule(at, Event::WakeClient(self.id));
                self.loads.get_mut(&call).expect("an answer is for a load").answered = Some((answer, at));
            }
            Reply::Committed { index } => around.oracle.acknowledge(self.id, index),
        }
    }

    fn advance(&mut self, read: Read, around: &mut Surroundings) {
        let now = self.holder.clock(around);
        let Some(age) = self.holder.prove(read.start, read.bound) else {
            // A read waits for a proof only if it could then be a hit. Otherwise the voter proves the bound.
            return match self.holder.lookup(read.query, now) {
                Some(_) => self.unproven.push(read),
                None => self.start_load(read, around),
            };
        };
        if let Some(hit) = self.holder.lookup(read.query, now) {
            note_hit(&hit.found, around);
            return around.oracle.judge(&around.log, read.started, &hit.found, age);
        }
        match self.loads.values_mut().find(|load| load.leader.query == read.query) {
            Some(load) => load.joiners.push(Joiner { read, joined: self.holder.cache.index(), age }),
            None => self.start_load(read, around),
        }
    }

    fn start_load(&mut self, leader: Read, around: &mut Surroundings) {
        let ticket = self.holder.ticket(leader.query);
        let call = self.call(Request::Read { query: leader.query, bound: leader.bound }, around);
        self.loads.insert(call, Load { leader, ticket, joiners: Vec::new(), answered: None });
    }

    fn end_load(&mut self, Load { leader, ticket, joiners, answered }: Load, around: &mut Surroundings) {
        let (answer, _) = answered.expect("only a load that was answered ends");
        self.holder.admit(ticket, leader.query, &answer, around);
        around.oracle.judge(&around.log, leader.started, &answer.found, answer.age);
        for Joiner { read, joined, age } in joiners {
            if around.flaw == Some(Flaw::JoinsWithoutCheck)
                || self.holder.may_share(ticket, read.query, &answer, joined, self.holder.clock(around))
            {
                around.oracle.note("load shared");
                around.oracle.judge(&around.log, read.started, &answer.found, age);
            } else {
                around.oracle.note("load not shared");
                self.start_load(read, around);
            }
        }
    }

    fn call(&mut self, request: Request, around: &mut Surroundings) -> u64 {
        self.last_call += 1;
        self.unanswered.insert(self.last_call, request.clone());
        around.network.send_up(self.connection, self.last_call, request);
        self.last_call
    }

    fn next_key(&mut self, around: &mut Surroundings) -> Key {
        if around.network.one_in(3) {
            self.last_key = Key::random(&mut around.network.rng);
        }
        self.last_key
    }
}

fn note_hit(found: &Option<Found>, around: &mut Surroundings) {
    around.oracle.note("near hit");
    match found {
        None => around.oracle.note("hit on an absence"),
        Some(Found { deadline: Some(_), .. }) => around.oracle.note("hit with a deadline"),
        Some(Found { content: Content::Record(_), .. }) => around.oracle.note("hit on a slice"),
        Some(_) => {}
    }
}
