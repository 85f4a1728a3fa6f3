//! A module imports only from those that come after it here.

use std::fs;
use std::path::{Path, PathBuf};

const LAYERS: &str = "cli server inspect objects loader transaction query postgres cache source access feed tier \
                      consensus store rows disk memory metrics settings text faults halt logs blocking";

/// The files at or under `path`, but for those of tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        _ if path.file_stem().is_some_and(|name| name == "tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().is_some_and(|it| it == "rs").then(|| path.to_owned()).into_iter().collect(),
    }
}

#[test]
fn imports_run_one_way() {
    let (layers, root) = (Vec::from_iter(LAYERS.split(' ')), Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    for file in sources(&root) {
        let module = Path::new(file.strip_prefix(&root).unwrap().iter().next().unwrap()).file_stem().unwrap();
        if ["lib", "main", "layers"].iter().any(|name| module == *name) {
            continue;
        }
        let rank = layers.iter().position(|layer| module == *layer).expect("each module is listed");
        let text = fs::read_to_string(&file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for statement in code.lines().filter(|line| !line.trim_start().starts_with("//")) {
            for path in statement.split("crate::").skip(1) {
                let reach = if path.starts_with('{') { usize::MAX } else { 1 };
                let mut names = path.split(|it: char| !it.is_alphanumeric() && it != '_').take(reach);
                let upward = names.find(|name| layers[..rank].contains(name));
                assert_eq!(upward, None, "{} imports from above itself", file.display());
            }
        }
    }
}
