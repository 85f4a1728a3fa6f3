//! How a run is told: a few lines for the terminal, and one page that needs no other file.

mod chart;
mod figures;
mod page;

use std::fmt;

pub use self::figures::Figures;
pub use self::page::page;
use super::Verdict;

pub fn headline(verdict: &Verdict) -> String {
    let Verdict { seed, figures, faults, .. } = verdict;
    let result = if verdict.passed() { "passed" } else { "FAILED" };
    let (operations, errors) = (figures.operations, figures.errors.values().sum::<usize>());
    let (faults, length) = (faults.len(), figures.length);
    format!("seed {seed}: {result}, {operations} operations ({errors} errors) under {faults} faults in {length:.0?}")
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", headline(self))?;
        for finding in &self.findings {
            let result = if finding.violated == 0 { "ok".to_owned() } else { format!("{} VIOLATED", finding.violated) };
            writeln!(f, "  {:<18} {:>7} checked  {result}", finding.name, finding.checked)?;
        }
        let Figures { tiers, query_tiers, loader_tiers, .. } = &self.figures;
        for (what, tiers) in [("reads", tiers), ("queries", query_tiers), ("loaded", loader_tiers)] {
            for (name, tier) in tiers {
                let (count, worst) = (tier.reads, tier.worst_share * 100.0);
                writeln!(f, "  tier {name:<13} {count:>7} {what:<8} the stalest used {worst:.0}% of its bound")?;
            }
        }
        for (name, tally) in &self.figures.transactions {
            let (commits, aborted) = (tally.committed_writes + tally.committed_reads, tally.aborted);
            writeln!(f, "  {name:<18} {commits:>7} commits  {aborted} aborted, {} of unknown outcome", tally.unknown)?;
        }
        for finding in &self.findings {
            let Some(violation) = finding.violations.first() else { continue };
            writeln!(f, "\n{}: {}", finding.name, violation.claim)?;
            violation.proof.iter().try_for_each(|operation| writeln!(f, "  {operation}"))?;
        }
        writeln!(f, "\nreport: {}", self.report.display())?;
        self.evidence.iter().try_for_each(|directory| writeln!(f, "logs and history: {}", directory.display()))?;
        if self.passed() { Ok(()) } else { writeln!(f, "again: {}", self.command) }
    }
}
