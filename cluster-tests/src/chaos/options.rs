//! The flags of `chaos`.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Parser, ValueEnum, value_parser};
use freshbound::faults::Bug;
use freshbound::settings::units::{format_duration, parse_duration};

use super::edges::MOST_EDGES;
use super::fault::{Fault, Lane};
use super::workload::{self, WORKLOADS, Workload, postgres};
use crate::role::{bug_name, bug_named};

const DEFAULT_EDGES: u8 = 2;

#[derive(Clone, Debug, Parser)]
pub struct Options {
    /// Fixes the schedule of faults and operations [default: drawn at random]
    #[arg(long, conflicts_with = "seeds", value_parser = value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,

    /// Runs each seed from A up to but not including B
    #[arg(long, value_name = "A..B", value_parser = parse_seeds)]
    seeds: Option<Range<u64>>,

    /// How long faults go on, for each seed
    #[arg(long, default_value = "60s", value_parser = parse_duration)]
    pub duration: Duration,

    /// Runs rounds of `--duration` on one cluster for this long, and checks that its use of resources levels off
    #[arg(long, value_name = "TIME", conflicts_with_all = ["seeds", "jobs"], value_parser = parse_duration)]
    pub soak: Option<Duration>,

    /// How many seeds run at once
    #[arg(long, default_value = "1")]
    pub jobs: NonZeroUsize,

    /// How many edges: the first of each pair follows a member, and the second follows the first
    #[arg(long, default_value_t = DEFAULT_EDGES, value_parser = value_parser!(u8).range(..=i64::from(MOST_EDGES)))]
    pub edges: u8,

    /// Only these faults [default: all]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,

    /// Only these workloads [default: all but postgres, which needs PostgreSQL; all in a soak]
    #[arg(long, value_delimiter = ',', value_parser = |name: &str| workload::named(name).map(Workload::name))]
    workloads: Vec<&'static str>,

    /// Plants a bug in every node and client, to see the checkers catch it
    #[arg(long, value_name = "BUG", value_parser = bug_named)]
    pub plant: Option<Bug>,

    /// Where reports go, and the logs and histories of runs that fail
    #[arg(long, value_name = "DIR", default_value = "target/chaos")]
    pub out: PathBuf,

    /// Keeps the logs and histories of runs that pass, too
    #[arg(long)]
    pub keep: bool,
}

impl Options {
    pub(super) fn seeds(&self) -> Range<u64> {
        let seed = self.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
        self.seeds.clone().unwrap_or(seed..seed + 1)
    }

    pub(super) fn faults(&self) -> Result<Vec<Fault>> {
        let has_database = self.workloads().iter().any(|workload| workload.name() == postgres::SPACE);
        let lack = |fault: &Fault| match fault {
            Fault::CutStream if !has_database => Some("the workload postgres"),
            _ if self.edges == 0 && fault.lane() == Lane::Edges => Some("an edge, and --edges is 0"),
            _ => None,
        };
        if let Some((fault, lack)) = self.faults.iter().find_map(|fault| Some((fault, lack(fault)?))) {
            bail!("the fault {fault} needs {lack}");
        }
        let chosen = if self.faults.is_empty() { Fault::value_variants() } else { &self.faults };
        Ok(chosen.iter().copied().filter(|fault| lack(fault).is_none()).collect())
    }

    pub(super) fn workloads(&self) -> Vec<&'static dyn Workload> {
        let is_default = |name| self.workloads.is_empty() && (name != postgres::SPACE || self.soak.is_some());
        let is_chosen = |name| is_default(name) || self.workloads.contains(&name);
        WORKLOADS.iter().copied().filter(|workload| is_chosen(workload.name())).collect()
    }

    pub(super) fn command_for(&self, seed: u64) -> String {
        let profile = if cfg!(debug_assertions) { "" } else { " --release" };
        let duration = format_duration(self.duration);
        let mut command = format!("cargo run{profile} -p cluster-tests -- chaos --seed {seed} --duration {duration}");
        if self.edges != DEFAULT_EDGES {
            command += &format!(" --edges {}", self.edges);
        }
        if let Some(length) = self.soak {
            command += &format!(" --soak {}", format_duration(length));
        }
        let faults = self.faults.iter().map(Fault::to_string).collect::<Vec<_>>().join(",");
        let bug = self.plant.map(bug_name).unwrap_or_default();
        for (flag, value) in [("faults", &*faults), ("workloads", &self.workloads.join(",")), ("plant", bug)] {
            if !value.is_empty() {
                command += &format!(" --{flag} {value}");
            }
        }
        command
    }
}

fn parse_seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let seeds = text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    seeds.filter(|seeds| !seeds.is_empty()).ok_or("write two numbers, the first lower, as in 0..30")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::{Fault, Options};

    #[test]
    fn the_command_that_runs_a_seed_again_keeps_what_shaped_the_run() {
        let shaping = "--duration 10s --edges 0 --faults kill,one-way --workloads counters --plant ack-before-sync";
        let options = Options::parse_from(format!("chaos --seeds 3..9 --jobs 2 {shaping}").split(' '));
        assert!(options.command_for(4).ends_with(&format!("chaos --seed 4 {shaping}")), "{}", options.command_for(4));
    }

    #[test]
    fn without_edges_their_faults_are_left_out_or_refused_by_name() {
        let faults = |flags: &str| Options::parse_from(flags.split(' ')).faults();
        assert!(faults("chaos").unwrap().contains(&Fault::KillEdge));
        assert!(!faults("chaos --edges 0").unwrap().contains(&Fault::KillEdge));
        assert!(faults("chaos --edges 0 --faults kill-edge").unwrap_err().to_string().contains("kill-edge"));
    }
}
