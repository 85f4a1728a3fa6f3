//! The faults that happen inside a node's process, and the control port through which the harness orders them.

mod disk;
mod fills;
mod tier;

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};
use std::{env, thread};

use anyhow::{Context, Result};
use freshbound::faults::{self, Hooks};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

pub use self::disk::DiskFault;
pub use self::tier::TierFault;

const SETUP: &str = "CLUSTER_TESTS_HOOKS";

static CLOCK_OFFSET_MS: AtomicI64 = AtomicI64::new(0);

/// What a node's hooks start with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Setup {
    pub control: SocketAddr,
    pub simulates_disk: bool,
    pub clock_offset_ms: i64,
}

impl Setup {
    pub fn pass_to(self, command: &mut Command) {
        command.env(SETUP, serde_json::to_string(&self).expect("a setup is plain data"));
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    FailDisk(Option<DiskFault>),
    FailTier(Option<TierFault>),
    OffsetClock { milliseconds: i64 },
    HoldFills { key: Vec<u8> },
    SlowFills(Duration),
    ReleaseFills,
    Report,
}

/// The answer to every order.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub held_fills: usize,
}

impl Order {
    pub async fn send(&self, control: SocketAddr) -> Result<Report> {
        let mut stream = tokio::net::TcpStream::connect(control).await?;
        stream.write_all(format!("{}\n", serde_json::to_string(self)?).as_bytes()).await?;
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).await?;
        Ok(serde_json::from_slice(&answer)?)
    }
}

/// Installs the hooks, if the harness passed this process a [`Setup`].
pub(crate) fn install() -> Result<()> {
    let Ok(setup) = env::var(SETUP) else { return Ok(()) };
    let setup: Setup = serde_json::from_str(&setup)?;
    CLOCK_OFFSET_MS.store(setup.clock_offset_ms, Relaxed);
    faults::install(Hooks {
        disk: if setup.simulates_disk { disk::wrap } else { |_, file| file },
        wall_clock,
        after_store_read: fills::pass,
        delays_store_reads: fills::are_delayed,
    });
    faults::install_in_tier(tier::pass);
    let listener = TcpListener::bind(setup.control).context("the control port is taken")?;
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            // The harness may have stopped waiting.
            obey(&stream).ok();
        }
    });
    Ok(())
}

fn obey(mut stream: &TcpStream) -> Result<()> {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    match serde_json::from_str(&line)? {
        Order::FailDisk(fault) => disk::arm(fault),
        Order::FailTier(fault) => tier::set(fault),
        Order::OffsetClock { milliseconds } => CLOCK_OFFSET_MS.store(milliseconds, Relaxed),
        Order::HoldFills { key } => fills::hold(key),
        Order::SlowFills(delay) => fills::slow(delay),
        Order::ReleaseFills => fills::release(),
        Order::Report => {}
    }
    Ok(stream.write_all(&serde_json::to_vec(&Report { held_fills: fills::held() })?)?)
}

fn wall_clock() -> SystemTime {
    let offset = CLOCK_OFFSET_MS.load(Relaxed);
    let span = Duration::from_millis(offset.unsigned_abs());
    if offset < 0 { SystemTime::now() - span } else { SystemTime::now() + span }
}
