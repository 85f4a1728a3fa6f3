//! A PostgreSQL space on pgbench's tables: a near hit against the database, and the stream under pgbench's writes.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use freshbound::settings::units::parse_duration;
use freshbound_client::{Client, Database, Space, SpaceOptions, Tier};
use serde::Deserialize;
use tokio::process::Command;
use tokio::time::{Instant, sleep};

use crate::cluster::Cluster;
use crate::postgres::{self, Postgres};
use crate::wait::{PATIENCE, within};

const SPACE: &str = "bench";
const TABLE: &str = "pgbench_accounts";

/// They are spread over the first 100,000, which every scale has.
const ACCOUNTS: i32 = 2000;
const ROUNDS: usize = 15;

/// Between two probes, and between two looks at the stream.
const PROBE_PAUSE: Duration = Duration::from_millis(40);
const STATUS_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Parser)]
pub struct Options {
    /// pgbench's scale, at 100,000 accounts for each
    #[arg(long, default_value = "10")]
    scale: u32,
    /// pgbench's connections
    #[arg(long, default_value = "8")]
    clients: u32,
    /// How long pgbench writes, without the space and then with it
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
}

#[derive(Deserialize)]
struct Account {
    abalance: i32,
}

pub async fn measure(options: &Options) -> Result<()> {
    let (server, cluster) =
        (Postgres::try_start(&["fsync = on"]).await?, Cluster::builder().real_disks().try_start().await?);
    let (url, direct) = (server.url(), postgres::connect(&server.url()).await?);
    pgbench(&url, &["--initialize", "--scale", &options.scale.to_string()]).await?;
    // pgbench's history has no key, and would be left out of the stream.
    let prepare = "alter table pgbench_history replica identity full;
        create table probe (id int primary key, count int); insert into probe values (1, 0)";
    direct.batch_execute(prepare).await?;
    let alone = write_at_full_speed(&url, options).await?;

    let follower = cluster.others(cluster.leader_within(PATIENCE).await?)[0];
    let client = Client::builder().timeout(PATIENCE).connect([cluster.node(follower).address()]).await?;
    client.create_postgres_space(SPACE, Database::new(&url), SpaceOptions::default()).await?;
    let space = client.space(SPACE);
    compare_look_ups(&space, &direct).await?;

    let (mut idle, mut loaded, mut stream) = (Vec::new(), Vec::new(), Vec::new());
    probe(&space, &direct, options.duration / 6, &mut idle).await?;
    let (followed, probed, watched) = tokio::join!(
        write_at_full_speed(&url, options),
        probe(&space, &direct, options.duration, &mut loaded),
        watch_stream(&client, options.duration, &mut stream)
    );
    let followed = probed.and(watched).and(followed)?;
    println!("pgbench: {alone:.0} transactions a second alone, and {followed:.0} with the cluster on the same cores");
    let (ages, lags): (Vec<_>, Vec<_>) = stream.into_iter().unzip();
    let (age, lag) = (ages.iter().max().context("no look at the stream")?, lags.iter().max().unwrap_or(&0));
    println!("meanwhile the stream was at most {age:.0?} old on a follower, and the slot {} KiB behind", lag >> 10);
    println!("from a commit to its invalidation in a client of that follower:");
    for (name, mut lags) in [("idle", idle), ("under pgbench", loaded)] {
        lags.sort_unstable();
        let [median, p99, longest] = [50, 99, 100].map(|percent| lags[(lags.len() - 1) * percent / 100]);
        println!("  {name}: median {median:.1?}, p99 {p99:.1?}, longest {longest:.1?}, of {} commits", lags.len());
    }
    Ok(())
}

/// Each side reads the same rows one at a time, in rounds that take turns.
async fn compare_look_ups(space: &Space, direct: &tokio_postgres::Client) -> Result<()> {
    let ids = || (0..ACCOUNTS).map(|number| 1 + number * 47);
    let prepared = direct.prepare(&format!("select * from {TABLE} where aid = $1")).await?;
    for id in ids() {
        until_near(space, TABLE, id).await?;
    }
    let (mut rounds, mut misses) = (Vec::new(), 0);
    for _ in 0..ROUNDS {
        let began = Instant::now();
        for id in ids() {
            black_box(direct.query_one(&prepared, &[&id]).await?.get::<_, i32>("abalance"));
        }
        let asked = Instant::now();
        for id in ids() {
            misses += usize::from(black_box(space.row(TABLE, id).await?).tier() != Tier::Near);
        }
        let hit = Instant::now();
        for id in ids() {
            black_box(space.row(TABLE, id).await?.first::<Account>()?.context("the row is missing")?.abalance);
        }
        rounds.push([asked - began, hit - asked, hit.elapsed()].map(|time| time.as_secs_f64() / f64::from(ACCOUNTS)));
    }
    let median = |of: fn(&[f64; 3]) -> f64| {
        let mut all: Vec<f64> = rounds.iter().map(of).collect();
        all.sort_by(f64::total_cmp);
        all[ROUNDS / 2]
    };
    let [origin, hit, typed] =
        [|it: &[f64; 3]| it[0], |it: &[f64; 3]| it[1], |it: &[f64; 3]| it[2]].map(|of| median(of) * 1e6);
    println!("a look-up by primary key, prepared, on PostgreSQL: {origin:.1} µs");
    println!(
        "  a near hit: {hit:.2} µs, {:.0} times faster (at least 50); {misses} misses",
        median(|it| it[0] / it[1])
    );
    println!("  and read into a struct: {typed:.2} µs, {:.0} times faster", median(|it| it[0] / it[2]));
    Ok(())
}

/// Writes a cached row, and looks each millisecond until the near cache has lost it.
async fn probe(space: &Space, direct: &tokio_postgres::Client, time: Duration, lags: &mut Vec<Duration>) -> Result<()> {
    let (end, is_near) =
        (Instant::now() + time, async || anyhow::Ok(space.row("probe", 1).allow_stale().await?.tier() == Tier::Near));
    while lags.is_empty() || Instant::now() < end {
        until_near(space, "probe", 1).await?;
        direct.batch_execute("update probe set count = count + 1").await?;
        let committed = Instant::now();
        let mut lag = Duration::ZERO;
        while is_near().await? {
            ensure!(lag < PATIENCE, "a commit was never invalidated");
            sleep(Duration::from_millis(1)).await;
            lag = committed.elapsed();
        }
        lags.push(lag);
        sleep(PROBE_PAUSE).await;
    }
    Ok(())
}

async fn until_near(space: &Space, table: &str, id: i32) -> Result<()> {
    within(PATIENCE, "the row is cached", async || {
        let result = space.row(table, id).await?;
        ensure!(result.tier() == Tier::Near, "{:?}", result.why_not_cached());
        Ok(())
    })
    .await
}

async fn watch_stream(client: &Client, time: Duration, looks: &mut Vec<(Duration, u64)>) -> Result<()> {
    let end = Instant::now() + time;
    while Instant::now() < end {
        sleep(STATUS_PAUSE).await;
        let status = client.postgres_status(SPACE).await?;
        looks.push(status.stream_age.zip(status.slot_lag_bytes).with_context(|| format!("{status:?}"))?);
    }
    Ok(())
}

/// Runs pgbench's own script, and gives its transactions a second.
async fn write_at_full_speed(url: &str, options: &Options) -> Result<f64> {
    let (clients, seconds) = (options.clients.to_string(), options.duration.as_secs().max(1).to_string());
    let report =
        pgbench(url, &["--no-vacuum", "--protocol", "prepared", "--client", &clients, "--time", &seconds]).await?;
    let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
    rate.with_context(|| format!("pgbench gave no rate: {report}"))
}

async fn pgbench(url: &str, arguments: &[&str]) -> Result<String> {
    let output =
        Command::new(Postgres::program("pgbench")?).args(arguments).arg(url).kill_on_drop(true).output().await?;
    ensure!(output.status.success(), "pgbench failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
