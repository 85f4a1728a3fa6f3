//! What the nodes use, sampled over time.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use crate::chaos::arena::Arena;
use crate::cluster::Node;
use crate::process::Process;

const SAMPLE_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    Memory,
    Files,
    Disk,
}

impl Resource {
    pub const ALL: [Self; 3] = [Self::Memory, Self::Files, Self::Disk];

    pub fn name(self) -> &'static str {
        match self {
            Self::Memory => "resident KiB",
            Self::Files => "open files",
            Self::Disk => "KiB on disk",
        }
    }

    /// `None` while the node is down.
    fn used_by(self, node: &Node) -> Option<u64> {
        match self {
            Self::Memory => node.if_running(|process| process.memory("VmRSS")).map(|bytes| bytes >> 10),
            Self::Files => node.if_running(Process::open_files).map(|count| count as u64),
            Self::Disk => node.is_running().then(|| bytes_on_disk(node.data_dir()) >> 10),
        }
    }
}

/// A file that goes meanwhile counts as nothing.
fn bytes_on_disk(path: &Path) -> u64 {
    let own = fs::symlink_metadata(path).map_or(0, |metadata| metadata.blocks() * 512);
    own + fs::read_dir(path).into_iter().flatten().flatten().map(|entry| bytes_on_disk(&entry.path())).sum::<u64>()
}

/// Samples by resource and node. No list is empty.
#[derive(Default)]
pub struct Usage(pub BTreeMap<(Resource, usize), Vec<u64>>);

impl Usage {
    /// Samples the members and edges for as long as `work` takes.
    pub async fn during<T>(arena: &Arena, work: impl Future<Output = T>) -> (Self, T) {
        let mut usage = Self::default();
        let output = tokio::select! {
            output = work => output,
            never = usage.keep_sampling(arena) => match never {},
        };
        (usage, output)
    }

    async fn keep_sampling(&mut self, arena: &Arena) -> Infallible {
        loop {
            for (node, resource) in arena.nodes().flat_map(|node| Resource::ALL.map(|resource| (node, resource))) {
                if let Some(used) = resource.used_by(node) {
                    self.0.entry((resource, node.index())).or_default().push(used);
                }
            }
            tokio::time::sleep(SAMPLE_EVERY).await;
        }
    }
}

pub fn mean(samples: &[u64]) -> u64 {
    samples.iter().sum::<u64>().checked_div(samples.len() as u64).unwrap_or(0)
}

/// The least sample that `percent` in a hundred do not pass.
pub fn percentile(samples: &[u64], percent: usize) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted.get((sorted.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or(0)
}

/// A line for each resource.
impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for resource in Resource::ALL {
            write!(f, "  {}, mean/peak by node:", resource.name())?;
            for (_, samples) in self.0.iter().filter(|((used, _), _)| *used == resource) {
                write!(f, " {}/{}", mean(samples), percentile(samples, 100))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
