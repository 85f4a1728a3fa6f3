//! The parts of a running node, as its connections share them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use actix::Actor;
use freshbound_protocol::id::Position;
use freshbound_protocol::message::{Outline, Refusal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::backups::Backups;
use super::load::Load;
use crate::access::{Doorkeeper, Security};
use crate::cache::{DatabaseCache, Reader};
use crate::consensus::{Consensus, Files, Proposer, ReadIndexes, Seeds};
use crate::feed::{Feed, Holder};
use crate::inspect::Inspector;
use crate::loader::Loaders;
use crate::objects::{Objects, Prepared};
use crate::postgres::Databases;
use crate::query::Queries;
use crate::settings::Startup;
use crate::source::{Identity, Replica, Source, Upstream};
use crate::tier::Tier;
use crate::transaction::Transactions;

/// What a node has read from its data directory.
pub(super) enum Opened {
    Member { files: Files, seeds: Seeds },
    Edge { identity: Identity, file: PathBuf },
}

pub(super) struct Node {
    pub source: Source,
    pub doorkeeper: Doorkeeper,
    pub holder: Arc<Holder>,
    pub reader: Arc<Reader>,
    pub queries: Arc<Queries>,
    pub databases: Databases,
    pub loaders: Loaders,
    pub objects: Arc<Objects>,
    pub inspector: Arc<Inspector>,
    pub transactions: Arc<Transactions>,
    pub backups: Backups,
    pub clients: TaskTracker,
    pub load: Load,
    /// Tells connections to finish their calls and close.
    pub stopping: CancellationToken,
}

impl Node {
    /// Starts the actors on the current thread, and Raft or the search for an upstream.
    pub async fn start(
        opened: Opened,
        address: String,
        startup: Startup,
        security: Security,
        data_dir: &Path,
        objects: Prepared,
    ) -> Result<Self, Refusal> {
        let (position, outline) = match &opened {
            Opened::Member { files, .. } => (files.store.view().catalog.position, files.store.view().catalog.outline()),
            Opened::Edge { identity, .. } => {
                (Position::default(), Outline { settings: identity.settings(), ..Outline::default() })
            }
        };
        let tier = Arc::new(Tier::open(&startup.resolve(&outline.settings), data_dir).await);
        let holder = Arc::new(Holder::new(position, outline, startup, tier));
        let cache = DatabaseCache::new(holder.clone()).start();
        let credentials = security.credentials();
        let source = match opened {
            Opened::Member { files, seeds } => {
                let store = files.store.clone();
                let consensus = Consensus::start(files, address, credentials, seeds, cache.recipient()).await;
                Feed::new(holder.clone(), ReadIndexes::new(consensus.clone())).start();
                let proposer = Proposer::start(consensus.clone());
                Source::Member(Arc::new(Replica { store, consensus, proposer }))
            }
            Opened::Edge { identity, file } => {
                Source::Edge(Upstream::start(identity, file, address, credentials, holder.clone())?)
            }
        };
        actix::spawn(holder.clone().lead_tier(source.watch_cluster()));
        let reader = Arc::new(Reader::new(holder.clone(), source.clone()));
        let databases = Databases::start(source.clone(), holder.clone());
        let queries = Arc::new(Queries::new(holder.clone(), source.clone(), reader.clone(), databases.clone()));
        Ok(Self {
            transactions: Arc::new(Transactions::new(holder.clone(), source.clone(), reader.clone(), queries.clone())),
            loaders: Loaders::new(holder.clone(), source.clone(), reader.clone()),
            objects: Objects::start(objects, source.clone(), holder.clone()),
            backups: Backups::default(),
            doorkeeper: Doorkeeper::start(security, holder.clone()),
            inspector: Inspector::start(holder.clone(), source.clone(), queries.clone()),
            reader,
            queries,
            databases,
            source,
            holder,
            clients: TaskTracker::new(),
            load: Load::default(),
            stopping: CancellationToken::new(),
        })
    }
}
