//! The faults of a run.
//!
//! They come in four lanes that run side by side, each with one fault at a time. After a fault in the lane of the
//! nodes, the cluster must recover by itself before the next begins. So it is never asked to survive the loss of a
//! majority's disks, and it has a quorum for most of the time.

mod database;
mod edges;
mod links;
mod nodes;
mod schedule;
mod stage;

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tokio::time::sleep;

pub use self::schedule::{Episode, Schedule};
pub use self::stage::{Stage, VOTERS};
use crate::hooks::DiskFault;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    Kill,
    KillAll,
    Terminate,
    Pause,
    IsolateLeader,
    Partition,
    OneWay,
    Delay,
    CutConnections,
    Wipe,
    ReplaceMember,
    TransferLeader,
    FailedWrite,
    FailedSync,
    FullDisk,
    TornWrite,
    PauseClients,
    PartitionClient,
    DelayClient,
    CutClientConnections,
    StalledSubscriber,
    ClockJump,
    SlowFills,
    KillEdge,
    PauseEdge,
    CutEdge,
    WipeEdge,
    DeleteCacheFiles,
    FailCacheDisk,
    CutStream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// What may cost the cluster a member or its leader.
    Nodes,
    Clients,
    /// What a node should take in its stride.
    Hooks,
    Edges,
}

impl Lane {
    pub const ALL: [Lane; 4] = [Lane::Nodes, Lane::Clients, Lane::Hooks, Lane::Edges];
}

impl Fault {
    pub fn lane(self) -> Lane {
        match self {
            Fault::ClockJump | Fault::SlowFills | Fault::CutStream => Lane::Hooks,
            Fault::PauseClients
            | Fault::PartitionClient
            | Fault::DelayClient
            | Fault::CutClientConnections
            | Fault::StalledSubscriber => Lane::Clients,
            Fault::KillEdge
            | Fault::PauseEdge
            | Fault::CutEdge
            | Fault::WipeEdge
            | Fault::DeleteCacheFiles
            | Fault::FailCacheDisk => Lane::Edges,
            _ => Lane::Nodes,
        }
    }

    pub fn may_end_a_process(self) -> bool {
        let of_disks = [Self::FailedWrite, Self::FailedSync, Self::FullDisk, Self::TornWrite];
        let of_edges = [Self::KillEdge, Self::WipeEdge, Self::DeleteCacheFiles];
        let of_members = [Self::Kill, Self::KillAll, Self::Terminate, Self::Wipe, Self::ReplaceMember];
        of_disks.contains(&self) || of_edges.contains(&self) || of_members.contains(&self)
    }

    /// Strikes, holds and lifts the fault.
    async fn inflict(self, stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
        match self {
            Fault::Kill => nodes::kill(stage, episode).await,
            Fault::KillAll => nodes::kill_all(stage, episode).await,
            Fault::Terminate => nodes::terminate(stage, episode).await,
            Fault::Pause => nodes::pause(stage, episode).await,
            Fault::IsolateLeader => links::isolate_leader(stage, episode).await,
            Fault::Partition => links::partition(stage, episode).await,
            Fault::OneWay => links::one_way(stage, episode).await,
            Fault::Delay => links::delay(stage, episode).await,
            Fault::CutConnections => links::cut_connections(stage, episode).await,
            Fault::Wipe => nodes::wipe(stage, episode).await,
            Fault::ReplaceMember => nodes::replace_member(stage, episode).await,
            Fault::TransferLeader => nodes::transfer_leader(stage, episode).await,
            Fault::FailedWrite => nodes::fail_disk(stage, episode, DiskFault::FailedWrite).await,
            Fault::FailedSync => nodes::fail_disk(stage, episode, DiskFault::FailedSync).await,
            Fault::FullDisk => nodes::fail_disk(stage, episode, DiskFault::Full).await,
            Fault::TornWrite => nodes::fail_disk(stage, episode, DiskFault::TornWrite).await,
            Fault::PauseClients => links::pause_clients(stage, episode).await,
            Fault::PartitionClient => links::partition_client(stage, episode).await,
            Fault::DelayClient => links::delay_client(stage, episode).await,
            Fault::CutClientConnections => links::cut_client_connections(stage, episode).await,
            Fault::StalledSubscriber => links::stall_subscriber(stage, episode).await,
            Fault::ClockJump => nodes::jump_clocks(stage, episode).await,
            Fault::SlowFills => nodes::slow_fills(stage, episode).await,
            Fault::CutStream => database::cut_stream(stage, episode).await,
            Fault::KillEdge => edges::kill(stage, episode).await,
            Fault::PauseEdge => edges::pause(stage, episode).await,
            Fault::CutEdge => edges::cut(stage, episode).await,
            Fault::WipeEdge => edges::wipe(stage, episode).await,
            Fault::DeleteCacheFiles => edges::delete_cache_files(stage, episode).await,
            Fault::FailCacheDisk => edges::fail_cache_disk(stage, episode).await,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no fault is hidden").get_name())
    }
}

/// A fault as it happened.
#[derive(Clone, Debug)]
pub struct Struck {
    pub fault: Fault,
    /// Whom it hit, and how.
    pub detail: String,
    pub held: Range<Duration>,
    /// When every member served again, or after a fault of an edge, every edge.
    pub recovered: Duration,
}

/// Plays one lane until `end`, and adds each fault to `struck`. It stops if the cluster does not recover.
pub async fn play(stage: &Stage<'_>, schedule: Schedule, end: Duration, struck: &mut Vec<Struck>) -> Result<()> {
    let now = || stage.stopwatch.now();
    for mut episode in schedule {
        if now() + episode.calm >= end {
            break;
        }
        sleep(episode.calm).await;
        let (fault, start) = (episode.fault, now());
        // If another lane fails, this one is dropped here and the fault counts as never lifted.
        struck.push(Struck { fault, detail: String::new(), held: start..Duration::MAX, recovered: Duration::MAX });
        let mut result = fault.inflict(stage, &mut episode).await;
        let held = start..now();
        match fault.lane() {
            Lane::Nodes if result.is_ok() => result = stage.recover().await,
            Lane::Edges if result.is_ok() => result = stage.recover_edges().await,
            _ => {}
        }
        *struck.last_mut().expect("it was just added") =
            Struck { fault, detail: episode.detail, held, recovered: now() };
        result.with_context(|| format!("after the fault {fault} at {start:.1?}"))?;
    }
    sleep(end.saturating_sub(now())).await;
    Ok(())
}
