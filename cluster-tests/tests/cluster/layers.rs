//! In each crate, a module imports only from those that come after it here.

use std::fs;
use std::path::{Path, PathBuf};

const NODE: &str = "cli server inspect objects loader transaction query postgres cache source access feed tier \
                    consensus store rows disk memory metrics settings text faults halt logs blocking";

const CLIENT: &str = "blocking internal relay sql objects cache transaction index spaces query read watch write client \
                      recording space driver near link wire socket tls table listing flights key_name clock error \
                      example";

const PROTOCOL: &str = "simulation message cache query object frame dependency resp proof data codec limits eviction \
                        feed pattern order refusal dense planted time range id";

#[test]
fn imports_run_one_way() {
    for (folder, layers) in [("node", NODE), ("client", CLIENT), ("client/protocol", PROTOCOL)] {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("src");
        let (layers, files) = (Vec::from_iter(layers.split(' ')), sources(&root));
        assert!(files.len() >= layers.len(), "{} lacks modules", root.display());
        for file in files {
            let module = Path::new(file.strip_prefix(&root).unwrap().iter().next().unwrap()).file_stem().unwrap();
            if module == "lib" || module == "main" {
                continue;
            }
            let rank = layers.iter().position(|layer| module == *layer).expect("each module is listed");
            let text = fs::read_to_string(&file).unwrap();
            // The crate's re-exports could come from any layer, so only the first may use them.
            let upward = imports(&text).find(|name| rank > 0 && !layers[rank..].contains(name));
            assert_eq!(upward, None, "{} imports from above itself", file.display());
        }
    }
}

/// What code other than tests names at the root of its crate.
fn imports(text: &str) -> impl Iterator<Item = &str> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    lines.flat_map(|line| line.split("crate::").skip(1)).flat_map(|path| {
        let reach = if path.starts_with('{') { usize::MAX } else { 1 };
        path.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|name| !name.is_empty()).take(reach)
    })
}

/// The files at or under `path`, but for those of tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        _ if path.file_stem().is_some_and(|name| name == "tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().is_some_and(|it| it == "rs").then(|| path.to_owned()).into_iter().collect(),
    }
}
