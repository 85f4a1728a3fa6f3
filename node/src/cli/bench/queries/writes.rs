//! Write throughput with many cached results that no write touches, and with none.
//!
//! The keys and index values that the results read lie scattered among those that are written, in one space and one
//! index, so the node cannot tell them apart by anything coarser than a real look-up.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use freshbound_client::{
    Client, Error as ClientError, Field, IndexDefinition, Mutation, Query, QueryCacheChanges, QueryResult, Space, Span,
};
use freshbound_protocol::message::Action;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::cli::Failure;
use crate::cli::bench::Bench;
use crate::cli::bench::data::{self, key, mutation};
use crate::cli::bench::measure::{Measurement, Until};
use crate::cli::output::{self, counted};

/// The name of the index, and of its field.
const TAG: &str = "tag";
const QUERIES_IN_FLIGHT: usize = 32;

const SWEEP_PATIENCE: Duration = Duration::from_secs(60);
const SWEEP_POLL_PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Rounds {
    results: u64,
    writers: u16,
    rounds: Vec<Round>,
}

/// Writes per second.
struct Round {
    without: f64,
    with: f64,
}

impl Rounds {
    pub async fn measure(
        bench: &Bench,
        client: &Client,
        space: &Space,
        connections: &[Space],
    ) -> Result<Self, Failure> {
        let (keys, results) = (u64::from(bench.keys), u64::from(bench.query_options.cached_results));
        let writes = Writes { bench, connections, value: bench.value() };
        let cached = CachedResults { client, space, numbers: keys..keys + results };
        space.create_index(IndexDefinition::text(TAG, TAG)).await?;
        data::load(space, (0..keys).map(|number| write(number, keys, &writes.value))).await?;
        cached.prepare().await?;
        // The first writes also pay for storing what was loaded, so they do not count.
        writes.per_second().await?;

        let (mut rounds, count) = (Vec::new(), bench.query_options.rounds);
        for round in 1..=count {
            output::note(format!("writing, round {round} of {count}"));
            // The two take turns to go first, so that a machine that drifts favours neither.
            let (without, with);
            if round % 2 == 1 {
                without = writes.per_second().await?;
                cached.fill().await?;
                with = writes.per_second().await?;
                cached.check().await?;
            } else {
                with = writes.per_second().await?;
                cached.check().await?;
                cached.clear().await?;
                without = writes.per_second().await?;
            }
            rounds.push(Round { without, with });
        }
        Ok(Self { results, writers: bench.writers, rounds })
    }

    /// The median over the rounds.
    pub fn share_kept(&self) -> f64 {
        let mut shares: Vec<f64> = self.rounds.iter().map(Round::share_kept).collect();
        shares.sort_by(f64::total_cmp);
        f64::midpoint(shares[(shares.len() - 1) / 2], shares[shares.len() / 2])
    }

    pub fn document(&self) -> Value {
        let round =
            |it: &Round| json!({ "per_second_without": it.without.round(), "per_second_with": it.with.round() });
        let rounds: Value = self.rounds.iter().map(round).collect();
        json!({ "cached_results": self.results, "writers": self.writers, "rounds": rounds })
    }

    pub fn table(&self) -> String {
        let rows = self.rounds.iter().zip(1..).map(|(round, number)| {
            let [without, with] = [round.without, round.with].map(|rate| HumanCount(rate.round() as u64).to_string());
            vec![format!("round {number}"), without, with, format!("{:.0}%", 100.0 * round.share_kept())]
        });
        output::table(&["WRITES PER SECOND", "NO RESULTS", "WITH RESULTS", "KEPT"], rows)
    }

    pub fn conclusion(&self) -> String {
        let (results, per_cent) = (counted(self.results, "cached result"), 100.0 * self.share_kept());
        format!("with {results}, {} writers keep {per_cent:.0}% of their throughput in the median round", self.writers)
    }
}

impl Round {
    fn share_kept(&self) -> f64 {
        self.with / self.without
    }
}

struct Writes<'a> {
    bench: &'a Bench,
    connections: &'a [Space],
    value: Bytes,
}

impl Writes<'_> {
    async fn per_second(&self) -> Result<f64, ClientError> {
        let writer = |space: &Space| {
            let (space, value, keys) = (space.clone(), self.value.clone(), u64::from(self.bench.keys));
            move |_| {
                let write = space.mutate(vec![write(fastrand::u64(..keys), keys, &value)]);
                async { write.await.map(|_| true) }
            }
        };
        let writers = self.connections.iter().cycle().take(self.bench.writers.into()).map(writer);
        Ok(Measurement::take(Until { time: self.bench.duration, calls: u64::MAX }, writers).await?.per_second())
    }
}

/// Half of the keys hold a plain value. The others hold a record, which each write moves in the index.
fn write(number: u64, keys: u64, value: &Bytes) -> Mutation {
    let record = || Action::PutRecord(vec![Field::new(TAG, key(fastrand::u64(..keys))), Field::new("value", value)]);
    mutation(key(number), if number.is_multiple_of(2) { Action::Put(value.clone()) } else { record() })
}

/// Each result finds one record of its own: by its key, by a range of keys, or through the index.
struct CachedResults<'a> {
    client: &'a Client,
    space: &'a Space,
    numbers: Range<u64>,
}

impl CachedResults<'_> {
    async fn prepare(&self) -> Result<(), Failure> {
        let record = |number| mutation(key(number), Action::PutRecord(vec![Field::new(TAG, key(number))]));
        data::load(self.space, self.numbers.clone().map(record)).await?;
        self.clear().await?;
        let room = QueryCacheChanges { max_results: Some(u64::MAX), max_bytes: Some(u64::MAX), ..Default::default() };
        Ok(self.space.alter_query_cache(room).await?)
    }

    async fn fill(&self) -> Result<(), Failure> {
        match self.count_unless(|result| result.not_cached().is_none()).await? {
            0 => Ok(()),
            refused => Err(Failure::BadInput(format!("the node would not cache {}", counted(refused, "result")))),
        }
    }

    /// Fails unless every result is still served from the cache, as the measurement would mean nothing.
    async fn check(&self) -> Result<(), Failure> {
        match self.count_unless(|result| result.is_cached() && result.count() == 1).await? {
            0 => Ok(()),
            lost => Err(Failure::BadInput(format!("{} did not stay in the query cache", counted(lost, "result")))
                .advise("If the node has no room for them all, try fewer with --cached-results.")),
        }
    }

    /// A node frees cleared results in the background. Until it has, writes still pay for them.
    async fn clear(&self) -> Result<(), Failure> {
        let held = async || self.client.status().await.map(|status| status.queries.results);
        let own = self.space.query_cache().await?.results;
        let (of_others, start) = (held().await?.saturating_sub(own), Instant::now());
        self.space.clear_query_cache().await?;
        while held().await? > of_others {
            if start.elapsed() > SWEEP_PATIENCE {
                let cause = "the node's query cache does not empty; other clients may be filling it";
                return Err(Failure::Unavailable(cause.to_owned()));
            }
            tokio::time::sleep(SWEEP_POLL_PAUSE).await;
        }
        Ok(())
    }

    /// Asks every query, and counts the results that are not as expected.
    async fn count_unless(&self, is_expected: fn(&QueryResult) -> bool) -> Result<u64, ClientError> {
        let ask = |number| {
            let query = match number % 3 {
                0 => Query::key(key(number)),
                1 => Query::range(Span::prefix(key(number))),
                _ => Query::index(TAG, Span::equal(key(number))),
            };
            self.space.query(&query).cache(true).into_future()
        };
        let results = stream::iter(self.numbers.clone()).map(ask).buffer_unordered(QUERIES_IN_FLIGHT);
        results.try_fold(0, async |count, result| Ok(count + u64::from(!is_expected(&result)))).await
    }
}
