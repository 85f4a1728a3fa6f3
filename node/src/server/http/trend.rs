//! The last two minutes, second by second, so that the status page has something to plot as soon as it opens.

use std::collections::VecDeque;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::time::Moment;
use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tokio::time::sleep;

use crate::feed::Holder;
use crate::metrics::{Lookups, SpaceMeters};

const MOST_POINTS: usize = 121;

/// A proof is renewed several times a second, so a point has the highest of several readings of its age.
const READINGS_PER_POINT: u32 = 10;

type Cache = (&'static str, fn(&SpaceMeters) -> &Lookups);

const CACHES: [Cache; 4] = [
    ("memory", |meters| &meters.memory),
    ("disk", |meters| &meters.disk),
    ("query cache", |meters| &meters.queries),
    ("transaction", |meters| &meters.transaction),
];

#[derive(Default)]
pub(super) struct Trend(Mutex<VecDeque<(Moment, Value)>>);

impl Trend {
    pub async fn follow(&self, holder: &Holder) -> ! {
        loop {
            let mut oldest = Some(Duration::ZERO);
            for _ in 0..READINGS_PER_POINT {
                sleep(Duration::from_secs(1) / READINGS_PER_POINT).await;
                let age = holder.cache.freshness().age_within(clock::now(), Duration::MAX);
                oldest = oldest.zip(age).map(|(oldest, age)| oldest.max(age));
            }
            let mut points = self.0.lock();
            if points.len() == MOST_POINTS {
                points.pop_front();
            }
            points.push_back((clock::now(), point(holder, oldest)));
        }
    }

    /// Oldest first, each with how many seconds ago it was taken.
    pub fn document(&self) -> Value {
        let (mut points, now) = (self.0.lock().clone(), clock::now());
        points.iter_mut().for_each(|(taken, point)| point["ago"] = now.since(*taken).as_secs_f64().into());
        points.into_iter().map(|(_, point)| point).collect()
    }
}

/// The counts are totals over all spaces, and the page takes their differences.
fn point(holder: &Holder, proof_age: Option<Duration>) -> Value {
    let spaces = holder.meters.spaces.all();
    let lookups = CACHES.map(|(name, of)| {
        let total = |count: fn(&Lookups) -> u64| spaces.iter().map(|(_, meters)| count(of(meters))).sum::<u64>();
        (name.to_owned(), json!({ "hits": total(Lookups::hits), "misses": total(Lookups::misses) }))
    });
    let calls = holder.meters.calls.by_kind().map(|(kind, calls)| (kind.to_owned(), calls.into()));
    json!({
        "proof_age": proof_age.map(|age| age.as_secs_f64()),
        "bound": holder.schema().tightest_of_all.map(|bound| bound.as_secs_f64()),
        "lookups": Map::from_iter(lookups),
        "calls": Map::from_iter(calls),
    })
}
