//! Synopses and skipped blocks are not run, so their flags are looked up instead.

use std::collections::BTreeSet;
use std::process::Command;

use crate::{pages, sandbox};

fn flags(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_lowercase() && c != '-');
    words.filter(|word| word.strip_prefix("--").is_some_and(|name| name.starts_with(char::is_alphabetic)))
}

#[test]
#[ignore = "needs a built freshbound: see CONTRIBUTING.md"]
fn guides_name_only_flags_that_exist() {
    let completions = Command::new(sandbox::freshbound()).args(["completions", "bash"]).output().unwrap();
    let completions = String::from_utf8(completions.stdout).unwrap();
    let known: BTreeSet<&str> = flags(&completions).collect();
    let mut unknown = Vec::new();
    for (page, text) in pages::all() {
        let mut is_command = false;
        for line in text.lines() {
            is_command = line.starts_with("freshbound ") || (is_command && line.starts_with(' '));
            let named = flags(line).filter(|flag| is_command && !known.contains(flag));
            unknown.extend(named.map(|flag| format!("{page}: {flag}")));
        }
    }
    assert!(unknown.is_empty(), "{unknown:#?}");
}
