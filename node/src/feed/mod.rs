//! A node's place in the feed: the proofs that a member gets from the leader, and the subscribers that follow it.
//!
//! The rules are in the protocol crate. Subscribers pull from the history at their own pace, so the node keeps no
//! queue for any of them, and none can slow a writer.

mod bells;
mod holder;
mod schema;
mod subscriber;

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, WrapFuture};
use freshbound_client::internal::clock;
use freshbound_protocol::proof::{Ask, Proof, StreamAge};
use freshbound_protocol::time::LogTime;
use tokio::time::timeout;

pub use self::holder::Holder;
pub use self::schema::Schema;
pub use self::subscriber::{Interest, Subscriber};
use crate::consensus::ReadIndexes;

/// A node that takes longer to reach the leader's index says so in its status.
const LONGEST_UNREPORTED_LAG: Duration = Duration::from_secs(1);

/// The actor that keeps a member's proof fresh. One ask is on its way at a time, and serves every read that waits.
pub struct Feed {
    holder: Arc<Holder>,
    /// It is away while an ask is.
    leader: Option<ReadIndexes>,
    last_ask: Option<Ask>,
}

impl Feed {
    pub fn new(holder: Arc<Holder>, leader: ReadIndexes) -> Self {
        Self { holder, leader: Some(leader), last_ask: None }
    }

    /// Renews the proof in the background.
    fn renew(&mut self, context: &mut Context<Self>) {
        self.ask_if_due(context);
        let since_ask = self.last_ask.filter(|_| self.leader.is_some()).map(|ask| clock::now().since(ask.asked));
        context.run_later(self.holder.schema().renewal.saturating_sub(since_ask.unwrap_or_default()), Self::renew);
    }

    /// Asks at once when a read waits.
    fn listen(&mut self, context: &mut Context<Self>) {
        let proofs = self.holder.proofs.clone();
        context.spawn(async move { proofs.wanted.notified().await }.into_actor(self).map(|(), feed, context| {
            feed.ask_if_due(context);
            feed.listen(context);
        }));
    }

    fn ask_if_due(&mut self, context: &mut Context<Self>) {
        let renewal = self.holder.schema().renewal;
        let Some(ask) = self.holder.cache.freshness().next_ask(clock::now(), self.last_ask, renewal) else { return };
        let Some(mut leader) = self.leader.take() else { return };
        self.last_ask = Some(ask);
        let holder = self.holder.clone();
        let prove = async move {
            let answer = catch_up(&holder, &mut leader).await;
            *holder.trouble.lock() = answer.as_ref().err().cloned();
            if let Ok((log_time, streams)) = answer {
                holder.cache.freshness().streams.accept(ask.asked, &streams);
                holder.cache.freshness().accept(ask, Proof { age: Duration::ZERO, log_time }, clock::now());
                holder.proofs.announce();
            }
            leader
        };
        context.spawn(prove.into_actor(self).map(|leader, feed, context| {
            feed.leader = Some(leader);
            feed.ask_if_due(context);
        }));
    }
}

/// Waits until the holder reflects every write acknowledged before this call, and returns what the leader said.
async fn catch_up(holder: &Holder, leader: &mut ReadIndexes) -> Result<(LogTime, Vec<StreamAge>), String> {
    let change_of_leader = leader.change_of_leader();
    let (index, log_time, streams) = leader.next().await?;
    let reached = async {
        if timeout(LONGEST_UNREPORTED_LAG, holder.reach(index)).await.is_err() {
            *holder.trouble.lock() = Some(format!("it is behind the leader, which is at log index {index}"));
            holder.reach(index).await;
        }
    };
    tokio::select! {
        biased;
        () = reached => Ok((log_time, streams)),
        cause = change_of_leader => Err(cause),
    }
}

impl Actor for Feed {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.renew(context);
        self.listen(context);
    }
}
