//! What the clients do. A workload is a plug-in: it has a space of its own, and says what its next write and its
//! next read are. Every client runs every workload.

mod compare_and_set;
mod counters;
mod records;
mod registers;
mod time_to_live;

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::session::Session;

pub const WORKLOADS: &[&dyn Workload] = &[
    &registers::Registers,
    &counters::Counters,
    &compare_and_set::CompareAndSet,
    &records::Records,
    &time_to_live::TimeToLive,
];

/// No workload gives a key longer than this to live, so the audit can wait for all of them to expire.
pub const LONGEST_TTL: Duration = Duration::from_millis(1200);

pub trait Workload: Sync {
    /// Also the name of its space.
    fn name(&self) -> &'static str;

    /// The default bound of its space.
    fn bound(&self) -> Duration;

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()>;

    /// By default, one key with any kind of demand.
    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let (key, read) = (session.key_to_read(), session.any_read());
            session.read(&key, read).await;
        })
    }
}

pub fn named(name: &str) -> Result<&'static dyn Workload, String> {
    WORKLOADS.iter().copied().find(|workload| workload.name() == name).ok_or_else(|| {
        let names: Vec<_> = WORKLOADS.iter().map(|workload| workload.name()).collect();
        format!("the workloads are {}", names.join(", "))
    })
}
