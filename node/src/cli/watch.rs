//! `watch`.

use bytes::Bytes;
use freshbound_client::{ByteRange, ChangeCause, Event};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;

use super::output::{self, Output, escape};
use super::range::{Range, bytes};
use super::{Failure, Target};
use crate::rows;

#[derive(clap::Args)]
pub(super) struct Watch {
    /// Only this key
    #[arg(allow_negative_numbers = true, value_parser = bytes(), conflicts_with = "range")]
    key: Option<Bytes>,
    #[command(flatten)]
    range: Range,
    /// End after this many events
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Watch {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let range = self.key.map_or_else(|| self.range.resolve(), |key| Ok(ByteRange::only(key)))?;
        let mut events = target.open_space().await?.watch(range).await?.take(self.limit.unwrap_or(usize::MAX));
        // A script that waits for this line misses no later write.
        output::note(format!("watching space {}", target.space));
        while let Some(event) = events.try_next().await? {
            print(event, out)?;
            out.flush()?;
        }
        Ok(())
    }
}

fn print(event: Event, out: &mut Output) -> Result<(), Failure> {
    match event {
        Event::Changed { key, version, cause, .. } => {
            let event = match cause {
                ChangeCause::Deleted => "deleted",
                ChangeCause::Expired => "expired",
                ChangeCause::Evicted => "evicted",
                _ => "written",
            };
            let document = json!({ "event": event, "key": rows::json::from_bytes(&key), "version": version.0 });
            out.result(&document, format!("{event}\t{version}\t{}", escape(key)))
        }
        Event::Cleared { version, .. } => {
            out.result(&json!({ "event": "cleared", "version": version.0 }), format!("cleared\t{version}"))
        }
        _ => out.result(&json!({ "event": "gap" }), "gap"),
    }
}
