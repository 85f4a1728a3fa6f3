//! What earlier releases stored and sent, and what later ones may send. `docs/formats.md` has the rules.
//!
//! Each release keeps a set of fixtures in `cluster-tests/fixtures/VERSION/`, which is never changed afterwards.

mod answers;
mod content;
mod later;
mod make;
mod session;
mod stored;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use cluster_tests::{Builder, Cluster, Node, Output};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

/// The wall clock of the nodes that make a set, in seconds since 1970. Those that open it are set by this too.
const MADE_AT: i64 = 1_767_225_600;

/// The files of one release.
struct Set(PathBuf);

impl Set {
    fn of_this_release() -> Self {
        Self(fixtures().join(env!("CARGO_PKG_VERSION")))
    }

    fn all() -> Vec<Self> {
        assert!(
            Self::of_this_release().0.is_dir(),
            "this release has no fixtures: docs/formats.md says how to make them"
        );
        fs::read_dir(fixtures()).unwrap().map(|entry| Self(entry.unwrap().path())).collect()
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.join(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.join(name), bytes).unwrap();
    }

    fn pack(&self, name: &str, directory: &Path) {
        let mut archive = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::best()));
        archive.mode(tar::HeaderMode::Deterministic);
        archive.sparse(false);
        archive.append_dir_all(".", directory).unwrap();
        self.write(&format!("{name}.tar.gz"), archive.into_inner().unwrap().finish().unwrap());
    }

    fn unpack(&self, name: &str, directory: &Path) {
        let file = File::open(self.0.join(format!("{name}.tar.gz"))).unwrap();
        tar::Archive::new(GzDecoder::new(file)).unpack(directory).unwrap();
    }
}

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

/// A cluster of one. Its edges are no homes, so nothing calls them at the addresses that a set was made with.
fn one_node() -> Builder {
    let builder = Cluster::builder().nodes(1).real_disks().token("the-token-of-the-nodes");
    builder.set("disk.free_space_ratio", "0").set("edge.reachable", "false")
}

/// Restarts a cluster's only member with its wall clock this many seconds past [`MADE_AT`].
async fn restart_at(node: &Node, seconds: i64) {
    node.kill();
    node.offset_clock(MADE_AT + seconds - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64).await;
    node.restart().await;
}

/// Runs a command whose arguments have no spaces in them.
async fn run(node: &Node, command: &str) -> Output {
    node.cli(["--timeout", "30s"]).args(command.split(' ')).run().await
}
