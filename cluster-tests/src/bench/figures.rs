//! A row of the report: our figures, a peer's, and how they stand to the target.

use std::fmt;

/// Of one figure over the rounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub lowest: f64,
    pub median: f64,
    pub highest: f64,
}

impl Spread {
    /// `None` unless there are figures, and all are finite.
    pub fn of(figures: &[f64]) -> Option<Self> {
        let mut sorted = figures.to_vec();
        sorted.sort_by(f64::total_cmp);
        let (&lowest, &highest) = sorted.first().zip(sorted.last())?;
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        (lowest.is_finite() && highest.is_finite()).then_some(Self { lowest, median, highest })
    }

    pub fn with_unit(self, unit: &str) -> String {
        let Self { lowest, median, highest } = self;
        let range =
            if lowest < highest { format!(" ({} to {})", round(lowest), round(highest)) } else { String::new() };
        format!("{} {unit}{range}", round(median))
    }
}

/// To three digits, or to a whole number with its thousands marked.
fn round(figure: f64) -> String {
    match figure {
        ..10.0 => format!("{figure:.2}"),
        10.0..100.0 => format!("{figure:.1}"),
        _ => {
            let mut digits = format!("{figure:.0}");
            (1..digits.len()).rev().skip(2).step_by(3).for_each(|place| digits.insert(place, ','));
            digits
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// Our figure is at least this many times the peer's.
    TimesAtLeast(f64),
    TimesAtMost(f64),
    /// Our own figure, whatever the peer's.
    Under(f64),
}

#[derive(Clone, Debug)]
pub struct Side {
    pub name: &'static str,
    /// One for each round, or none if the side is missing.
    pub figures: Vec<f64>,
}

#[derive(Clone, Debug)]
pub struct Row {
    pub work: String,
    pub unit: &'static str,
    /// Ours, and then the peer's if there is one.
    pub sides: Vec<Side>,
    target: Option<Target>,
}

impl Row {
    pub fn new(work: impl Into<String>, unit: &'static str, ours: Vec<f64>) -> Self {
        Self { work: work.into(), unit, sides: vec![Side { name: "Freshbound", figures: ours }], target: None }
    }

    pub fn beside(mut self, name: &'static str, figures: Vec<f64>) -> Self {
        self.sides.push(Side { name, figures });
        self
    }

    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    pub fn is_complete(&self) -> bool {
        self.sides.iter().all(|side| Spread::of(&side.figures).is_some())
    }

    /// `None` without a target, or without the figures to judge it by.
    pub fn is_met(&self) -> Option<bool> {
        Some(match self.target? {
            Target::TimesAtLeast(times) => self.ratio()?.median >= times,
            Target::TimesAtMost(times) => self.ratio()?.median <= times,
            Target::Under(limit) => Spread::of(&self.sides[0].figures)?.median < limit,
        })
    }

    /// Where the target lies, in the row's unit.
    pub fn mark(&self) -> Option<f64> {
        match self.target? {
            Target::TimesAtLeast(times) | Target::TimesAtMost(times) => {
                Some(times * Spread::of(&self.sides.get(1)?.figures)?.median)
            }
            Target::Under(limit) => Some(limit),
        }
    }

    /// The ratio, the target, and whether that is met.
    pub fn verdict(&self) -> String {
        let ratio = self.ratio().map(|ratio| format!("{}; ", ratio.with_unit("times"))).unwrap_or_default();
        let target = match self.target {
            None => return format!("{ratio}no target"),
            Some(Target::TimesAtLeast(times)) => format!("at least {times} times"),
            Some(Target::TimesAtMost(times)) => format!("at most {times} times"),
            Some(Target::Under(limit)) => format!("under {limit} {}", self.unit),
        };
        let outcome = self.is_met().map_or("not judged", |is_met| if is_met { "met" } else { "MISSED" });
        format!("{ratio}target {target}: {outcome}")
    }

    /// Taken within each round, so that a change in the machine's speed weighs on both sides alike.
    fn ratio(&self) -> Option<Spread> {
        let [ours, peer] = &self.sides[..] else { return None };
        Spread::of(&ours.figures.iter().zip(&peer.figures).map(|(ours, peer)| ours / peer).collect::<Vec<_>>())
    }
}

impl Side {
    pub fn summary(&self, unit: &str) -> String {
        Spread::of(&self.figures).map_or_else(|| "missing".to_owned(), |spread| spread.with_unit(unit))
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.work)?;
        for side in &self.sides {
            writeln!(f, "  {:<16}{}", side.name, side.summary(self.unit))?;
        }
        writeln!(f, "  {}", self.verdict())
    }
}

#[cfg(test)]
mod tests {
    use super::{Row, Spread, Target, round};

    #[test]
    fn a_ratio_is_the_median_of_the_rounds_own_ratios() {
        let row = Row::new("work", "ns", vec![10.0, 40.0, 90.0]).beside("peer", vec![5.0, 40.0, 30.0]);
        let verdict = |target| row.clone().target(target).verdict();
        assert_eq!(verdict(Target::TimesAtLeast(2.0)), "2.00 times (1.00 to 3.00); target at least 2 times: met");
        assert!(verdict(Target::TimesAtLeast(2.1)).ends_with("MISSED"));
        assert!(verdict(Target::TimesAtMost(1.9)).ends_with("MISSED"));
        assert!(verdict(Target::TimesAtMost(2.0)).ends_with(": met"));
        assert!(verdict(Target::Under(40.0)).ends_with("under 40 ns: MISSED"));
    }

    #[test]
    fn a_missing_peer_is_named_and_meets_no_ratio() {
        let row = Row::new("work", "ms", vec![1.0]).beside("etcd", Vec::new());
        assert!(!row.is_complete());
        assert!(row.to_string().contains("etcd            missing"));
        assert_eq!(row.clone().target(Target::TimesAtMost(5.0)).is_met(), None);
        assert_eq!(row.target(Target::Under(2.0)).is_met(), Some(true));
    }

    #[test]
    fn figures_are_summed_up_and_rounded() {
        assert_eq!(Spread::of(&[4.0, 1.0, 2.0, 9.0]), Some(Spread { lowest: 1.0, median: 3.0, highest: 9.0 }));
        assert_eq!(Spread::of(&[1.0, f64::NAN]), None);
        assert_eq!([0.126, 12.34, 123.4, 1234.0, 1234567.8].map(round), ["0.13", "12.3", "123", "1,234", "1,234,568"]);
    }
}
