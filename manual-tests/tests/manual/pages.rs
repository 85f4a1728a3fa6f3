//! The pages of the manual. The build script shares this file.

use std::fs;
use std::path::Path;

/// Pages, and folders of them.
pub const SOURCES: [&str; 3] = ["README.md", "CONTRIBUTING.md", "docs"];

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The path of each from the repository's root, and its text.
pub fn all() -> Vec<(String, String)> {
    let files = |source: &str| match fs::read_dir(repository().join(source)) {
        Ok(folder) => folder.map(|file| format!("{source}/{}", file.unwrap().file_name().display())).collect(),
        Err(_) => vec![source.to_owned()],
    };
    let mut pages: Vec<String> = SOURCES.into_iter().flat_map(files).filter(|file| file.ends_with(".md")).collect();
    pages.sort();
    let read = |page: &str| fs::read_to_string(repository().join(page)).unwrap();
    pages.iter().map(|page| (page.clone(), read(page))).collect()
}
