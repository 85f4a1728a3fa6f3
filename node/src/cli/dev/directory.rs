//! The directory of a `dev` cluster.

use std::path::Path;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::cli::Failure;

const SHAPE_FILE: &str = "dev.json";

/// The members' addresses are part of their data, so with another shape they would wait for peers that never come.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Shape {
    pub nodes: u16,
    pub base_port: u16,
}

/// Makes the directory, or checks that the cluster in it has this shape.
pub(super) fn prepare(dir: &Path, shape: Shape) -> Result<(), Failure> {
    let path = dir.join(SHAPE_FILE);
    let kept: Shape = match fs::read(&path) {
        Ok(json) => serde_json::from_slice(&json).map_err(|error| Failure::in_file(&path, error))?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return create(dir, shape).map_err(|error| Failure::in_file(dir, error));
        }
        Err(error) => return Err(Failure::in_file(dir, error)),
    };
    if kept == shape {
        return Ok(());
    }
    let Shape { nodes, base_port } = kept;
    let cause =
        format!("its cluster was made with --nodes {nodes} --base-port {base_port}. Use those, or another --dir");
    Err(Failure::in_file(dir, cause))
}

fn create(dir: &Path, shape: Shape) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    // In a directory that holds something else too, this would hide the user's own files from Git.
    if fs::read_dir(dir)?.next().is_none() {
        fs::write(dir.join(".gitignore"), "*\n")?;
    }
    fs::write(dir.join(SHAPE_FILE), serde_json::to_vec(&shape)?)
}
