//! Stands in for a platform. Each host gets a loopback address and each path a place in a temporary folder. All else
//! stays as the file has it.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Result;
use cluster_tests::{Authority, Cli, PATIENCE, Running, Subnet, eventually, http};
use freshbound_client::{Client, ClientBuilder, Error, Refusal};
use freshbound_protocol::message::Role;
use futures_util::future::join_all;
use tempfile::TempDir;

use super::Variables;

pub const TOKEN: &str = "the-token-of-this-deployment";

/// What a platform would run on one machine, or in one container.
#[derive(Clone, Default)]
pub struct Workload {
    pub host: String,
    pub arguments: Vec<String>,
    pub variables: Variables,
    /// Each path that the platform or its operator fills, and with what.
    pub files: Vec<(String, Content)>,
    /// The one folder that outlasts a restart.
    pub volume: String,
    /// Where clients are sent.
    pub port: u16,
}

#[derive(Clone)]
pub enum Content {
    Text(String),
    Authority,
    Certificate,
    Key,
}

pub struct Site {
    // Fields are dropped in order: the processes end before their addresses and their folder are given up.
    running: Vec<Running>,
    workloads: Vec<Workload>,
    authority: Authority,
    subnet: Subnet,
    folder: TempDir,
}

impl Site {
    /// Starts them all, and waits until each is a voter.
    pub async fn start(workloads: Vec<Workload>) -> Self {
        let (subnet, folder) = (Subnet::claim().unwrap(), TempDir::new().unwrap());
        let authority = Authority::new((0..workloads.len()).map(|node| subnet.node(node).ip())).unwrap();
        let mut site = Self { running: Vec::new(), workloads, authority, subnet, folder };
        site.start_all().await;
        site
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.workloads.len()
    }

    /// The program, as it would be run beside a node.
    pub fn command(&self, node: usize, arguments: &[String]) -> Cli {
        let cli = Cli::new(arguments.iter().map(|argument| self.map(node, argument)));
        self.workloads[node].variables.iter().fold(cli, |cli, (name, value)| match name.starts_with("FRESHBOUND_") {
            true => cli.env(name, self.map(node, value)),
            false => cli,
        })
    }

    /// The status with which a node answers a probe, which has neither a token nor TLS.
    pub async fn probe(&self, node: usize, port: u16, path: &str) -> Result<u16> {
        Ok(http::get(self.address(node, port).parse()?, path).await?.status)
    }

    pub async fn client(&self, node: usize) -> Result<Client, Error> {
        self.builder(node).token(TOKEN).connect([self.address(node, self.workloads[node].port)]).await
    }

    /// The value of a setting on the first node, and its source.
    pub async fn setting(&self, name: &str) -> [String; 2] {
        let settings = self.client(0).await.unwrap().settings().await.unwrap();
        settings.into_iter().find(|setting| setting.name == name).map(|it| [it.value, it.source]).unwrap()
    }

    /// What every deployment must do: need the token, stop in good form, and keep its data in its volume alone.
    pub async fn check_token_and_restart(&mut self) {
        let refused = self.builder(0).connect([self.address(0, self.workloads[0].port)]).await;
        assert!(matches!(refused, Err(Error::Refused(Refusal::Unauthenticated(_)))), "{refused:?}");
        self.client(0).await.unwrap().space("default").put("key", "kept").await.unwrap();
        self.stop_all_but(0).await;

        for node in self.nodes() {
            let (volume, aside) = (self.path(node, &self.workloads[node].volume), self.folder.path().join("aside"));
            fs::rename(&volume, &aside).and_then(|()| fs::remove_dir_all(self.path(node, "/"))).unwrap();
            fs::create_dir_all(&volume).and_then(|()| fs::rename(&aside, &volume)).unwrap();
        }
        self.start_all().await;
        for node in self.nodes() {
            let space = self.client(node).await.unwrap().space("default");
            assert_eq!(space.get("key").strong().await.unwrap().text(), Some("kept"));
        }
    }

    /// Sends SIGTERM to all but the first `kept`, as each platform does.
    pub async fn stop_all_but(&mut self, kept: usize) {
        let mut stopping = self.running.split_off(kept);
        stopping.iter_mut().for_each(Running::terminate);
        for output in join_all(stopping.into_iter().map(Running::finish)).await {
            assert!(!output.success().stderr.contains("ignoring"), "a variable is no setting");
        }
    }

    async fn start_all(&mut self) {
        for (node, workload) in self.workloads.iter().enumerate() {
            fs::create_dir_all(self.path(node, &workload.volume)).unwrap();
            for (path, content) in &workload.files {
                let Authority { ca, certificate, key } = &self.authority;
                let text = match content {
                    Content::Text(text) => text,
                    Content::Authority => ca,
                    Content::Certificate => certificate,
                    Content::Key => key,
                };
                let path = self.path(node, path);
                fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, text)).unwrap();
            }
            self.running.push(self.command(node, &workload.arguments).spawn());
        }
        for node in self.nodes() {
            eventually("all are voters of one cluster", async || {
                let members = self.client(node).await?.members().await?;
                let voters = members.iter().filter(|member| matches!(member.role, Role::Leader | Role::Follower));
                Ok(voters.count() == self.workloads.len())
            })
            .await;
        }
    }

    fn builder(&self, node: usize) -> ClientBuilder {
        let has_tls = self.workloads[node].files.iter().any(|(_, content)| matches!(content, Content::Key));
        let builder = Client::builder().discovery(false).timeout(PATIENCE / 4);
        if has_tls { builder.tls(self.authority.client()) } else { builder }
    }

    /// An argument or a variable's value, with its paths and its addresses replaced.
    fn map(&self, node: usize, word: &str) -> String {
        if let Some((flag, value)) = word.split_once('=') {
            return format!("{flag}={}", self.map(node, value));
        }
        if word.starts_with('/') {
            return self.path(node, word).display().to_string();
        }
        let map = |part: &str| match part.rsplit_once(':') {
            Some((host, port)) => SocketAddr::new(self.resolve(node, host), port.parse().unwrap()).to_string(),
            None => part.to_owned(),
        };
        word.split(',').map(map).collect::<Vec<_>>().join(",")
    }

    /// A name that the platform would not know fails the scenario, so nothing but loopback is ever bound or called.
    fn resolve(&self, node: usize, host: &str) -> IpAddr {
        let own = ["0.0.0.0", "127.0.0.1"].contains(&host).then_some(node);
        let named = own.or_else(|| self.workloads.iter().position(|workload| workload.host == host));
        self.subnet.node(named.unwrap_or_else(|| panic!("no node is called {host}"))).ip()
    }

    fn address(&self, node: usize, port: u16) -> String {
        SocketAddr::new(self.subnet.node(node).ip(), port).to_string()
    }

    fn path(&self, node: usize, path: &str) -> PathBuf {
        self.folder.path().join(node.to_string()).join(Path::new(path).strip_prefix("/").unwrap())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.running.iter().for_each(|node| eprintln!("--- a node's log\n{}", node.stderr()));
        }
    }
}

impl Workload {
    /// Mapped, a container's own loopback would look as reachable as all of its addresses.
    pub fn assert_listens_everywhere(&self) {
        let mut listeners = self.arguments.iter().filter(|argument| argument.contains("listen"));
        assert!(listeners.all(|listener| listener.contains("=0.0.0.0:")), "{:?}", self.arguments);
    }
}
