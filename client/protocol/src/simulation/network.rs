//! True time, the events that lie ahead in it, and the connections between clients and voters.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::log::{Query, Write};
use crate::data::Found;
use crate::feed::Changes;
use crate::id::{Position, SpaceId};
use crate::proof::Proof;
use crate::time::LogTime;

/// True time is in nanoseconds.
pub const MILLISECOND: u64 = 1_000_000;

#[derive(Clone, Debug)]
pub enum Request {
    Follow { resume: Option<Position>, spaces: Vec<SpaceId> },
    Subscribe(SpaceId),
    Prove { max_age: Duration },
    Read { query: Query, bound: Duration },
    Write(Write),
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub found: Option<Found>,
    pub true_at: u64,
    pub age: Duration,
}

#[derive(Debug)]
pub enum Reply {
    Subscribed(SpaceId),
    Proof(Proof),
    Answer(Answer),
    Committed { index: u64 },
}

#[derive(Debug)]
pub enum FromVoter {
    Reply { call: u64, reply: Reply },
    Feed(Changes),
    Reset { position: Position, time: LogTime },
}

pub enum Event {
    ToVoter { connection: usize, call: u64, request: Request },
    ToClient { connection: usize, message: FromVoter },
    WakeVoter(usize),
    WakeClient(usize),
    Workload,
    Fault,
    Expiry,
    Audit,
}

pub struct Connection {
    pub client: usize,
    pub voter: usize,
    /// All that is on its way is lost, and the client is not told.
    pub is_broken: bool,
    /// When the last message in each direction arrives. None overtakes it.
    pub up_at: u64,
    pub down_at: u64,
}

pub struct Network {
    pub now: u64,
    pub rng: Rng,
    pub connections: Vec<Connection>,
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
}

impl Network {
    pub fn new(rng: Rng) -> Self {
        Self { now: 0, rng, connections: Vec::new(), events: BTreeMap::new(), scheduled: 0 }
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    /// When something that starts now ends. Most things are quick, so that the margins of proofs are thin.
    pub fn soon(&mut self) -> u64 {
        let longest = match self.rng.u8(..100) {
            0..75 => MILLISECOND / 10,
            75..95 => 5 * MILLISECOND,
            _ => 120 * MILLISECOND,
        };
        self.now + self.rng.u64(1..longest)
    }

    pub fn within(&mut self, milliseconds: u64) -> u64 {
        self.now + self.rng.u64(1..milliseconds * MILLISECOND)
    }

    pub fn schedule(&mut self, at: u64, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    pub fn next_event(&mut self) -> Event {
        let ((at, _), event) = self.events.pop_first().expect("periodic events never end");
        self.now = at;
        event
    }

    pub fn connect(&mut self, client: usize, voter: usize) -> usize {
        self.connections.push(Connection { client, voter, is_broken: false, up_at: 0, down_at: 0 });
        self.connections.len() - 1
    }

    pub fn send_up(&mut self, connection: usize, call: u64, request: Request) {
        let at = self.soon().max(self.connections[connection].up_at);
        self.connections[connection].up_at = at;
        self.schedule(at, Event::ToVoter { connection, call, request });
    }

    pub fn send_down(&mut self, connection: usize, message: FromVoter) {
        let at = self.soon().max(self.connections[connection].down_at);
        self.connections[connection].down_at = at;
        self.schedule(at, Event::ToClient { connection, message });
    }
}
