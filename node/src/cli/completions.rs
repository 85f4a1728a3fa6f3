//! `completions`: a script that lets a shell complete commands and flags.

use clap_complete::Shell;
use serde_json::json;

use super::Failure;
use super::output::Output;

#[derive(clap::Args)]
pub(super) struct Completions {
    /// The shell that is to read the script
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut grammar: clap::Command, out: &mut Output) -> Result<(), Failure> {
        // The generator panics if a write fails, as one to a closed pipe does.
        let (name, mut script) = (grammar.get_name().to_owned(), Vec::new());
        clap_complete::generate(self.shell, &mut grammar, name, &mut script);
        let script = String::from_utf8_lossy(&script);
        out.result(&json!({ "shell": self.shell.to_string(), "script": script }), script.trim_end())
    }
}
