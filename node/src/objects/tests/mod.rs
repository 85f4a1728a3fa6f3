//! The block service, with a model of the ledger and an origin that fails on demand.

mod flaky;
mod reads;
mod s3;
mod staging;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_client::internal::Credentials;
use freshbound_protocol::cache::Cache;
use freshbound_protocol::data::Tier as From;
use freshbound_protocol::id::{ClusterId, Position, Version};
use freshbound_protocol::message::{Access, BlockFailure, BlockReply, Failure, Fate, LedgerAnswer, LedgerQuestion};
use freshbound_protocol::object::{Block, BlockId, ObjectLease};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;

use self::flaky::Flaky;
use super::host::Host;
use super::staging::Staging;
use super::{Objects, Prepared};
use crate::settings::Settings;
use crate::tier::Tier;

const CLUSTER: ClusterId = ClusterId(9);
const LEASE: ObjectLease = ObjectLease { since: Version(2), nonce: 7 };
const ORIGIN: &str = "/origin";

struct Model {
    settings: Mutex<Settings>,
    /// A block that is not here is pending. `None` is a node without a quorum.
    fates: Mutex<Option<HashMap<BlockId, Fate>>>,
}

impl Host for Arc<Model> {
    fn address(&self) -> &str {
        "127.0.0.1:1"
    }

    fn cluster(&self) -> Option<ClusterId> {
        Some(CLUSTER)
    }

    fn settings(&self) -> Settings {
        self.settings.lock().clone()
    }

    fn credentials(&self) -> Credentials {
        Credentials::default()
    }

    fn takes_calls(&self) -> bool {
        self.settings.lock().is_reachable
    }

    fn lists(&self, _: &str) -> bool {
        false
    }

    fn ask(&self, question: LedgerQuestion) -> BoxFuture<'_, Result<LedgerAnswer, Failure>> {
        let answer = self.fates.lock().as_ref().map(|fates| match question {
            LedgerQuestion::Space(_) => LedgerAnswer::Space(None),
            LedgerQuestion::Origin(_) => LedgerAnswer::Origin(Some(ORIGIN.to_owned())),
            LedgerQuestion::IsInUse(origin) => LedgerAnswer::IsInUse(origin == ORIGIN),
            LedgerQuestion::Fates(ids) => {
                LedgerAnswer::Fates(ids.iter().map(|id| fates.get(id).copied().unwrap_or(Fate::Pending)).collect())
            }
        });
        Box::pin(std::future::ready(answer.ok_or_else(|| Failure::NotFresh("no quorum".to_owned()))))
    }
}

struct Rig {
    objects: Arc<Objects>,
    model: Arc<Model>,
    origin: Arc<Flaky>,
    directory: TempDir,
}

fn run(test: impl Future<Output = ()>) {
    actix::System::new().block_on(test);
}

/// A block of random bytes.
fn block(serial: u64, length: usize) -> (Block, Bytes) {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(serial).fill(&mut bytes);
    (Block::of(BlockId { cluster: CLUSTER, lease: LEASE, serial }, &bytes), bytes.into())
}

impl Rig {
    async fn new(change: impl FnOnce(&mut Settings)) -> Self {
        let (mut settings, directory) = (Settings::default(), TempDir::new().unwrap());
        settings.disk.free_space_ratio = 0.0;
        change(&mut settings);
        let tier = Arc::new(Tier::open(&settings, directory.path()).await);
        tier.follow(CLUSTER, Arc::new(Cache::new(Position::default(), 0, 0)));
        tier.flush().await;
        let model = Arc::new(Model { settings: Mutex::new(settings), fates: Mutex::new(Some(HashMap::new())) });
        Self::assemble(model, Arc::default(), tier, directory)
    }

    /// With what is on the disk, and nothing of what was in memory.
    fn restarted(self) -> Self {
        Self::assemble(self.model, self.origin, self.objects.tier.clone(), self.directory)
    }

    fn assemble(model: Arc<Model>, origin: Arc<Flaky>, tier: Arc<Tier>, directory: TempDir) -> Self {
        let (runtime, staging) = (tokio::runtime::Handle::current(), Staging::open(directory.path().join("staging")));
        let objects = Objects::new(Prepared { runtime, staging }, Box::new(model.clone()), tier);
        objects.origins.add((ORIGIN.to_owned(), false), origin.clone(), None);
        Self { objects, model, origin, directory }
    }

    async fn write(&self, (block, bytes): &(Block, Bytes)) -> Result<BlockReply, BlockFailure> {
        let (_share, room) = self.objects.room_to_write(bytes.len()).await;
        self.objects.write(block.clone(), self.objects.buffer.hold(bytes.clone(), room)).await
    }

    /// Reads the start of a block, and checks what comes.
    async fn read(&self, (block, bytes): &(Block, Bytes), access: Access) -> Result<From, BlockFailure> {
        let served = self.objects.read(LEASE, block, 1..100, access).await?;
        assert_eq!(served.bytes(), &bytes[1..100]);
        Ok(served.tier)
    }
}
