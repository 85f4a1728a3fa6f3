//! Queries, their cached results and their checks, against a naive model under random writes.

mod naive;
mod random;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use freshbound_protocol::cache::{Cache, Computed};
use freshbound_protocol::id::Position;
use freshbound_protocol::message::{
    Command, Commit, Delivery, Demand, Failure, QueryCall, Refusal, SpaceOptions, Work,
};
use freshbound_protocol::query::{Findings, Query, Source};
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::Moment;

use self::naive::{Answer, Data};
use super::execution::Execution;
use super::policy::allowance;
use super::run::Patience;
use crate::store::tests::Replica;

const SPACES: [&str; 2] = ["default", "other"];

/// No proof is made here, so log time is exactly that of the last entry.
const NOW: Moment = Moment(i64::MIN);

/// A store, and a cache that follows it.
struct Holder {
    replica: Replica,
    cache: Cache,
}

impl Holder {
    fn new() -> Self {
        let mut holder = Self { replica: Replica::new(), cache: Cache::new(Position::default(), 0, 1 << 20) };
        holder.run(Command::CreateSpace { space: "other".to_owned(), options: SpaceOptions::default() }).unwrap();
        holder
    }

    fn run(&mut self, command: Command) -> Result<(), Failure> {
        let outcome = self.replica.run(command);
        self.cache.apply(Arc::new(self.replica.last_changes.clone()));
        outcome.map(drop)
    }

    fn tick(&mut self) {
        self.replica.log(Vec::new());
        self.cache.apply(Arc::new(self.replica.last_changes.clone()));
    }

    fn change_something(&mut self, random: &mut Rng) {
        self.replica.time.0 += random.u64(..2);
        let space = SPACES[usize::from(random.u8(..5) == 0)].to_owned();
        let definition = random::indexes()[random.usize(..2)].clone();
        let command = match random.u8(..200) {
            0 => Command::ClearSpace { space },
            1 | 2 => Command::DropIndex { space, name: definition.name },
            3..30 => Command::CreateIndex { space, definition },
            30..50 => return self.tick(),
            50..54 => return self.replica.store.checkpoint_now(),
            _ => Command::Mutate { space, mutations: (0..random.u8(1..3)).map(|_| random::write(random)).collect() },
        };
        self.run(command).ok();
    }

    fn compute(&self, query: &Query, most_ranges: usize) -> Result<Computed, Refusal> {
        let (space, query, view) = ("default".to_owned(), query.clone(), self.replica.store.view());
        let call = QueryCall { space, query, demand: Demand::default(), cache: None, delivery: Delivery::Whole };
        let mut execution = Execution::new(&call, view, self.replica.time, Some(most_ranges))?;
        let patience =
            Patience { started: Instant::now(), limit: Duration::from_secs(3600), abandoned: Default::default() };
        let findings = Arc::new(execution.advance(patience, None)?);
        let dependencies = Arc::new(execution.run.take_dependencies());
        Ok(Computed { result: findings, dependencies, deadline: execution.run.deadline, true_at: self.cache.index() })
    }

    fn data(&self) -> Data {
        let view = self.replica.store.view();
        let rows = |name| view.scan(view.catalog.space(name).unwrap(), &ByteRange::ALL, 100).0.into_iter();
        SPACES.into_iter().map(|name| (name, rows(name).map(|row| (row.key, row.found.content)).collect())).collect()
    }

    /// `None` if the query needs an index that is not there.
    fn expected(&self, query: &Query, data: &Data) -> Option<Answer> {
        if let Source::Index { name, .. } = &query.source {
            self.replica.store.view().catalog.space("default").unwrap().ready_index(name).ok()?;
        }
        Some(naive::answer(query, data, &random::indexes()))
    }
}

fn answer(findings: &Findings) -> Answer {
    (findings.rows.clone(), findings.count, findings.aggregate.clone(), findings.count_before_limit)
}

#[test]
fn under_random_writes_every_result_cached_or_not_is_that_of_a_naive_model() {
    let (mut hits, mut runs, mut rows) = (0, 0, 0);
    for seed in 0..12 {
        let (random, mut holder) = (&mut Rng::with_seed(seed), Holder::new());
        let queries: Vec<Query> = (0..40).map(|_| random::query(random)).collect();
        // With few ranges, the dependencies are widened all the time.
        let most_ranges = if seed % 3 == 0 { 2 } else { 1000 };
        for _ in 0..250 {
            holder.change_something(random);
            let (view, data) = (holder.replica.store.view(), holder.data());
            view.catalog.spaces.values().for_each(|space| drop(holder.cache.scope(space.id)));
            for query in &queries {
                let (key, ticket) = (query.cache_key("default"), holder.cache.result_ticket());
                let computed = match holder.cache.lookup_result(&key, NOW) {
                    Some(kept) => Some(kept.computed.clone()).inspect(|_| hits += 1),
                    None => holder.compute(query, most_ranges).ok().inspect(|computed| {
                        let allowance = allowance(&view.settings, &view.catalog.outline().spaces["default"]);
                        holder.cache.admit_result(ticket, key, computed.clone(), allowance, NOW).unwrap();
                        (runs, rows) = (runs + 1, rows + computed.result.count);
                    }),
                };
                let found = computed.map(|computed| answer(&computed.result));
                assert_eq!(found, holder.expected(query, &data), "seed {seed}: {query}\n{data:?}");
            }
        }
    }
    assert!(hits > 3 * runs && rows > runs, "{hits} hits, and {runs} runs that found {rows} rows");
}

#[test]
fn the_checks_of_a_query_hold_only_while_its_answer_is_the_same() {
    let (mut commits, mut conflicts) = (0, 0);
    for seed in 0..8 {
        let (random, mut holder) = (&mut Rng::with_seed(seed), Holder::new());
        for _ in 0..600 {
            let query = random::query(random);
            let read = holder.compute(&query, if random.bool() { 2 } else { 1000 }).ok().map(|computed| {
                (answer(&computed.result), holder.replica.store.view().checks(&computed.dependencies).unwrap())
            });
            let changes = random.u8(..4);
            (0..changes).for_each(|_| holder.change_something(random));
            let Some((before, checks)) = read else { continue };

            let work = checks.into_iter().map(|(space, checks)| Work { space, checks, mutations: Vec::new() });
            holder.replica.time = holder.replica.store.view().catalog.time;
            match holder.run(Command::Commit(Commit::Prepared(work.collect()))) {
                Ok(()) => {
                    assert_eq!(Some(before), holder.expected(&query, &holder.data()), "seed {seed}: {query}");
                    commits += usize::from(changes > 0);
                }
                Err(failure) => {
                    assert!(changes > 0 && matches!(failure, Failure::TransactionConflict(_)), "{failure:?}: {query}");
                    conflicts += 1;
                }
            }
        }
    }
    assert!(commits > 500 && conflicts > 500, "{commits} commits and {conflicts} conflicts");
}
