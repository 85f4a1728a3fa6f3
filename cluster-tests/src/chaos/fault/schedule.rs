//! The order, timing and choices of the faults in one lane, all drawn from a seed.

use std::time::Duration;

use fastrand::Rng;

use super::{Fault, Lane};

/// One fault to come.
#[derive(Debug, PartialEq)]
pub struct Episode {
    pub fault: Fault,
    /// The time without a fault in this lane that goes before it.
    pub calm: Duration,
    pub hold: Duration,
    /// For its own choices. A target is chosen by its role, as who leads is not up to the seed.
    pub random: Rng,
    /// What was chosen, for the report.
    pub detail: String,
}

impl Episode {
    pub async fn hold(&self) {
        tokio::time::sleep(self.hold).await;
    }
}

/// Deals the faults like cards, so that each has its turn before any has a second.
pub struct Schedule {
    faults: Vec<Fault>,
    deck: Vec<Fault>,
    random: Rng,
}

impl Schedule {
    pub fn new(lane: Lane, faults: &[Fault], random: Rng) -> Self {
        let faults = faults.iter().copied().filter(|fault| fault.lane() == lane).collect();
        Self { faults, deck: Vec::new(), random }
    }
}

impl Iterator for Schedule {
    type Item = Episode;

    fn next(&mut self) -> Option<Episode> {
        if self.deck.is_empty() {
            self.deck.clone_from(&self.faults);
            self.random.shuffle(&mut self.deck);
        }
        let [calm, hold] = [600..1600, 600..2400].map(|range| Duration::from_millis(self.random.u64(range)));
        Some(Episode { fault: self.deck.pop()?, calm, hold, random: self.random.fork(), detail: String::new() })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::ValueEnum;
    use fastrand::Rng;

    use super::{Episode, Fault, Lane, Schedule};

    fn episodes(lane: Lane, seed: u64) -> Vec<Episode> {
        let count = Fault::value_variants().iter().filter(|fault| fault.lane() == lane).count();
        Schedule::new(lane, Fault::value_variants(), Rng::with_seed(seed)).take(count).collect()
    }

    #[test]
    fn a_seed_fixes_the_schedule() {
        assert_eq!(episodes(Lane::Nodes, 1), episodes(Lane::Nodes, 1));
        assert_ne!(episodes(Lane::Nodes, 1), episodes(Lane::Nodes, 2));
    }

    #[test]
    fn every_fault_has_a_turn_before_any_has_a_second() {
        let dealt = Lane::ALL.into_iter().flat_map(|lane| episodes(lane, 7)).map(|episode| episode.fault);
        assert_eq!(dealt.collect::<BTreeSet<_>>(), Fault::value_variants().iter().copied().collect());
    }
}
