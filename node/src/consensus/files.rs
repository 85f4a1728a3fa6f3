//! Opening the log and the store as a pair.

use std::collections::BTreeMap;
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
        // The store comes first, as it has the cluster's settings.
        let store = store_path.exists().then(|| Store::open(&store_path, startup.clone())).transpose()?;
        let of_startup = || startup.resolve(&BTreeMap::new()).buffers;
        let buffers = store.as_ref().map_or_else(of_startup, |store| store.view().settings.buffers);
        let log = log_path.exists().then(|| Log::open(&log_path, buffers.log_cache)).transpose()?;
        let purged = log.as_ref().and_then(Log::purged);
        if purged.is_some() && store.is_none() {
            return missing(&store_path);
        }
        let store = Arc::new(store.map_or_else(|| Store::open(&store_path, startup), Ok)?);
        let applied = bookmark_of(store.view().checkpoint())?.applied;
        if EntryId::next_index(applied) < EntryId::next_index(purged) {
            return Err(Fault::damaged("it is older than the start of the log").at(&store_path));
        }
        let log = match log {
            Some(log) => log,
            None if applied.is_some() => return missing(&log_path),
            None => {
                Log::create(&log_path, Identity { node: NodeId(draw_id()), ..Identity::default() })?;
                Log::open(&log_path, buffers.log_cache)?
            }
        };
        Ok(Self { log, store })
    }
}
