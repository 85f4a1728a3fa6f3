//! Two instances of an axum service over one SQLite file, where an update through one shows in the other.
//!
//! ```sh
//! freshbound dev
//! cargo run -p freshbound-client --example web_service -- [ADDRESS,ADDRESS,...]
//! ```
//!
//! The service is in `service.rs`. This file starts two processes of it and checks what they answer. The database and
//! its loader space are made for the run, and removed afterwards.

mod instance;
mod service;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use freshbound_client::{Client, SpaceOptions, SpaceSource, Tier};
use tokio::time::{sleep, timeout};

use crate::instance::{Instance, SERVE};
use crate::service::Product;

const DEV_CLUSTER: &str = "127.0.0.1:7400,127.0.0.1:7401,127.0.0.1:7402";
const BOUND: Duration = Duration::from_secs(1);
const LONGEST_RUN: Duration = Duration::from_secs(60);
const ID: i64 = 7;

/// The second read is a hit, unless an invalidation or a reset of the feed comes between them.
const MOST_READS_TO_A_HIT: usize = 10;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

#[tokio::main]
async fn main() -> ExitCode {
    let given: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match &given[..] {
        [] => run(addresses(DEV_CLUSTER)).await,
        [first, list, space, file] if first == SERVE => instance::serve(addresses(list), space, Path::new(file)).await,
        lists => run(addresses(&lists.join(","))).await,
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn addresses(list: &str) -> Vec<&str> {
    list.split(',').map(str::trim).filter(|address| !address.is_empty()).collect()
}

async fn run(nodes: Vec<&str>) -> Outcome {
    let (client, directory) = (Client::connect(nodes.clone()).await?, tempfile::tempdir()?);
    // A new database needs a new space, or it would be served the values of the last run's.
    let space = format!("products-{:08x}", fastrand::u32(..));
    // The instances would make it themselves, with the cluster's default bound and clean-up wait.
    let options = SpaceOptions::default().source(SpaceSource::Loader).max_staleness(BOUND).clean_wait(Duration::ZERO);
    client.create_space(&space, options).await?;
    let checked = timeout(LONGEST_RUN, check(nodes, &space, &directory.path().join("products.db"))).await;
    let dropped = client.drop_space(&space).await;
    checked.map_err(|_| "the instances took too long")??;
    Ok(dropped?)
}

async fn check(mut nodes: Vec<&str>, space: &str, file: &Path) -> Outcome {
    let a = Instance::start("A", &nodes, space, file).await?;
    // A client prefers its first address, so the two use different nodes.
    nodes.rotate_left(1);
    let b = Instance::start("B", &nodes, space, file).await?;

    let mut current = None;
    for (writer, reader, cents) in [(&a, &b, 1200), (&a, &b, 950), (&b, &a, 1100)] {
        // Unless both hold the old value, seeing the new one proves nothing.
        read_until_near(reader, &current).await?;
        read_until_near(writer, &current).await?;

        let product = Product { name: "teapot".to_owned(), cents };
        writer.put(ID, &product).await?;
        current = Some(product);
        read_until_changed(reader, &current).await?;
    }
    println!("Each update showed in the other instance within the bound of {BOUND:?}.");
    Ok(())
}

async fn read_until_near(instance: &Instance, expected: &Option<Product>) -> Outcome {
    for _ in 0..MOST_READS_TO_A_HIT {
        let reading = instance.get(ID).await?;
        instance.show(&reading);
        if reading.product != *expected {
            return Err(format!("expected {expected:?}").into());
        }
        if reading.tier == Tier::Near.to_string() {
            return Ok(());
        }
    }
    Err(format!("none of {MOST_READS_TO_A_HIT} reads came from the instance's own memory").into())
}

async fn read_until_changed(instance: &Instance, expected: &Option<Product>) -> Outcome {
    let acknowledged = Instant::now();
    loop {
        // The promise is about when a read starts, however long it then takes.
        let started = acknowledged.elapsed();
        let reading = instance.get(ID).await?;
        if reading.product == *expected {
            instance.show(&reading);
            return Ok(());
        }
        if started > BOUND {
            return Err(format!("a read {started:?} after the update missed it, past the bound of {BOUND:?}").into());
        }
        sleep(Duration::from_millis(1)).await;
    }
}
