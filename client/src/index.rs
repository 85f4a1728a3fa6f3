//! The calls about a space's indexes and its share of the query cache.

use std::time::Duration;

use freshbound_protocol::message::{
    Command, IndexDefinition, IndexInfo, IndexState, QueryCacheChanges, QueryCacheReport, Refusal, Reply, Request,
};

use crate::driver::Job;
use crate::error::{Error, wrong_reply};
use crate::space::Space;
use crate::write::Written;

const BUILD_POLL_PAUSE: Duration = Duration::from_millis(25);

impl Space {
    /// Makes an index, and waits until it has every record. Writers go on meanwhile, and so does the build if this
    /// future is dropped.
    pub async fn create_index(&self, definition: IndexDefinition) -> Result<IndexInfo, Error> {
        let name = definition.name.clone();
        self.start_index(definition).await?;
        self.wait_for_index(&name).await
    }

    /// Like [`Space::create_index`], for a program that runs more than once. An index that has the name must have the
    /// same definition. That case needs no right but to read the space.
    pub async fn ensure_index(&self, definition: IndexDefinition) -> Result<IndexInfo, Error> {
        let refusal = match self.create_index(definition.clone()).await {
            Err(Error::Refused(refusal @ (Refusal::IndexExists(_) | Refusal::NotPermitted { .. }))) => refusal,
            created => return created,
        };
        if !self.indexes().await?.iter().any(|index| index.definition == definition) {
            return Err(refusal.into());
        }
        self.wait_for_index(&definition.name).await
    }

    /// Like [`Space::create_index`], without the wait. It replaces an index of that name whose build failed.
    pub async fn start_index(&self, definition: IndexDefinition) -> Result<(), Error> {
        self.command(Command::CreateIndex { space: self.name().to_owned(), definition }).await
    }

    /// Waits until an index is built, however long that takes. If it could not be, the error says why.
    pub async fn wait_for_index(&self, name: &str) -> Result<IndexInfo, Error> {
        loop {
            let index = self.indexes().await?.into_iter().find(|index| index.definition.name == name);
            let index = index.ok_or_else(|| Refusal::NoSuchIndex(name.to_owned()))?;
            match index.state {
                IndexState::Building => tokio::time::sleep(BUILD_POLL_PAUSE).await,
                IndexState::Failed(refusal) => return Err(refusal.into()),
                _ => return Ok(index),
            }
        }
    }

    /// Its indexes, those that are not ready included.
    pub async fn indexes(&self) -> Result<Vec<IndexInfo>, Error> {
        match self.request(Request::Indexes { space: self.name().to_owned() }).await? {
            Reply::Indexes(indexes) => Ok(indexes),
            _ => Err(wrong_reply()),
        }
    }

    /// Removes an index. The records stay.
    pub async fn drop_index(&self, name: &str) -> Result<(), Error> {
        self.command(Command::DropIndex { space: self.name().to_owned(), name: name.to_owned() }).await
    }

    /// What the node that this client is connected to holds of this space's results.
    pub async fn query_cache(&self) -> Result<QueryCacheReport, Error> {
        match self.request(Request::QueryCache { space: self.name().to_owned() }).await? {
            Reply::QueryCache(report) => Ok(report),
            _ => Err(wrong_reply()),
        }
    }

    /// Drops the results that read this space from every node and every near cache.
    pub async fn clear_query_cache(&self) -> Result<(), Error> {
        self.alter_query_cache(QueryCacheChanges::default()).await
    }

    /// Changes this space's limits in the query cache of every node, and clears it too.
    pub async fn alter_query_cache(&self, changes: QueryCacheChanges) -> Result<(), Error> {
        self.command(Command::ResetQueryCache { space: self.name().to_owned(), changes }).await
    }

    async fn request(&self, request: Request) -> Result<Reply, Error> {
        crate::recording::spoil();
        self.handle.call(Job::Request(request), self.handle.deadline(None)).await
    }

    async fn command(&self, command: Command) -> Result<(), Error> {
        Written::of(&self.handle, command, None).await.map(drop)
    }
}
