//! What the query cache saves a query, and what it costs a write.

mod graph;
mod hops;
mod writes;

use bytes::Bytes;
use freshbound_client::{Client, QueryCacheMode, Space};
use serde_json::json;

use self::hops::TwoHops;
use self::writes::Rounds;
use super::{Bench, Report};
use crate::cli::output::{self, escape};
use crate::cli::range::bytes;
use crate::cli::{Failure, Target};

#[derive(clap::Args)]
#[group(id = "query_options")]
pub(super) struct Options {
    /// Measure the query cache, in place of reads and writes
    #[arg(long, conflicts_with = "import_rows")]
    pub queries: bool,
    /// How many cached results the writes go past
    #[arg(long, value_name = "N", requires = "queries", default_value_t = 100_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    cached_results: u32,
    /// How many times writes are measured with those results, and as often without
    #[arg(long, value_name = "N", requires = "queries", default_value_t = 6)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Also time two hops from this key of --space, which is only read
    #[arg(long, value_name = "KEY", requires = "queries", allow_negative_numbers = true, value_parser = bytes())]
    start_key: Option<Bytes>,
    /// The prefix of the links to follow from that key
    #[arg(long, value_name = "PREFIX", requires = "start_key", default_value = graph::LINK, value_parser = bytes())]
    follow: Bytes,
}

pub(super) async fn run(
    bench: &Bench,
    client: &Client,
    scratch: &Space,
    target: &Target,
    nodes: &[String],
) -> Result<Report, Failure> {
    if scratch.query_cache().await?.mode == QueryCacheMode::Off {
        let off = Failure::BadInput("the query cache is off".to_owned());
        return Err(off.advise("Turn it on with `freshbound config set query_cache.mode demand`."));
    }
    let (options, own) = (&bench.query_options, &client.space(&target.space));
    // The user's graph goes first, so that a wrong key is reported at once.
    let of_own = match &options.start_key {
        Some(start) => Some(TwoHops::measure(own, start, &options.follow, bench.duration).await?),
        None => None,
    };
    graph::load(scratch).await?;
    let generated = TwoHops::measure(scratch, graph::START.as_bytes(), graph::LINK.as_bytes(), bench.duration).await?;
    let connections = bench.connections(scratch, &target.builder()?, nodes).await?;
    let rounds = Rounds::measure(bench, client, scratch, &connections).await?;

    let document = json!({
        "two_hops": { "generated": generated.document(), "own": of_own.as_ref().map(TwoHops::document) },
        "writes": rounds.document(),
        "ratios": {
            "uncached_to_cached": generated.gain(),
            "own_uncached_to_cached": of_own.as_ref().map(TwoHops::gain),
            "writes_with_results_to_without": rounds.share_kept(),
        },
    });
    let own_name = format!("space {}", escape(own.name()));
    let graphs = || [("the generated graph", &generated)].into_iter().chain(of_own.iter().map(|it| (&*own_name, it)));
    let hops = output::table(&hops::HEADINGS, graphs().flat_map(|(name, hops)| hops.rows(name)));
    let gains =
        graphs().map(|(name, hops)| format!("on {name}, two hops are {:.0} times faster cached\n", hops.gain()));
    let text = format!("{hops}\n\n{}\n\n{}{}", rounds.table(), gains.collect::<String>(), rounds.conclusion());
    Ok(Report { document, text })
}
