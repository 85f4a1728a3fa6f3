//! The parts of a running node, as its connections share them.

use std::sync::Arc;

use actix::{Actor, AsyncContext, Context};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cache::{DatabaseCache, Reader};
use crate::consensus::{Consensus, Files, Proposer, ReadIndexes, Seeds};
use crate::feed::{Feed, Holder};
use crate::loader::Loaders;
use crate::query::Queries;
use crate::store::Store;
use crate::transaction::Transactions;

pub(super) struct Node {
    pub store: Arc<Store>,
    pub consensus: Arc<Consensus>,
    pub proposer: Proposer,
    pub holder: Arc<Holder>,
    pub reader: Arc<Reader>,
    pub queries: Arc<Queries>,
    pub loaders: Loaders,
    pub transactions: Arc<Transactions>,
    pub clients: TaskTracker,
    /// Tells connections to finish their calls and close.
    pub stopping: CancellationToken,
}

impl Node {
    /// Starts Raft and the actors on the current thread.
    pub async fn start(files: Files, address: String, seeds: Seeds) -> Self {
        let (store, feed) = (files.store.clone(), Context::new());
        let holder = Arc::new(Holder::new(store.view().catalog.position, feed.address()));
        let cache = DatabaseCache::new(holder.clone(), store.clone()).start();
        let consensus = Consensus::start(files, address, seeds, cache.recipient()).await;
        feed.run(Feed::new(holder.clone(), store.clone(), ReadIndexes::new(consensus.clone())));
        let reader = Arc::new(Reader::new(holder.clone(), store.clone(), consensus.clone()));
        let queries = Arc::new(Queries::new(holder.clone(), store.clone(), reader.clone()));
        Self {
            proposer: Proposer::start(consensus.clone()),
            transactions: Arc::new(Transactions::new(holder.clone(), store.clone(), reader.clone(), queries.clone())),
            loaders: Loaders::new(holder.clone(), store.clone(), consensus.clone(), reader.clone()),
            reader,
            queries,
            store,
            consensus,
            holder,
            clients: TaskTracker::new(),
            stopping: CancellationToken::new(),
        }
    }
}
