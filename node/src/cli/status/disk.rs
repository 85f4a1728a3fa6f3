//! The directories of each node's disk tier.

use freshbound_protocol::message::{DirectoryStatus, DiskStatus, NodeStatus};
use serde_json::{Value, json};

use crate::cli::output::{self, rough_size};

pub(super) fn document(disk: &DiskStatus) -> Value {
    let directory = |directory: &DirectoryStatus| {
        json!({
            "path": directory.path,
            "state": directory.state.to_string(),
            "trouble": directory.trouble,
            "entries": directory.entries,
            "bytes": directory.bytes,
            "capacity": directory.capacity,
            "queued_bytes": directory.queued_bytes,
            "index_bytes": directory.index_bytes,
            "evictions": directory.evictions,
            "damaged": directory.damaged,
            "outages": directory.outages,
        })
    };
    json!({
        "entries": disk.entries(),
        "bytes": disk.bytes(),
        "capacity": disk.capacity(),
        "hits": disk.hits,
        "misses": disk.misses,
        "dropped_fills": disk.dropped_fills,
        "directories": disk.directories.iter().map(directory).collect::<Value>(),
    })
}

/// `None` if no node has anything there, as on members that hold only store spaces.
pub(super) fn table<'a>(nodes: impl Iterator<Item = (&'a str, &'a NodeStatus)>) -> Option<String> {
    let mut rows = Vec::new();
    for (address, NodeStatus { disk, .. }) in nodes.filter(|(_, status)| status.disk.entries() > 0) {
        for DirectoryStatus { path, state, entries, bytes, capacity, .. } in &disk.directories {
            let size = format!("{} of {}", rough_size(*bytes), rough_size(*capacity));
            rows.push(vec![address.to_owned(), state.to_string(), entries.to_string(), size, path.clone()]);
        }
    }
    (!rows.is_empty()).then(|| output::table(&["ADDRESS", "DISK TIER", "ENTRIES", "SIZE", "DIRECTORY"], rows))
}
