//! The one shell into which a page's commands are typed.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use freshbound_client::Client;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{ChildStdin, ChildStdout, Command};

use crate::Outcome;

/// The comment on a command that goes on, for which a reader would open another terminal.
const GOES_ON: &str = "until Ctrl-C";

/// What `dev`, `serve`, `watch` and Redis print once they are ready.
const READY: [&str; 4] = ["Freshbound is serving", "listening on", "watching", "Ready to accept connections"];

/// The sandbox shares the machine's files, so a block that would install something must be marked to be skipped.
const PREAMBLE: &str = "set -o pipefail; sudo() { false; }; cargo() { false; }";

const DEV_NODES: [&str; 4] = ["127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7402", "127.0.0.1:7403"];

pub struct Terminal {
    keyboard: ChildStdin,
    answers: Lines<BufReader<ChildStdout>>,
    commands: usize,
    place: &'static str,
    /// One for each node, unless the page starts its own.
    probes: Vec<Client>,
}

impl Terminal {
    pub fn open() -> Outcome<Self> {
        let mut shell = Command::new("bash");
        shell.args(["-c", &format!("{PREAMBLE}; while read -r line; do eval \"$line\"; done")]);
        let shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(shell.stdout.unwrap()).lines();
        Ok(Self { keyboard: shell.stdin.unwrap(), answers, commands: 0, place: "the start", probes: Vec::new() })
    }

    /// Returns the `client` that Rust blocks take for granted.
    pub async fn start_cluster(&mut self) -> Outcome<Client> {
        self.run(&format!("freshbound dev --edges 1 # {GOES_ON}"), None).await?;
        for address in DEV_NODES {
            self.probes.push(Client::builder().discovery(false).connect([address]).await?);
        }
        Ok(Client::connect(DEV_NODES).await?)
    }

    /// A reader takes longer than the bound to get to the next step. A test waits for every node to catch up instead.
    pub async fn reach(&mut self, place: &'static str) -> Outcome {
        self.place = place;
        for probe in &self.probes {
            probe.space("default").get("any key").strong().await?;
        }
        Ok(())
    }

    /// Fails unless the command exits with 0, or is ready if it goes on, and prints the `expected` text if any.
    pub async fn run(&mut self, command: &str, expected: Option<&str>) -> Outcome {
        self.commands += 1;
        fs::write(self.file("sh"), command)?;
        let line = format!("source ./{} </dev/null &>{}", self.file("sh"), self.file("out"));
        if command.contains(GOES_ON) {
            return self.start(&line).await.map_err(|error| format!("{error}: {command}").into());
        }
        let code = self.ask(&format!("{line}; echo $?")).await?;
        // A terminal gets columns where a file gets tabs.
        let is_printed = |text: &str| text.split_whitespace().eq(self.last_output().split_whitespace());
        match expected {
            _ if code != "0" => Err(format!("exit code {code}: {command}").into()),
            Some(text) if !is_printed(text) => Err(format!("{command} must print\n{text}").into()),
            _ => Ok(()),
        }
    }

    pub fn place(&self) -> &str {
        self.place
    }

    pub fn last_output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.file("out")).unwrap_or_default()).into_owned()
    }

    async fn start(&mut self, line: &str) -> Outcome {
        let id = self.ask(&format!("{line} & echo $!")).await?;
        while self.ask(&format!("kill -0 {id}; echo $?")).await? == "0" {
            if READY.iter().any(|words| self.last_output().contains(words)) {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Err("it ended by itself".into())
    }

    async fn ask(&mut self, line: &str) -> Outcome<String> {
        self.keyboard.write_all(format!("{line}\n").as_bytes()).await?;
        Ok(self.answers.next_line().await?.ok_or("the shell has ended")?)
    }

    fn file(&self, extension: &str) -> String {
        format!(".command-{}.{extension}", self.commands)
    }
}
