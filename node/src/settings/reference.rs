//! The table in `docs/settings.md`, which is made from the catalog.

use std::path::Path;
use std::{env, fs};

use super::catalog::{CATALOG, Definition, ONLY_AT_START};

const START: &str =
    "<!-- Made from node/src/settings/catalog.rs. Edit that, and its test says how to renew this. -->\n";
const END: &str = "<!-- The end of what is made. -->\n";
const RENEW: &str = "RENEW_DOCS";

fn row(definition: &Definition) -> String {
    let Definition { name, default, meaning, .. } = definition;
    let (first, rest) = meaning.split_at(1);
    let note = if ONLY_AT_START.contains(name) { " Read at start, so `config set` refuses it." } else { "" };
    format!("| `{name}` | `{default}` | {}{rest}.{note} |\n", first.to_uppercase())
}

#[test]
fn the_manual_has_each_setting_as_the_catalog_does() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/settings.md");
    let page = fs::read_to_string(&path).unwrap();
    let (before, after) = (page.split_once(START).unwrap().0, page.split_once(END).unwrap().1);
    let rows: String = CATALOG.iter().map(row).collect();
    let renewed = format!("{before}{START}\n| Setting | Default | Meaning |\n|---|---|---|\n{rows}\n{END}{after}");
    if env::var_os(RENEW).is_some() {
        fs::write(&path, &renewed).unwrap();
    }
    assert!(
        fs::read_to_string(&path).unwrap() == renewed,
        "docs/settings.md differs from the catalog. Renew it with\n\
         {RENEW}=1 cargo test --workspace --lib settings::reference"
    );
}
