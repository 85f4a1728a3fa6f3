//! What the nodes use after each round, and whether that has stopped rising.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::cluster::Node;

/// A peak may pass the earlier one by one part in this many, and by its resource's noise.
const PARTS: u64 = 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Resource {
    Memory,
    Files,
    Disk,
}

impl Resource {
    const ALL: [Self; 3] = [Self::Memory, Self::Files, Self::Disk];

    fn name(self) -> &'static str {
        match self {
            Self::Memory => "resident KiB",
            Self::Files => "open files",
            Self::Disk => "KiB on disk",
        }
    }

    /// How much two rounds differ by chance: a write buffer's checkpoint, or connections that are still closing.
    fn noise(self) -> u64 {
        match self {
            Self::Memory | Self::Disk => 2 << 10,
            Self::Files => 6,
        }
    }

    fn used_by(self, node: &Node) -> u64 {
        match self {
            Self::Memory => node.resident_memory() >> 10,
            Self::Files => node.open_files() as u64,
            Self::Disk => bytes_on_disk(node.data_dir()) >> 10,
        }
    }
}

/// A file that goes meanwhile counts as nothing.
fn bytes_on_disk(path: &Path) -> u64 {
    let own = fs::symlink_metadata(path).map_or(0, |metadata| metadata.blocks() * 512);
    own + fs::read_dir(path).into_iter().flatten().flatten().map(|entry| bytes_on_disk(&entry.path())).sum::<u64>()
}

/// By resource and node.
pub struct Usage(BTreeMap<(Resource, usize), u64>);

pub fn measure<'a>(nodes: impl Iterator<Item = &'a Node>) -> Usage {
    Usage(nodes.flat_map(|node| Resource::ALL.map(|used| ((used, node.index()), used.used_by(node)))).collect())
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for resource in Resource::ALL {
            let figures = self.0.iter().filter(|((used, _), _)| *used == resource);
            let figures: Vec<String> = figures.map(|(_, figure)| figure.to_string()).collect();
            write!(f, "  {}: {}", resource.name(), figures.join(" "))?;
        }
        Ok(())
    }
}

/// The usage after each round in which the same processes ran.
#[derive(Default)]
pub struct Levels(Vec<Usage>);

impl Levels {
    pub fn add(&mut self, usage: Usage) {
        self.0.push(usage);
    }

    pub fn can_be_judged(&self) -> bool {
        self.0.len() >= 2
    }

    /// Each use whose peak in the later half of the rounds is clearly above that in the earlier half.
    pub fn rises(&self) -> Vec<String> {
        let (earlier, later) = self.0.split_at(self.0.len().div_ceil(2));
        let rise = |&(resource, node): &(Resource, usize)| {
            let peak =
                |rounds: &[Usage]| rounds.iter().filter_map(|usage| usage.0.get(&(resource, node))).max().copied();
            let (before, after) = (peak(earlier)?, peak(later)?);
            (after > before + before / PARTS + resource.noise())
                .then(|| format!("node {node} went from {before} to {after} {}", resource.name()))
        };
        earlier.iter().take(1).flat_map(|usage| usage.0.keys()).filter_map(rise).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::{Levels, Resource, Usage};

    fn rises(files: &[u64]) -> Vec<String> {
        Levels(files.iter().map(|&files| Usage([((Resource::Files, 4), files)].into())).collect()).rises()
    }

    #[test]
    fn a_steady_climb_is_a_rise_and_noise_or_a_climb_that_ends_is_not() {
        assert_eq!(rises(&[40, 44, 48, 52, 56, 60, 64, 68]), ["node 4 went from 52 to 68 open files"]);
        assert!(rises(&[40, 47, 41, 40, 49, 42, 40, 45]).is_empty());
        assert!(rises(&[10, 30, 50, 60, 61, 60, 61, 61]).is_empty());
    }
}
