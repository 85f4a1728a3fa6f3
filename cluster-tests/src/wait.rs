//! Waiting on a condition rather than for a time.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::{Instant, sleep, timeout_at};

/// How long a scenario waits for what should happen. It is generous, because only a failure takes this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Tries `attempt` until it succeeds. When `limit` is up, the error names `what` and the last attempt's cause.
pub async fn within<T>(limit: Duration, what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + limit;
    let (mut cause, mut pause) = (anyhow!("the first attempt never ended"), SHORTEST_PAUSE);
    while Instant::now() < deadline {
        match timeout_at(deadline, attempt()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => cause = error,
            Err(_) => break,
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
    Err(cause.context(format!("gave up after {limit:?} of waiting until {what}")))
}

/// Waits until `holds` returns `Ok(true)`, and panics if [`PATIENCE`] runs out first. An error counts as "not yet".
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> Result<bool>) {
    let attempt = async || if holds().await? { Ok(()) } else { Err(anyhow!("the condition is false")) };
    must(within(PATIENCE, what, attempt).await);
}

#[track_caller]
pub(crate) fn must<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| panic!("{error:#}"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use anyhow::{Result, bail};

    use super::within;

    #[tokio::test]
    async fn giving_up_names_the_condition_and_the_last_cause() {
        let attempt = async || -> Result<()> { bail!("it is cloudy") };
        let error = format!("{:#}", within(Duration::from_millis(20), "the sun shines", attempt).await.unwrap_err());
        assert!(error.ends_with("until the sun shines: it is cloudy"), "{error}");
    }
}
