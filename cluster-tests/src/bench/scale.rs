//! How large a run is, and how its sides take turns.

use std::time::Duration;

use anyhow::Result;

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub keys: usize,
    pub subscribers: usize,
    /// The values that go through a limit on memory.
    pub mixed_mib: u64,
    pub rounds: usize,
    /// How long one side works in one round.
    pub turn: Duration,
}

impl Scale {
    pub const FULL: Self =
        Self { keys: 100_000, subscribers: 1000, mixed_mib: 1280, rounds: 7, turn: Duration::from_secs(1) };
    pub const SMALL: Self =
        Self { keys: 1000, subscribers: 30, mixed_mib: 16, rounds: 2, turn: Duration::from_millis(150) };

    /// Each side's figure in each round, and none for a side that is missing. A first round warms up and is left out.
    /// Each round starts with another side, so that none always runs in the wake of the same one.
    pub async fn take_turns<S, T, const SIDES: usize>(
        self,
        mut sides: [Option<S>; SIDES],
        mut measure: impl AsyncFnMut(&mut S) -> Result<T>,
    ) -> Result<[Vec<T>; SIDES]> {
        let mut figures = std::array::from_fn(|_| Vec::new());
        for round in 0..=self.rounds {
            for index in (0..SIDES).map(|turn| (round + turn) % SIDES) {
                let Some(side) = &mut sides[index] else { continue };
                let figure = measure(side).await?;
                if round > 0 {
                    figures[index].push(figure);
                }
            }
        }
        Ok(figures)
    }
}
