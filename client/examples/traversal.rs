//! Asks which stations of an invented railway are two stops away, from the query cache, while the railway changes.
//!
//! ```sh
//! freshbound dev
//! cargo run -p freshbound-client --example traversal [ADDRESS...]
//! ```
//!
//! It works in a space of its own, which it drops.

use std::process::ExitCode;

use freshbound_client::{Client, Error, IndexDefinition, Query, QueryResult, Space, SpaceOptions, Span, Term};

const DEV_CLUSTER: [&str; 3] = ["127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7402"];

/// A field `track/quarry` links its record to the key `quarry`.
const TRACK: &str = "track/";

/// Each station, its platforms, and the stations that its trains go to.
const STATIONS: [(&str, u32, &[&str]); 7] = [
    ("harbour", 4, &["market", "mill"]),
    ("market", 6, &["harbour", "orchard", "quarry"]),
    ("mill", 2, &["harbour", "quarry"]),
    ("orchard", 1, &["market"]),
    ("quarry", 3, &["market", "mill", "summit"]),
    ("summit", 1, &["quarry"]),
    ("lighthouse", 1, &[]),
];

#[tokio::main]
async fn main() -> ExitCode {
    let given: Vec<String> = std::env::args().skip(1).collect();
    let addresses = if given.is_empty() { DEV_CLUSTER.map(String::from).into() } else { given };
    let outcome = run(&addresses).await;
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn run(addresses: &[String]) -> Result<(), Error> {
    let client = Client::connect(addresses).await?;
    let name = format!("railway-{:08x}", fastrand::u32(..));
    let railway = client.create_space(&name, SpaceOptions::default()).await?;
    let outcome = explore(&railway).await;
    outcome.and(client.drop_space(&name).await)
}

async fn explore(railway: &Space) -> Result<(), Error> {
    for (station, platforms, destinations) in STATIONS {
        let tracks = destinations.iter().map(|to| (format!("{TRACK}{to}"), String::new()));
        railway.put_record(station, tracks.chain([("platforms".to_owned(), platforms.to_string())])).await?;
    }

    let two_stops = Query::key("harbour")
        .follow(TRACK)
        .follow(TRACK)
        .filter(Term::key().differs_from("harbour"))
        .distinct()
        .sort(Term::key())
        .keys_only();
    println!("Two stops from the harbour:");
    show("at first", &railway.query(&two_stops).cache(true).await?);
    show("asked again", &railway.query(&two_stops).cache(true).await?);

    // The query never read the summit, so its result stays.
    railway.set_fields("summit", [("platforms", "2")]).await?;
    show("after work at the summit", &railway.query(&two_stops).cache(true).await?);

    // It did read the mill's tracks, so a new one drops the result from every cache.
    railway.set_fields("mill", [(format!("{TRACK}lighthouse"), "")]).await?;
    show("with a track from mill to lighthouse", &railway.query(&two_stops).cache(true).await?);
    show("asked again", &railway.query(&two_stops).cache(true).await?);

    railway.create_index(IndexDefinition::number("platforms", "platforms")).await?;
    let beside_large = Query::index("platforms", Span::range(4..)).follow(TRACK).distinct().sort(Term::key());
    println!("One stop from a station with four platforms or more:");
    show("through an index", &railway.query(&beside_large).await?);
    Ok(())
}

fn show(when: &str, result: &QueryResult) {
    let stations: Vec<_> = result.rows().iter().map(|row| String::from_utf8_lossy(&row.key)).collect();
    let how = if result.is_cached() { "cached" } else { "run" };
    println!("  {when:38}{} ({how}, tier {}, at most {:.1?} old)", stations.join(", "), result.tier(), result.age());
}
