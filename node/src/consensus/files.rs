//! Opening the log and the store as a pair.

use std::path::Path;
use std::sync::Arc;

use freshbound_protocol::id::NodeId;

use super::format::EntryId;
use super::local::draw_id;
use super::log::{Identity, Log};
use super::machine::bookmark_of;
use crate::disk::{Directory, DiskError, Fault};
use crate::settings::Startup;
use crate::store::Store;

pub struct Files {
    pub(super) log: Log,
    pub store: Arc<Store>,
}

impl Files {
    /// Makes both for a new node. Refuses a pair with a gap between the store's checkpoint and the log's start.
    pub(crate) fn open(directory: &Directory, startup: Startup) -> Result<Self, DiskError> {
        let (log_path, store_path) = (directory.log(), directory.store());
        let missing = |path: &Path| Err(Fault::damaged("it is missing").at(path));
        let log = log_path.exists().then(|| Log::open(&log_path)).transpose()?;
        let purged = log.as_ref().and_then(Log::purged);
        if purged.is_some() && !store_path.exists() {
            return missing(&store_path);
        }
        let store = Arc::new(Store::open(&store_path, startup)?);
        let applied = bookmark_of(store.view().checkpoint())?.applied;
        if EntryId::next_index(applied) < EntryId::next_index(purged) {
            return Err(Fault::damaged("it is older than the start of the log").at(&store_path));
        }
        let log = match log {
            Some(log) => log,
            None if applied.is_some() => return missing(&log_path),
            None => {
                Log::create(&log_path, Identity { node: NodeId(draw_id()), ..Identity::default() })?;
                Log::open(&log_path)?
            }
        };
        Ok(Self { log, store })
    }
}
