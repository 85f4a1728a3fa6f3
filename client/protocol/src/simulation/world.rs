//! One run: calls and faults for a while, then quiet, then an audit.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::Flaw;
use super::client::Client;
use super::holder::Holder;
use super::log::{Key, Log, Write};
use super::network::{Event, MILLISECOND, Network};
use super::oracle::{Oracle, Rule, Verdict};
use super::results::Runs;
use super::voter::Voter;

pub const VOTERS: usize = 3;
const CLIENTS: usize = 3;

const BUSY_UNTIL: u64 = 6000 * MILLISECOND;

/// Long enough for the last fault, the last time to live and a client's patience to end.
const QUIET_UNTIL: u64 = BUSY_UNTIL + 3000 * MILLISECOND;

/// All that is outside a holder.
pub struct Surroundings {
    pub network: Network,
    pub log: Log,
    pub oracle: Oracle,
    pub flaw: Option<Flaw>,
    /// The index of each write, by client and call.
    committed: BTreeMap<(usize, u64), u64>,
}

impl Surroundings {
    pub fn commit_once(&mut self, client: usize, call: u64, write: Write) -> u64 {
        *self.committed.entry((client, call)).or_insert_with(|| self.log.commit(&[write], false, self.network.now))
    }
}

pub struct World {
    around: Surroundings,
    voters: Vec<Voter>,
    clients: Vec<Client>,
    runs: Runs,
}

impl World {
    pub fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (log, network) = (Log::new(&mut rng), Network::new(rng));
        let mut around = Surroundings { network, log, oracle: Oracle::default(), flaw, committed: BTreeMap::new() };
        let voters = (0..VOTERS).map(|id| Voter::new(id, &mut around)).collect();
        let clients = (0..CLIENTS).map(|id| Client::new(id, &mut around)).collect();
        let wakes = (0..VOTERS).map(Event::WakeVoter).chain((0..CLIENTS).map(Event::WakeClient));
        for event in wakes.chain([Event::Workload, Event::Fault, Event::Expiry, Event::Audit]) {
            around.network.schedule(0, event);
        }
        Self { around, voters, clients, runs: Runs::new(seed) }
    }

    pub fn run(mut self) -> Verdict {
        while self.around.network.now < QUIET_UNTIL {
            self.step();
        }
        let Self { mut around, voters, clients, .. } = self;
        let are_idle = clients.iter().all(Client::is_idle);
        around.oracle.require(Rule::Converges, are_idle, || "a call was never answered".to_owned());
        for holder in holders(&voters, &clients) {
            let (index, last) = (holder.cache.index(), around.log.last());
            around.oracle.require(Rule::Converges, index == last, || format!("a holder stopped at {index} of {last}"));
            holder.audit(&mut around);
        }
        around.oracle.verdict
    }

    fn step(&mut self) {
        let around = &mut self.around;
        match around.network.next_event() {
            Event::ToVoter { connection, .. } | Event::ToClient { connection, .. }
                if around.network.connections[connection].is_broken => {}
            Event::ToVoter { connection, call, request } => {
                self.voters[around.network.connections[connection].voter].receive(connection, call, request, around);
            }
            Event::ToClient { connection, message } => {
                self.clients[around.network.connections[connection].client].receive(message, around);
            }
            Event::WakeVoter(voter) => self.voters[voter].poll(around),
            Event::WakeClient(client) => self.clients[client].poll(around),
            Event::Expiry => {
                around.log.expire(around.network.now);
                self.repeat(Event::Expiry, 80);
            }
            Event::Workload | Event::Fault | Event::Audit if around.network.now >= BUSY_UNTIL => {}
            Event::Workload => {
                self.runs.step(&holders(&self.voters, &self.clients).collect::<Vec<_>>(), around);
                self.work();
                self.repeat(Event::Workload, 4);
            }
            Event::Fault => {
                self.inflict_fault();
                self.repeat(Event::Fault, 400);
            }
            Event::Audit => {
                holders(&self.voters, &self.clients).for_each(|holder| holder.audit(around));
                self.repeat(Event::Audit, 800);
            }
        }
    }

    fn repeat(&mut self, event: Event, within_milliseconds: u64) {
        let at = self.around.network.within(within_milliseconds);
        self.around.network.schedule(at, event);
    }

    fn work(&mut self) {
        let around = &mut self.around;
        let client = &mut self.clients[around.network.rng.usize(..CLIENTS)];
        match around.network.rng.u8(..100) {
            0..3 => client.write(around),
            3..5 => {
                // Writers elsewhere, whose writes share a log entry, and often a key.
                let rng = &mut around.network.rng;
                let keys = [Key::random(rng), Key::random(rng)];
                let writes: Vec<_> = (0..rng.usize(1..4)).map(|_| Write::random(keys[rng.usize(..2)], rng)).collect();
                around.log.commit(&writes, around.network.one_in(30), around.network.now);
            }
            _ => client.read(around),
        }
    }

    fn inflict_fault(&mut self) {
        let around = &mut self.around;
        let client = &mut self.clients[around.network.rng.usize(..CLIENTS)];
        let voter = &mut self.voters[around.network.rng.usize(..VOTERS)];
        let (until, key) = (around.network.within(1000), Key::random(&mut around.network.rng));
        let connection = &mut around.network.connections[client.connection];
        match around.network.rng.u8(..12) {
            0 => connection.is_broken = true,
            1 => connection.up_at = connection.up_at.max(until),
            2 => connection.down_at = connection.down_at.max(until),
            3..5 => voter.cut_off_until = until,
            5..9 => client.fail_over(around),
            9 => voter.holder.evict(key),
            _ => client.holder.evict(key),
        }
    }
}

fn holders<'a>(voters: &'a [Voter], clients: &'a [Client]) -> impl Iterator<Item = &'a Holder> {
    voters.iter().map(|voter| &voter.holder).chain(clients.iter().map(|client| &client.holder))
}
