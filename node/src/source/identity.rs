//! What an edge keeps from one run to the next.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use freshbound_protocol::codec;
use freshbound_protocol::id::{ClusterId, NodeId};
use serde::{Deserialize, Serialize};

use crate::consensus::draw_id;
use crate::disk::{self, Directory, DiskError, Fault, InFile};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub(super) id: NodeId,
    /// Its `--join`.
    pub(super) given: Vec<String>,
    pub(super) last_run: Option<LastRun>,
}

/// Lets an edge start while the upstream that it was given is down.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct LastRun {
    pub cluster: ClusterId,
    pub level: u32,
    pub members: Vec<String>,
    /// The cluster's. Without them the disk tier could start with less room than it has filled.
    pub settings: BTreeMap<String, String>,
}

impl Identity {
    /// Draws an id at the first start. With other upstreams than before, it forgets where the old ones led.
    pub(crate) fn open(directory: &Directory, given: Vec<String>) -> Result<Self, DiskError> {
        let path = directory.edge();
        let kept = read(&path).in_file(&path)?;
        let identity = match kept.clone() {
            Some(kept) if kept.given == given => kept,
            other => Self { id: other.map_or_else(|| NodeId(draw_id()), |kept| kept.id), given, last_run: None },
        };
        if kept.as_ref() != Some(&identity) {
            identity.write(&path).in_file(&path)?;
        }
        Ok(identity)
    }

    /// What `config set` had set when the edge last ran.
    pub fn settings(&self) -> BTreeMap<String, String> {
        self.last_run.as_ref().map(|last| last.settings.clone()).unwrap_or_default()
    }

    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        let unfinished = path.with_extension("new");
        let mut file = File::create(&unfinished)?;
        file.write_all(&disk::seal(codec::encode(self)))?;
        file.sync_all()?;
        disk::publish(&unfinished, path)
    }
}

fn read(path: &Path) -> Result<Option<Identity>, Fault> {
    match fs::read(path) {
        Ok(sealed) => Ok(Some(codec::decode(disk::unseal(&sealed)?)?)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::{ClusterId, Directory, Identity, LastRun, NodeId};

    fn last_run() -> Option<LastRun> {
        Some(LastRun {
            cluster: ClusterId(2),
            level: 3,
            members: vec!["m:1".to_owned()],
            settings: [("n".to_owned(), "v".to_owned())].into(),
        })
    }

    #[test]
    fn an_edge_keeps_its_id_and_forgets_its_last_run_if_it_is_given_other_upstreams() {
        let temporary = tempfile::tempdir().unwrap();
        let directory = Directory::claim(temporary.path()).unwrap();
        let open = |given: &str| Identity::open(&directory, vec![given.to_owned()]).unwrap();
        let first = Identity { last_run: last_run(), ..open("a:1") };
        first.write(&directory.edge()).unwrap();
        assert_eq!(open("a:1"), first);
        assert_eq!(open("b:1"), Identity { id: first.id, given: vec!["b:1".to_owned()], last_run: None });
    }

    #[test]
    fn the_format_is_pinned() {
        let temporary = tempfile::NamedTempFile::new().unwrap();
        Identity { id: NodeId(1), given: vec!["a:1".to_owned()], last_run: last_run() }
            .write(temporary.path())
            .unwrap();
        assert_eq!(
            crate::hex(&std::fs::read(temporary.path()).unwrap()),
            "010103613a3101020301036d3a3101016e01762a496168"
        );
    }
}
