//! How long after a write another process drops its copy: a client of a follower, and a tracking client of Redis.
//!
//! The load is an open loop. Each write has its own key and a time at which it is due, whatever became of the others.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use freshbound_client::{ByteRange, Event, Space};
use rustix::time::{ClockId, clock_gettime};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::bench::connection::{Connection, Endpoint};
use crate::bench::data::{fill_near_cache, key, preload, read_back};
use crate::bench::figures::{Row, Spread, Target};
use crate::bench::load::{Callers, Mix};
use crate::bench::peers::{self, Durability, Redis};
use crate::bench::scale::Scale;
use crate::bench::worker::{Harness, Job, Worker};
use crate::resp::{Frame, RespClient};

const CONNECTIONS: usize = 8;

/// The writes in flight on each connection while the highest rate is sought.
const DEPTH: usize = 128;

struct Side {
    writers: Callers,
    subscriber: Worker,
    /// Writes a second, in the open loop.
    rate: f64,
}

/// The 99th percentiles of one turn, in milliseconds.
struct Lags {
    since_acknowledged: f64,
    since_due: f64,
}

pub async fn compare(scale: Scale) -> Result<Vec<Row>> {
    let (cluster, redis) = (peers::freshbound(3).await?, Redis::start(Durability::Always).await?);
    let leader = cluster.node(cluster.leader().await);
    let follower = cluster.node(cluster.others(leader.index())[0]);
    preload(leader.resp_address(), scale.keys).await?;
    let mut sides = [Some(Side::new(Endpoint::strong(leader), Endpoint::near(follower)).await?), None];
    if let Some(address) = redis.as_ref().map(Redis::address) {
        preload(address, scale.keys).await?;
        sides[1] = Some(Side::new(Endpoint::Redis(address), Endpoint::Redis(address)).await?);
    }

    let (writes, briefly) = (Mix::uniform(scale.keys, 1.0), Scale { rounds: scale.rounds.min(3), ..scale });
    let writers = sides.each_ref().map(|side| side.as_ref().map(|side| side.writers.clone()));
    let highest =
        briefly.take_turns(writers, async |writers| Ok(writers.run(&writes, scale.turn).await?.calls)).await?;
    for (side, rates) in sides.iter_mut().zip(&highest) {
        if let Some((side, rates)) = side.as_mut().zip(Spread::of(rates)) {
            side.rate = rates.median / 2.0;
        }
    }
    let [ours, theirs] = scale.take_turns(sides, async |side| side.lags(scale).await).await?;

    let row = |work: &str, figure: fn(&Lags) -> f64| {
        Row::new(work, "ms", ours.iter().map(figure).collect()).beside("Redis", theirs.iter().map(figure).collect())
    };
    let [our_rates, their_rates] = highest;
    Ok(vec![
        Row::new("Highest write rate, three nodes beside one Redis", "a second", our_rates)
            .beside("Redis", their_rates),
        row("Lag at half of it, p99 from the acknowledgement", |lags| lags.since_acknowledged)
            .target(Target::Under(20.0)),
        row("Lag at half of it, p99 from when the write was due", |lags| lags.since_due),
    ])
}

impl Side {
    async fn new(for_writes: Endpoint, for_reads: Endpoint) -> Result<Self> {
        let writers = Callers::connect(&[for_writes], CONNECTIONS, DEPTH).await?;
        Ok(Self { writers, subscriber: Worker::start(&Job::Subscribe { endpoint: for_reads })?, rate: 0.0 })
    }

    async fn lags(&mut self, scale: Scale) -> Result<Lags> {
        let count = ((self.rate * scale.turn.as_secs_f64()) as usize).clamp(1, scale.keys);
        self.subscriber.order(count).await?;
        self.subscriber.answer::<()>().await?;

        let (mut writes, start, rate) = (JoinSet::new(), now(), self.rate);
        let due = |number: usize| start + Duration::from_secs_f64(number as f64 / rate);
        for number in 0..count {
            if let Some(early) = due(number).checked_sub(now()) {
                sleep(early).await;
            }
            let mut connection = self.writers.0[number % CONNECTIONS * DEPTH].clone();
            writes.spawn(async move { connection.write(&key(number)).await.map(|()| (number, now())) });
        }
        let acknowledged = writes.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
        let removed: Vec<Duration> = self.subscriber.answer().await?;
        // A copy that is dropped before the writer hears has no lag.
        let lag = |number: usize, since: Duration| removed[number].saturating_sub(since);
        Ok(Lags {
            since_acknowledged: p99_in_ms(acknowledged.into_iter().map(|(number, at)| lag(number, at)).collect()),
            since_due: p99_in_ms((0..count).map(|number| lag(number, due(number))).collect()),
        })
    }
}

/// On a clock that all processes of a machine share.
fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().expect("the monotonic clock is not negative")
}

fn p99_in_ms(mut lags: Vec<Duration>) -> f64 {
    lags.sort_unstable();
    lags[(lags.len() * 99).div_ceil(100) - 1].as_secs_f64() * 1000.0
}

/// The worker's part. For each order it reads so many keys, says that it has, and then says when each was dropped.
pub async fn subscribe(mut harness: Harness, endpoint: &Endpoint) -> Result<()> {
    while let Some(count) = harness.next_order::<usize>().await? {
        let mut removals = Removals { times: vec![Duration::ZERO; count], left: count };
        if let Endpoint::Redis(address) = endpoint {
            track(&harness, *address, &mut removals).await?;
        } else {
            let Connection::Near(space) = endpoint.connect().await? else { bail!("{endpoint:?} keeps no copies") };
            watch(&harness, &space, &mut removals).await?;
        }
        harness.answer(removals.times)?;
    }
    Ok(())
}

/// A watch hears of a change once the near cache has carried it out.
async fn watch(harness: &Harness, space: &Space, removals: &mut Removals) -> Result<()> {
    fill_near_cache(space, removals.left).await?;
    let mut watch = space.watch(ByteRange::prefix("key:")).await?;
    harness.answer(())?;
    while removals.left > 0 {
        match watch.recv().await.context("the watch ended")?? {
            Event::Changed { key, .. } => removals.note(&key)?,
            other => bail!("the watch saw {other:?}"),
        }
    }
    Ok(())
}

async fn track(harness: &Harness, address: SocketAddr, removals: &mut Removals) -> Result<()> {
    let mut redis = RespClient::connect(address).await?;
    redis.call(&["HELLO", "3"]).await?;
    let reply = redis.call(&["CLIENT", "TRACKING", "ON"]).await?;
    ensure!(matches!(reply, Frame::Line('+', _)), "CLIENT TRACKING got {reply:?}");
    read_back(&mut redis, removals.left).await?;
    harness.answer(())?;
    while removals.left > 0 {
        let frame = redis.receive().await?;
        let Frame::List('>', push) = &frame else { bail!("Redis sent {frame:?}") };
        let [_, Frame::List(_, keys)] = &push[..] else { bail!("Redis pushed {frame:?}") };
        for key in keys {
            let Frame::Blob(_, key) = key else { bail!("Redis pushed {frame:?}") };
            removals.note(key)?;
        }
    }
    Ok(())
}

struct Removals {
    /// By the key's number, and zero until it is dropped.
    times: Vec<Duration>,
    left: usize,
}

impl Removals {
    fn note(&mut self, key: &[u8]) -> Result<()> {
        let number = str::from_utf8(key).ok().and_then(|key| key.strip_prefix("key:")?.parse::<usize>().ok());
        let time = number.and_then(|number| self.times.get_mut(number)).filter(|time| time.is_zero());
        *time.with_context(|| format!("no write explains the notice for {}", key.escape_ascii()))? = now();
        self.left -= 1;
        Ok(())
    }
}
