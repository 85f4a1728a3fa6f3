//! Reads an airport from the near cache, changes it through another node, and times the change's arrival.
//!
//! ```sh
//! freshbound dev
//! freshbound import air-routes-nodes.csv --key '~id'
//! cargo run -p freshbound-client --example near_cache [ADDRESS ADDRESS ADDRESS]
//! ```
//!
//! It reads through the second node and writes through the third. It leaves the record's fields as it found them.

use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use freshbound_client::{Client, Entry, Space, Tier};

const DEV_CLUSTER: [&str; 3] = ["127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7402"];
const SPACE: &str = "default";
const KEY: &str = "3";
const FIELD: &str = "code:string";
const ORIGINAL: &str = "AUS";
const CHANGED: &str = "ATX";

/// The second read is a hit, unless a reset of the feed comes between them.
const MOST_READS_TO_A_HIT: usize = 10;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

#[tokio::main]
async fn main() -> ExitCode {
    let given: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match &given[..] {
        [] => run(DEV_CLUSTER).await,
        [first, second, third] => run([first, second, third]).await,
        _ => Err("give the addresses of three nodes, or none for those of `freshbound dev`".into()),
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn run([first, second, third]: [&str; 3]) -> Outcome {
    let client = pinned_to(second).await?;
    let space = client.spaces().await?.into_iter().find(|space| space.name == SPACE);
    let bound = space.ok_or("the cluster has no default space")?.max_staleness;
    let (reader, writer) = (client.space(SPACE), pinned_to(third).await?.space(SPACE));

    println!("Reading key {KEY} through {second}, with a bound of {bound:?}:");
    let before = read_until_near(&reader).await?;

    println!("Setting {FIELD} to {CHANGED} through {third}:");
    let changed = change_and_wait(&writer, &reader, bound).await;
    // A write that failed may still have been applied, so the field is put back either way.
    let restored = writer.set_fields(KEY, [(FIELD, ORIGINAL)]).await;
    if let Err(error) = &restored {
        eprintln!("{FIELD} of key {KEY} may still be {CHANGED}: {error}");
    }
    changed?;
    let receipt = restored?.receipt;

    println!("Put it back. Reading through {first}, with that write's receipt:");
    let after = pinned_to(first).await?.space(SPACE).get(KEY).at_least(receipt).await?;
    show(&after);
    if after.fields() != before.fields() {
        return Err("the record is not as it was".into());
    }
    Ok(())
}

/// An application would give every address and let the client fail over.
async fn pinned_to(address: &str) -> Outcome<Client> {
    Ok(Client::builder().discovery(false).connect([address]).await?)
}

async fn read_until_near(reader: &Space) -> Outcome<Entry> {
    for _ in 0..MOST_READS_TO_A_HIT {
        let entry = reader.get(KEY).await?;
        show(&entry);
        if code(&entry) != Some(ORIGINAL) {
            return Err(format!("{FIELD} is not {ORIGINAL}: import air-routes-nodes.csv with --key '~id' first").into());
        }
        if entry.tier() == Tier::Near {
            return Ok(entry);
        }
    }
    Err(format!("none of {MOST_READS_TO_A_HIT} reads came from the near cache").into())
}

async fn change_and_wait(writer: &Space, reader: &Space, bound: Duration) -> Outcome {
    writer.set_fields(KEY, [(FIELD, CHANGED)]).await?;
    let acknowledged = Instant::now();
    loop {
        // The promise is about when a read starts, however long it then takes.
        let started = acknowledged.elapsed();
        let entry = reader.get(KEY).await?;
        if code(&entry) == Some(CHANGED) {
            let arrived = acknowledged.elapsed();
            show(&entry);
            println!("  The change arrived {arrived:.1?} after the write was acknowledged. The bound is {bound:?}.");
            return if arrived <= bound { Ok(()) } else { Err("the read was right, but took too long".into()) };
        }
        if started > bound {
            return Err(format!("a read {started:?} after the write missed it, past the bound of {bound:?}").into());
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

fn code(entry: &Entry) -> Option<&str> {
    str::from_utf8(entry.field(FIELD)?).ok()
}

fn show(entry: &Entry) {
    let code = code(entry).unwrap_or("absent");
    println!("  {FIELD} is {code}, from tier {}, at most {:.1?} old", entry.tier(), entry.age());
}
