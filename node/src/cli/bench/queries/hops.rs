//! Counting the distinct ends of two hops, with and without the query cache.

use std::time::{Duration, Instant};

use freshbound_client::{Query, Space};
use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::cli::Failure;
use crate::cli::output::{escape, rough_time};

pub(super) const HEADINGS: [&str; 6] = ["TWO HOPS", "WALKS", "ENDS", "CALLS", "MEDIAN IN NODE", "MEDIAN ROUND TRIP"];

/// Enough for a median, however short or long the measurement is.
const FEWEST_CALLS: usize = 5;
const MOST_CALLS: usize = 1_000_000;

pub(super) struct TwoHops {
    walks: u64,
    ends: u64,
    uncached: Medians,
    cached: Medians,
}

impl TwoHops {
    pub async fn measure(space: &Space, start: &[u8], link: &[u8], duration: Duration) -> Result<Self, Failure> {
        let two_hops = Query::key(start).follow(link).follow(link);
        let walks = space.query(&two_hops.clone().count()).cache(false).await?.count();
        if walks == 0 {
            let (link, start, space) = (escape(link), escape(start), escape(space.name()));
            return Err(Failure::BadInput(format!("no two hops along {link} start at key {start} of space {space}")));
        }
        let query = two_hops.distinct().count();
        let first = space.query(&query).cache(true).await?;
        if let Some(reason) = first.not_cached() {
            return Err(Failure::BadInput(format!("two hops cannot be measured cached, as {reason}")));
        }
        let uncached = Medians::take(space, &query, false, duration).await?;
        let cached = Medians::take(space, &query, true, duration).await?;
        Ok(Self { walks, ends: first.count(), uncached, cached })
    }

    pub fn gain(&self) -> f64 {
        self.uncached.in_node.div_duration_f64(self.cached.in_node)
    }

    pub fn document(&self) -> Value {
        let (uncached, cached) = (self.uncached.document(), self.cached.document());
        json!({ "walks": self.walks, "ends": self.ends, "uncached": uncached, "cached": cached })
    }

    pub fn rows(&self, name: &str) -> [Vec<String>; 2] {
        [("not cached", &self.uncached), ("cached", &self.cached)].map(|(how, medians)| {
            let counts = [self.walks, self.ends, medians.calls as u64].map(|count| HumanCount(count).to_string());
            let times = [medians.in_node, medians.round_trip].map(rough_time);
            [format!("{name}, {how}")].into_iter().chain(counts).chain(times).collect()
        })
    }
}

struct Medians {
    calls: usize,
    in_node: Duration,
    round_trip: Duration,
}

impl Medians {
    /// A call counts only if the cache served it, or did not, as `is_cached` says.
    async fn take(space: &Space, query: &Query, is_cached: bool, duration: Duration) -> Result<Self, Failure> {
        let (mut in_node, mut round_trip, start) = (Vec::new(), Vec::new(), Instant::now());
        for _ in (0..MOST_CALLS).take_while(|&made| made < FEWEST_CALLS || start.elapsed() < duration) {
            let sent = Instant::now();
            let result = space.query(query).cache(is_cached).await?;
            if result.is_cached() == is_cached {
                round_trip.push(sent.elapsed());
                in_node.push(result.time_in_node());
            }
        }
        let calls = in_node.len();
        if calls == 0 {
            return Err(Failure::BadInput("the result of two hops never stayed in the query cache".to_owned()));
        }
        let [in_node, round_trip] = [in_node, round_trip].map(|mut times| *times.select_nth_unstable(calls / 2).1);
        Ok(Self { calls, in_node, round_trip })
    }

    fn document(&self) -> Value {
        let micros = |time: Duration| time.as_nanos() as f64 / 1000.0;
        json!({ "calls": self.calls, "in_node_p50_us": micros(self.in_node), "p50_us": micros(self.round_trip) })
    }
}
