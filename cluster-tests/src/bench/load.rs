//! The closed-loop load generator: each caller makes its next call when its last is answered.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use freshbound_client::Bytes;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use super::connection::{Connection, Endpoint};
use super::data::{Key, key, value};

/// A reading of the clock costs a fair share of a near hit, so a caller takes one only after so many in a row.
const NEAR_HITS_PER_READING: u64 = 64;

/// What callers do. Keys and values are made beforehand, so that a call costs the generator little.
pub struct Mix {
    entries: Vec<(Key, Bytes)>,
    /// Keys' numbers, each as often as it is to be drawn.
    draws: Vec<u32>,
    write_share: f64,
}

impl Mix {
    pub fn uniform(keys: usize, write_share: f64) -> Arc<Self> {
        Self::new(keys, (0..keys as u32).collect(), write_share)
    }

    /// The key of rank `r` is drawn in proportion to `1 / r^exponent`.
    pub fn zipf(keys: usize, exponent: f64, write_share: f64) -> Arc<Self> {
        /// With an exponent near 1 even the last of 100,000 keys gets a place, and nearly its due.
        const DRAWS_PER_KEY: usize = 40;
        let weight = |number: usize| ((number + 1) as f64).powf(-exponent);
        let draws_per_weight = (DRAWS_PER_KEY * keys) as f64 / (0..keys).map(weight).sum::<f64>();
        let (mut draws, mut due) = (Vec::new(), 0.0);
        for number in 0..keys {
            due += weight(number) * draws_per_weight;
            draws.resize(due.round() as usize, number as u32);
        }
        Self::new(keys, draws, write_share)
    }

    fn new(keys: usize, mut draws: Vec<u32>, write_share: f64) -> Arc<Self> {
        // Callers walk through them in order, which spares each draw a miss in the processor's cache.
        fastrand::shuffle(&mut draws);
        Arc::new(Self { entries: (0..keys).map(key).map(|key| (key, value(&key))).collect(), draws, write_share })
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Rates {
    /// In a second, like `near_hits`.
    pub calls: f64,
    pub near_hits: f64,
}

impl Rates {
    pub fn plus(self, other: Self) -> Self {
        Self { calls: self.calls + other.calls, near_hits: self.near_hits + other.near_hits }
    }
}

#[derive(Clone)]
pub struct Callers(pub Vec<Connection>);

impl Callers {
    /// Deals `connections` out over `endpoints`, and puts `depth` callers on each.
    pub async fn connect(endpoints: &[Endpoint], connections: usize, depth: usize) -> Result<Self> {
        let mut callers = Vec::new();
        for endpoint in endpoints.iter().cycle().take(connections) {
            callers.extend(std::iter::repeat_n(endpoint.connect().await?, depth));
        }
        Ok(Self(callers))
    }

    /// Writes each of the first `keys` keys once.
    pub async fn write_all(&self, keys: usize) -> Result<()> {
        let (mut tasks, callers) = (JoinSet::new(), self.0.len());
        for (first, mut connection) in self.0.iter().cloned().enumerate() {
            tasks.spawn(async move {
                for number in (first..keys).step_by(callers) {
                    connection.write(&key(number)).await?;
                }
                anyhow::Ok(())
            });
        }
        tasks.join_all().await.into_iter().collect()
    }

    /// Calls that are under way after `duration` are waited for, and count with their time.
    pub async fn run(&self, mix: &Arc<Mix>, duration: Duration) -> Result<Rates> {
        let (mut tasks, start) = (JoinSet::new(), Instant::now());
        for connection in &self.0 {
            tasks.spawn(call_until(start + duration, connection.clone(), mix.clone()));
        }
        let counts = tasks.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
        let seconds = start.elapsed().as_secs_f64();
        let rates = counts
            .into_iter()
            .map(|(calls, near_hits)| Rates { calls: calls as f64 / seconds, near_hits: near_hits as f64 / seconds });
        Ok(rates.fold(Rates::default(), Rates::plus))
    }
}

/// The calls, of which there is at least one, and the near hits among them.
async fn call_until(end: Instant, mut connection: Connection, mix: Arc<Mix>) -> Result<(u64, u64)> {
    let (mut rng, mut calls, mut near_hits) = (fastrand::Rng::new(), 0u64, 0u64);
    let mut place = rng.usize(..mix.draws.len());
    loop {
        place = (place + 1) % mix.draws.len();
        let (key, value) = &mix.entries[mix.draws[place] as usize];
        let is_near = if rng.f64() < mix.write_share {
            connection.write(key).await.map(|()| false)?
        } else {
            connection.read(key, value).await?
        };
        calls += 1;
        near_hits += u64::from(is_near);
        if (!is_near || near_hits.is_multiple_of(NEAR_HITS_PER_READING)) && Instant::now() >= end {
            return Ok((calls, near_hits));
        }
    }
}
