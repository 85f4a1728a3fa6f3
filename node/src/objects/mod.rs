//! A node's block service: all that moves the bytes of objects, on members and edges alike.
//!
//! Each node speaks to the origins by itself. Blocks are immutable, so reading and writing them needs no proof; which
//! blocks make up an object, and which may be deleted, is in the store (see `store::objects`).
//!
//! It has threads of its own, so that checksums, TLS and large copies delay no feed and no proof.

mod buffer;
mod collector;
mod folders;
mod host;
mod origin;
mod read;
mod rights;
mod s3;
mod serve;
mod staging;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::{Flights, Link, Wire, WireError};
use freshbound_protocol::data;
use freshbound_protocol::id::ClusterId;
use freshbound_protocol::message::{BlockFailure, Failure, LedgerAnswer, LedgerQuestion, ObjectStatus, Refusal};
use freshbound_protocol::object::ObjectLease;
use hashlink::LruCache;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::runtime::{self, Handle};
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::buffer::{Buffer, Meter, Share};
use self::collector::Collector;
use self::host::{Host, ThisNode};
use self::origin::{Origin, Origins};
use self::read::Loaded;
use self::staging::Staging;
use crate::access::Pass;
use crate::feed::Holder;
use crate::source::Source;
use crate::tier::Tier;

const MOST_THREADS: usize = 4;

/// The leases whose origins are remembered.
const KNOWN_LEASES: usize = 4096;

const LEDGER_TIMEOUT: Duration = Duration::from_secs(5);

const SERVING_TIERS: [data::Tier; 4] = [data::Tier::Memory, data::Tier::Disk, data::Tier::Peer, data::Tier::Origin];

pub struct Objects {
    host: Box<dyn Host>,
    runtime: Handle,
    tier: Arc<Tier>,
    origins: Origins,
    origins_of_leases: Mutex<LruCache<ObjectLease, Arc<str>>>,
    buffer: Buffer,
    flights: Flights<Bytes, Loaded>,
    staging: Staging,
    has_staged: Notify,
    prefetches: Meter,
    uploads: Meter,
    bytes_from_staging: Meter,
    being_staged: Meter,
    written_bytes: Meter,
    bytes_for_disk: Meter,
    bytes_for_peers: Meter,
    /// The reads of blocks that each tier has served.
    served: [(data::Tier, Counter); 4],
    /// What is going wrong in the background, and why.
    troubles: Mutex<BTreeMap<&'static str, String>>,
}

/// What the service needs before the node starts: its threads, and the blocks that were staged before.
pub struct Prepared {
    runtime: Handle,
    staging: Staging,
}

impl Prepared {
    /// It blocks. The threads last as long as the process.
    pub fn new(staging_dir: PathBuf) -> io::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(MOST_THREADS);
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = Box::leak(Box::new(builder.worker_threads(threads).thread_name("blocks").enable_all().build()?));
        Ok(Self { runtime: runtime.handle().clone(), staging: Staging::open(staging_dir) })
    }
}

impl Objects {
    pub fn start(prepared: Prepared, source: Source, holder: Arc<Holder>) -> Arc<Self> {
        let this = Self::new(
            prepared,
            Box::new(ThisNode { source: source.clone(), holder: holder.clone() }),
            holder.tier.clone(),
        );
        this.runtime.spawn(this.clone().upload_staged());
        if let Source::Member(replica) = source {
            this.runtime.spawn(Collector::new(this.clone(), replica, holder).run());
        }
        this
    }

    fn new(Prepared { runtime, staging }: Prepared, host: Box<dyn Host>, tier: Arc<Tier>) -> Arc<Self> {
        Arc::new(Self {
            host,
            runtime,
            tier,
            origins: Origins::default(),
            origins_of_leases: Mutex::new(LruCache::new(KNOWN_LEASES)),
            buffer: Buffer::default(),
            flights: Flights::default(),
            staging,
            has_staged: Notify::new(),
            prefetches: Meter::default(),
            uploads: Meter::default(),
            bytes_from_staging: Meter::default(),
            being_staged: Meter::default(),
            written_bytes: Meter::default(),
            bytes_for_disk: Meter::default(),
            bytes_for_peers: Meter::default(),
            served: SERVING_TIERS.map(|tier| (tier, Counter::default())),
            troubles: Mutex::default(),
        })
    }

    /// Takes over a connection for blocks whose handshake has been sent. `place` is dropped when it ends.
    pub fn serve(
        self: &Arc<Self>,
        mut wire: Wire,
        pass: Pass,
        stopping: CancellationToken,
        place: impl Send + 'static,
    ) {
        let this = self.clone();
        self.runtime.spawn(async move {
            let Ok(()) = wire.move_here() else { return };
            let Err(cause) = tokio::select! {
                biased;
                denial = pass.lapse() => Err(WireError::Denied(denial.to_string())),
                ended = this.serve_link(Link::new(wire), &pass, &stopping) => ended,
            };
            tracing::debug!(%cause, "closing a connection for blocks");
            drop(place);
        });
    }

    /// For an edge below this node.
    pub async fn consult(&self, question: LedgerQuestion) -> Result<LedgerAnswer, Failure> {
        self.host.ask(question).await
    }

    pub fn blocks_served(&self) -> impl Iterator<Item = (data::Tier, u64)> {
        self.served.iter().map(|(tier, reads)| (*tier, reads.get()))
    }

    pub fn status(&self) -> ObjectStatus {
        let counts = &self.origins.counts;
        ObjectStatus {
            buffer_bytes: self.buffer.used() as u64,
            origin_reads: counts.reads.load(Relaxed),
            origin_writes: counts.writes.load(Relaxed),
            origin_errors: counts.errors.load(Relaxed),
            ..self.staging.status()
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let troubles = self.troubles.lock();
        troubles.iter().map(|(what, why)| format!("{what}: {why}")).chain(self.staging.damage.clone()).collect()
    }

    /// Keeps a warning up for as long as the latest attempt at something has failed.
    fn note<T, E: Display>(&self, what: &'static str, outcome: &Result<T, E>) {
        let mut troubles = self.troubles.lock();
        match outcome {
            Ok(_) => drop(troubles.remove(what)),
            Err(why) if troubles.insert(what, why.to_string()).is_none() => tracing::warn!("{what}: {why}"),
            Err(_) => {}
        }
    }

    async fn room_for(&self, bytes: usize) -> Share {
        self.buffer.room_for(bytes, self.host.settings().objects.buffer_size).await
    }

    fn cluster(&self) -> Result<ClusterId, BlockFailure> {
        self.host
            .cluster()
            .ok_or_else(|| BlockFailure::Unavailable(format!("{} is in no cluster", self.host.address())))
    }

    async fn prepare(&self, origin: &str) -> Result<(), BlockFailure> {
        // On a node where it is not mounted, making it again would put new blocks on the wrong disk.
        if self.ask(LedgerQuestion::IsInUse(origin.to_owned())).await? == LedgerAnswer::IsInUse(false) {
            origin::found(origin).await?;
        }
        let nothing = ObjectLease { since: Default::default(), nonce: 0 };
        self.origin(origin).await?.list(self.cluster()?, nothing).await.map(drop)
    }

    async fn origin(&self, name: &str) -> Result<Arc<Origin>, BlockFailure> {
        self.origins.open(name, self.host.settings().objects.machine_credentials).await
    }

    /// A lease stands for the origin of its space, even after the space is dropped.
    async fn origin_of(&self, lease: ObjectLease) -> Result<Arc<Origin>, BlockFailure> {
        let known = self.origins_of_leases.lock().get(&lease).cloned();
        let name = match known {
            Some(name) => name,
            None => {
                let LedgerAnswer::Origin(Some(name)) = self.ask(LedgerQuestion::Origin(lease)).await? else {
                    return Err(Refusal::LeaseLapsed.into());
                };
                let name = Arc::<str>::from(name);
                self.origins_of_leases.lock().insert(lease, name.clone());
                name
            }
        };
        self.origin(&name).await
    }

    async fn ask(&self, question: LedgerQuestion) -> Result<LedgerAnswer, BlockFailure> {
        let answer = timeout(LEDGER_TIMEOUT, self.host.ask(question)).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| BlockFailure::Unavailable(format!("{} cannot reach a quorum", self.host.address())))
    }
}
