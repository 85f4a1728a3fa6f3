//! What the block service needs of the node that it is part of. Tests put a model in its place.

use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::{Credentials, clock};
use freshbound_protocol::id::ClusterId;
use freshbound_protocol::message::{Failure, LedgerAnswer, LedgerQuestion, Reply, Request};
use futures_util::future::BoxFuture;

use crate::blocking::blocking;
use crate::feed::Holder;
use crate::settings::Settings;
use crate::source::{Replica, Source, wrong_reply};

pub(super) trait Host: Send + Sync {
    fn address(&self) -> &str;

    fn cluster(&self) -> Option<ClusterId>;

    fn settings(&self) -> Settings;

    fn credentials(&self) -> Credentials;

    /// Whether the other nodes can call this one, as they must for a block that it stages.
    fn takes_calls(&self) -> bool;

    /// Whether a member or an edge has this address.
    fn lists(&self, address: &str) -> bool;

    /// It waits for as long as there is no quorum.
    fn ask(&self, question: LedgerQuestion) -> BoxFuture<'_, Result<LedgerAnswer, Failure>>;
}

pub(super) struct ThisNode {
    pub source: Source,
    pub holder: Arc<Holder>,
}

impl Host for ThisNode {
    fn address(&self) -> &str {
        self.source.address()
    }

    fn cluster(&self) -> Option<ClusterId> {
        self.source.cluster()
    }

    fn settings(&self) -> Settings {
        self.holder.schema().settings.clone()
    }

    fn credentials(&self) -> Credentials {
        self.source.credentials().clone()
    }

    fn takes_calls(&self) -> bool {
        if let Source::Edge(upstream) = &self.source { upstream.is_reachable() } else { true }
    }

    fn lists(&self, address: &str) -> bool {
        self.holder.schema().outline.nodes.iter().any(|node| node.address == address)
    }

    fn ask(&self, question: LedgerQuestion) -> BoxFuture<'_, Result<LedgerAnswer, Failure>> {
        Box::pin(async move {
            let replica = match &self.source {
                Source::Member(replica) => replica,
                Source::Edge(upstream) => {
                    let Reply::Ledger(answer) = upstream.ask(Request::Ledger(question)).await? else {
                        return Err(wrong_reply());
                    };
                    return Ok(answer);
                }
            };
            // The origin and the space of a lease never change, so only its absence needs a proof.
            if matches!(question, LedgerQuestion::Origin(_) | LedgerQuestion::Space(_))
                && let found @ (LedgerAnswer::Origin(Some(_)) | LedgerAnswer::Space(Some(_))) =
                    look_up(replica, question.clone()).await
            {
                return Ok(found);
            }
            self.holder.prove(clock::now(), Duration::ZERO).await;
            Ok(look_up(replica, question).await)
        })
    }
}

async fn look_up(replica: &Replica, question: LedgerQuestion) -> LedgerAnswer {
    let (view, cluster) = (replica.store.view(), replica.consensus.cluster().unwrap_or_default());
    blocking(move || view.answer(&question, cluster)).await
}
