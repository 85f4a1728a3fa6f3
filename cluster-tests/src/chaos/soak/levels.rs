//! Whether what the nodes use has stopped rising.
//!
//! The mean shows a leak, and the 95th percentile shows swings that widen. The peak is printed and not judged: it is
//! set by the one moment at which the most faults met, such as a snapshot that lies beside the store that it replaces.

use std::fmt;

use super::usage::{Resource, Usage, mean, percentile};

/// A figure may pass the earlier one by one part in this many, and by its resource's noise.
const PARTS: u64 = 10;

/// How much two rounds differ by chance: a write buffer's checkpoint, or connections that are still closing.
fn noise(resource: Resource) -> u64 {
    match resource {
        Resource::Memory | Resource::Disk => 2 << 10,
        Resource::Files => 6,
    }
}

/// The usage in each round in which the same processes ran.
#[derive(Default)]
pub struct Levels(Vec<Usage>);

impl Levels {
    pub fn add(&mut self, usage: Usage) {
        self.0.push(usage);
    }

    pub fn can_be_judged(&self) -> bool {
        self.0.len() >= 2
    }

    /// The earlier half of the rounds against the later, for each resource and node.
    pub fn trends(&self, nodes: &[usize]) -> Vec<Trend> {
        let (earlier, later) = self.0.split_at(self.0.len().div_ceil(2));
        let trend = |series: (Resource, usize)| {
            let [earlier, later] = [earlier, later].map(|rounds| {
                let samples = rounds.iter().filter_map(|usage| usage.0.get(&series));
                Level::of(&samples.flatten().copied().collect::<Vec<_>>())
            });
            Trend { resource: series.0, node: series.1, earlier, later }
        };
        Resource::ALL
            .into_iter()
            .flat_map(|resource| nodes.iter().map(move |&node| (resource, node)))
            .map(trend)
            .collect()
    }
}

struct Level {
    mean: u64,
    p95: u64,
    peak: u64,
}

impl Level {
    fn of(samples: &[u64]) -> Self {
        Self { mean: mean(samples), p95: percentile(samples, 95), peak: percentile(samples, 100) }
    }
}

pub struct Trend {
    resource: Resource,
    node: usize,
    earlier: Level,
    later: Level,
}

impl Trend {
    /// A running node uses some of everything, so 0 means that it was not measured.
    pub fn is_level(&self) -> bool {
        let holds =
            |before: u64, after: u64| before.min(after) > 0 && after <= before + before / PARTS + noise(self.resource);
        holds(self.earlier.mean, self.later.mean) && holds(self.earlier.p95, self.later.p95)
    }
}

impl fmt::Display for Trend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { resource, node, earlier, later } = self;
        write!(f, "node {node}, {}: mean {} to {}, ", resource.name(), earlier.mean, later.mean)?;
        write!(f, "p95 {} to {}, peak {} to {}", earlier.p95, later.p95, earlier.peak, later.peak)
    }
}

#[cfg(test)]
mod tests {
    use super::{Levels, Resource, Trend, Usage};

    /// Eight rounds of 100 samples each.
    fn trend(files: impl Fn(u64, u64) -> u64) -> Trend {
        let round = |round| Usage([((Resource::Files, 4), (0..100).map(|at| files(round, at)).collect())].into());
        Levels((0..8).map(round).collect()).trends(&[4]).into_iter().find(|it| it.resource == Resource::Files).unwrap()
    }

    #[test]
    fn a_steady_climb_is_a_rise_and_noise_or_a_climb_that_ends_is_not() {
        let steady = trend(|round, _| 40 + 4 * round);
        assert!(!steady.is_level());
        assert_eq!(steady.to_string(), "node 4, open files: mean 46 to 62, p95 52 to 68, peak 52 to 68");
        assert!(trend(|round, _| [40, 47, 41, 40, 49, 42, 40, 45][round as usize]).is_level());
        assert!(trend(|round, _| [10, 55, 60, 60, 55, 55, 55, 55][round as usize]).is_level());
    }

    #[test]
    fn a_leak_under_level_peaks_is_a_rise() {
        assert!(!trend(|round, at| if at < 10 { 200 } else { 40 + 4 * round }).is_level());
    }

    #[test]
    fn swings_that_widen_are_a_rise_and_one_burst_is_not() {
        assert!(!trend(|round, at| if at < 10 { 50 + 5 * round } else { 40 }).is_level());
        assert!(trend(|round, at| if round == 6 && at < 10 { 90 } else { 40 }).is_level());
    }

    #[test]
    fn what_was_not_measured_is_not_level() {
        let round = || Usage([((Resource::Files, 4), vec![40])].into());
        let level = |rounds| Levels(rounds).trends(&[4, 5]).iter().filter(|trend| trend.is_level()).count();
        assert_eq!([level(vec![round(), round()]), level(vec![round(), Usage::default()])], [1, 0]);
    }
}
