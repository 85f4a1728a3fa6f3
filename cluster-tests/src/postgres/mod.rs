//! A private PostgreSQL on loopback, for tests, chaos and benchmarks.

mod relay;

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustix::process::{Signal, geteuid};
use tempfile::TempDir;
use tokio_postgres::NoTls;

pub use self::relay::Relay;
use crate::network::Subnet;
use crate::process::{Process, text_of};
use crate::wait::{PATIENCE, must, within};

/// Where Debian keeps a folder for each version.
const DEBIAN_VERSIONS: &str = "/usr/lib/postgresql";

/// PostgreSQL refuses to run as root. Debian's package makes this account.
const ACCOUNT: &str = "postgres";

const SUPERUSER: &str = "admin";

/// Dropping it ends the server and deletes its files.
pub struct Postgres {
    server: Mutex<Option<Process>>,
    subnet: Subnet,
    directory: TempDir,
}

impl Postgres {
    /// That of the superuser. It has characters that a URL has to encode.
    pub const PASSWORD: &str = "hunter2/@";

    /// Starts a server that is ready for a space, and asks for SCRAM. It does not sync, unless `settings` say so.
    pub async fn start(settings: &[&str]) -> Self {
        must(Self::try_start(settings).await)
    }

    pub async fn try_start(settings: &[&str]) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("freshbound-postgres-").tempdir()?;
        let this = Self { server: Mutex::default(), subnet: Subnet::claim()?, directory };
        if geteuid().is_root() {
            ensure!(Command::new("chown").arg(ACCOUNT).arg(this.directory.path()).status()?.success(), "chown failed");
        }
        let mut initdb = this.as_owner("initdb")?;
        initdb.args(["--no-sync", "--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--username", SUPERUSER]);
        initdb.arg("--pwfile").arg(this.write_private("password", Self::PASSWORD)?);
        let made = tokio::process::Command::from(initdb).output().await?;
        ensure!(made.status.success(), "initdb failed: {}", String::from_utf8_lossy(&made.stderr));
        let address = this.address();
        let own = format!("listen_addresses = '{}'\nport = {}", address.ip(), address.port());
        this.configure(&[&own, "unix_socket_directories = ''", "wal_level = logical", "fsync = off"])?;
        this.configure(settings)?;
        this.launch().await.map(|()| this)
    }

    /// One of PostgreSQL's programs: Debian's newest, or else the one on the path.
    pub fn program(name: &str) -> Result<PathBuf> {
        let mut versions: Vec<PathBuf> =
            fs::read_dir(DEBIAN_VERSIONS).into_iter().flatten().flatten().map(|it| it.path()).collect();
        versions.sort();
        let path = std::env::var_os("PATH").unwrap_or_default();
        let folders = versions.into_iter().rev().map(|version| version.join("bin")).chain(std::env::split_paths(&path));
        let mut programs = folders.map(|folder| folder.join(name));
        programs.find(|program| program.is_file()).with_context(|| format!("{name} is missing: install PostgreSQL"))
    }

    pub fn address(&self) -> SocketAddr {
        self.subnet.node(0)
    }

    /// The superuser's.
    pub fn url(&self) -> String {
        Self::url_at(self.address())
    }

    fn url_at(address: SocketAddr) -> String {
        let password = Self::PASSWORD.replace('/', "%2F").replace('@', "%40");
        format!("postgres://{SUPERUSER}:{password}@{address}/postgres")
    }

    /// A way to the server whose replication streams can be cut.
    pub fn relay(&self) -> Relay {
        must(Relay::start(self.subnet.proxy(0), self.address()))
    }

    /// A connection of the superuser's, as any other program would have.
    pub async fn connect(&self) -> tokio_postgres::Client {
        must(connect(&self.url()).await)
    }

    /// Runs statements on a connection of their own.
    pub async fn run(&self, script: &str) {
        must(self.connect().await.batch_execute(script).await.with_context(|| script.to_owned()));
    }

    /// The one `bigint` that a query gives.
    pub async fn number(&self, query: &str) -> i64 {
        must(self.connect().await.query_one(query, &[]).await.with_context(|| query.to_owned())).get(0)
    }

    /// Adds lines to the configuration, for the next start.
    pub fn configure(&self, lines: &[&str]) -> Result<()> {
        let mut file = fs::File::options().append(true).open(self.data().join("postgresql.conf"))?;
        Ok(writeln!(file, "{}", lines.join("\n"))?)
    }

    /// Writes a file that only the server can read. The name is relative to the folder that holds `data`.
    pub fn write_private(&self, name: &str, content: &str) -> Result<PathBuf> {
        let (path, owner) = (self.directory.path().join(name), fs::metadata(self.directory.path())?);
        fs::write(&path, content)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        chown(&path, Some(owner.uid()), Some(owner.gid()))?;
        Ok(path)
    }

    /// Shuts down in good order.
    pub async fn stop(&self) {
        must(self.end(Signal::INT).await);
    }

    /// Ends the server with no checkpoint, so that its next start is a recovery.
    pub async fn crash(&self) -> Result<()> {
        self.end(Signal::QUIT).await
    }

    /// Starts the server again, and waits until it serves.
    pub async fn launch(&self) -> Result<()> {
        let log = self.directory.path().join("log");
        *self.server.lock() = Some(Process::spawn(self.as_owner("postgres")?, &log, &log)?);
        let serves = within(PATIENCE, "PostgreSQL serves", async || {
            // A server that asks for TLS turns this connection away, and that is an answer too.
            let refusal = connect(&self.url()).await.err();
            refusal.filter(|error| !format!("{error:#}").contains("pg_hba.conf")).map_or(Ok(()), Err)
        });
        serves.await.with_context(|| text_of(&log))
    }

    async fn end(&self, signal: Signal) -> Result<()> {
        let mut server = self.server.lock().take().context("PostgreSQL is not running")?;
        server.signal(signal);
        within(PATIENCE, "PostgreSQL ends", async || server.exit_status().map(drop).context("it runs")).await
    }

    fn data(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    fn as_owner(&self, program: &str) -> Result<Command> {
        let mut command = Command::new("setpriv");
        if geteuid().is_root() {
            command.args(["--reuid", ACCOUNT, "--regid", ACCOUNT, "--clear-groups"]);
        }
        command.args(["--pdeathsig", "QUIT"]).arg(Self::program(program)?).arg("-D").arg(self.data());
        command.current_dir(Path::new("/"));
        Ok(command)
    }
}

impl Drop for Postgres {
    /// SIGKILL would leave its children and its shared memory behind.
    fn drop(&mut self) {
        if let Some(server) = self.server.get_mut() {
            server.end_with(Signal::QUIT);
        }
    }
}

pub async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
