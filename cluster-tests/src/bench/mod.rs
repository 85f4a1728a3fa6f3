//! Freshbound beside its peers on loopback. The method is in `docs/performance.md`.
//!
//! Each comparison starts its own servers, lets the sides take turns, and gives rows of figures. A missed target is
//! printed, and fails nothing: times depend on the machine.

mod comparisons;
mod connection;
mod data;
mod figures;
mod grpc;
mod load;
mod peers;
mod plot;
mod scale;
mod worker;

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::ValueEnum;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::comparisons::Comparison;
use self::scale::Scale;
pub(crate) use self::worker::play as play_worker;
use crate::role;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Runs only these comparisons
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    only: Vec<Comparison>,
    /// Few keys and short rounds, to check that the comparisons work
    #[arg(long)]
    small: bool,
    /// Where to write the plot [default: bench.svg beside this program]
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

/// Says whether every comparison gave all of its figures.
pub async fn compare(options: &Options) -> Result<bool> {
    let plot_path = options.plot.clone().unwrap_or_else(|| role::binary().with_file_name("bench.svg"));
    let write_plot =
        |svg: String| fs::write(&plot_path, svg).with_context(|| format!("cannot write {}", plot_path.display()));
    // A bad path should not cost a whole run.
    write_plot(String::new())?;
    // Fan-out has more connections than the usual soft limit allows.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();

    let scale = if options.small { Scale::SMALL } else { Scale::FULL };
    let caption = if options.small || cfg!(debug_assertions) {
        "A small or unoptimised run: these figures are no measure."
    } else {
        "Medians of rounds that take turns, with the lowest and the highest."
    };
    println!("{caption}");
    let (start, mut all_rows, mut incomplete) = (Instant::now(), Vec::new(), Vec::new());
    let is_chosen = |comparison: &&Comparison| options.only.is_empty() || options.only.contains(comparison);
    for comparison in Comparison::value_variants().iter().filter(is_chosen) {
        println!("\n== {comparison} (at {} s)", start.elapsed().as_secs());
        let rows = comparison.run(scale).await.unwrap_or_else(|error| {
            println!("failed: {error:#}");
            Vec::new()
        });
        rows.iter().for_each(|row| print!("{row}"));
        if rows.is_empty() || !rows.iter().all(figures::Row::is_complete) {
            incomplete.push(comparison.to_string());
        }
        all_rows.extend(rows);
    }

    let count = |is_met| all_rows.iter().filter(|row| row.is_met() == Some(is_met)).count();
    println!("\n{} met and {} missed, in {} s", count(true), count(false), start.elapsed().as_secs());
    let mut caption = caption.to_owned();
    if !incomplete.is_empty() {
        let lack = format!("Figures are missing from: {}", incomplete.join(", "));
        println!("{lack}. docs/performance.md says how to install the peers.");
        caption = format!("{caption} {lack}.");
    }
    write_plot(plot::svg(&caption, &all_rows))?;
    println!("The plot is in {}", plot_path.display());
    Ok(incomplete.is_empty())
}
