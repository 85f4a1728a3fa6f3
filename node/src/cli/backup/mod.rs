//! `backup` and `restore`: a whole cluster at one moment, to a file and back.

mod file;
mod restore;
mod save;

use std::path::Path;
use std::time::Duration;

use freshbound_protocol::message::BackupHeader;
use serde_json::{Value, json};

pub(super) use self::restore::Restore;
pub(super) use self::save::Backup;
use super::output::{counted, rough_size};

/// Unless `--timeout` is given. A step moves a megabyte or more, and may wait for a checkpoint or an election.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

/// For telling the cluster to free what it would also free in time.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

/// What a backup holds, as JSON and as text.
fn summary(header: &BackupHeader, path: &Path, bytes: u64) -> (Value, String) {
    let BackupHeader { cluster, time, spaces, keys, .. } = *header;
    let document = json!({
        "file": path.to_string_lossy(),
        "bytes": bytes,
        "spaces": spaces,
        "keys": keys,
        "cluster": cluster.to_string(),
        "log_time_ms": time.millis(),
    });
    (document, format!("{} in {} ({})", counted(keys, "key"), counted(spaces, "space"), rough_size(bytes)))
}
