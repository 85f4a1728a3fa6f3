//! Making the folders above a block durable, in an origin that is a directory.
//!
//! object_store syncs only the folders that it made itself, and another upload may have just made them. Any node also
//! removes those that it leaves empty, so having synced one is not enough. But a folder that still has a block from
//! before its sync has never been empty since.

use std::io;
use std::path::Path;

use freshbound_protocol::object::{BlockId, ObjectLease};
use hashlink::LruCache;
use parking_lot::Mutex;

/// The folders of other leases are synced again.
const KNOWN_LEASES: usize = 256;

/// For each lease, a block that was in its folder when that was synced.
pub(super) struct Folders(Mutex<LruCache<ObjectLease, BlockId>>);

impl Default for Folders {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(KNOWN_LEASES)))
    }
}

impl Folders {
    /// To be called once the block has been written. It blocks.
    pub fn make_durable(&self, root: &Path, id: BlockId, sync: impl Fn(&Path) -> io::Result<()>) -> io::Result<()> {
        let witness = self.0.lock().get(&id.lease).copied();
        if witness.is_some_and(|witness| witness != id && root.join(witness.to_string()).exists()) {
            return Ok(());
        }
        sync(&root.join(id.cluster.to_string()))?;
        sync(root)?;
        self.0.lock().insert(id.lease, id);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::{fs, io};

    use freshbound_protocol::id::{ClusterId, Version};
    use freshbound_protocol::object::{BlockId, ObjectLease};

    use super::Folders;

    #[test]
    fn folders_are_synced_unless_they_have_provably_lasted_since_a_sync() {
        let (root, folders) = (tempfile::tempdir().unwrap(), Folders::default());
        let syncs_for = |nonce, serial, succeeds: bool| {
            let id = BlockId { cluster: ClusterId(1), lease: ObjectLease { since: Version(1), nonce }, serial };
            let (path, syncs) = (root.path().join(id.to_string()), Cell::new(0));
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, "block")).unwrap();
            let made = folders.make_durable(root.path(), id, |_| {
                syncs.update(|count| count + 1);
                if succeeds { Ok(()) } else { Err(io::ErrorKind::Other.into()) }
            });
            assert_eq!(made.is_ok(), succeeds);
            syncs.get()
        };
        let empty_the_origin = || fs::remove_dir_all(root.path()).unwrap();
        assert_eq!(syncs_for(1, 1, false), 1);
        assert_eq!([syncs_for(1, 2, true), syncs_for(1, 3, true), syncs_for(2, 1, true)], [2, 0, 2]);
        empty_the_origin();
        assert_eq!([syncs_for(1, 4, true), syncs_for(2, 1, true), syncs_for(1, 5, true)], [2, 2, 0]);
    }
}
