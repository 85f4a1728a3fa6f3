//! Faults between the cluster and PostgreSQL.

use anyhow::{Context, Result, ensure};
use tokio::time::Instant;

use super::{Episode, Stage};
use crate::chaos::database::SQL_SPACE;
use crate::wait::{PATIENCE, within};

/// The connection stays dead when the fault is lifted, so the leader has to notice that and take the slot over.
pub async fn cut_stream(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let relay = &stage.database.context("the run has no PostgreSQL")?.relay;
    relay.cut_streams();
    episode.hold().await;
    relay.heal();
    let healed = Instant::now();
    within(PATIENCE, "a heartbeat comes back", async || {
        let (elapsed, status) = (healed.elapsed(), stage.admin().await?.postgres_status(SQL_SPACE).await?);
        ensure!(status.stream_age.is_some_and(|age| age < elapsed), "{status:?}");
        Ok(())
    })
    .await?;
    // The caches get as long again to fill.
    episode.hold().await;
    Ok(())
}
