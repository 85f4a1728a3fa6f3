//! A node's place in the feed: the proofs that it gets from the leader, and the subscribers that follow it.
//!
//! The rules are in the protocol crate. Subscribers pull from the history at their own pace, so the node keeps no
//! queue for any of them, and none can slow a writer.

mod holder;
mod subscriber;

use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use freshbound_client::clock;
use freshbound_protocol::proof::{Ask, Proof, renewal_interval};
use freshbound_protocol::time::LogTime;
use tokio::time::timeout;

pub use self::holder::Holder;
pub use self::subscriber::Subscriber;
use crate::consensus::ReadIndexes;
use crate::store::Store;

/// A node that takes longer to reach the leader's index says so in its status.
const LONGEST_UNREPORTED_LAG: Duration = Duration::from_secs(1);

/// The actor that keeps a node's proof fresh. One ask is on its way at a time, and serves every read that waits.
pub struct Feed {
    holder: Arc<Holder>,
    store: Arc<Store>,
    /// It is away while an ask is.
    leader: Option<ReadIndexes>,
    last_ask: Option<Ask>,
    renewal: Duration,
}

/// A read is waiting for a proof.
struct ProofWanted;

impl actix::Message for ProofWanted {
    type Result = ();
}

impl Feed {
    pub fn new(holder: Arc<Holder>, store: Arc<Store>, leader: ReadIndexes) -> Self {
        Self { holder, store, leader: Some(leader), last_ask: None, renewal: Duration::ZERO }
    }

    /// Renews the proof in the background, well inside the tightest bound of any space.
    fn renew(&mut self, context: &mut Context<Self>) {
        let view = self.store.view();
        self.renewal = renewal_interval(view.catalog.spaces.values().map(|space| view.bound(space)));
        self.ask_if_due(context);
        let since_ask = self.last_ask.filter(|_| self.leader.is_some()).map(|ask| clock::now().since(ask.asked));
        context.run_later(self.renewal.saturating_sub(since_ask.unwrap_or_default()), Self::renew);
    }

    fn ask_if_due(&mut self, context: &mut Context<Self>) {
        let Some(ask) = self.holder.cache.freshness().next_ask(clock::now(), self.last_ask, self.renewal) else {
            return;
        };
        let Some(mut leader) = self.leader.take() else { return };
        self.last_ask = Some(ask);
        let holder = self.holder.clone();
        let prove = async move {
            let answer = catch_up(&holder, &mut leader).await;
            *holder.trouble.lock() = answer.as_ref().err().cloned();
            if let Ok(log_time) = answer {
                holder.cache.freshness().accept(ask, Proof { age: Duration::ZERO, log_time }, clock::now());
                holder.proofs.send_replace(());
            }
            leader
        };
        context.spawn(prove.into_actor(self).map(|leader, feed, context| {
            feed.leader = Some(leader);
            feed.ask_if_due(context);
        }));
    }
}

/// Waits until the holder reflects every write acknowledged before this call, and returns a reading of log time.
async fn catch_up(holder: &Holder, leader: &mut ReadIndexes) -> Result<LogTime, String> {
    let change_of_leader = leader.change_of_leader();
    let (index, log_time) = leader.next().await?;
    let reached = async {
        if timeout(LONGEST_UNREPORTED_LAG, holder.reach(index)).await.is_err() {
            *holder.trouble.lock() = Some(format!("it is behind the leader, which is at log index {index}"));
            holder.reach(index).await;
        }
    };
    tokio::select! {
        biased;
        () = reached => Ok(log_time),
        cause = change_of_leader => Err(cause),
    }
}

impl Actor for Feed {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.renew(context);
    }
}

impl Handler<ProofWanted> for Feed {
    type Result = ();

    fn handle(&mut self, _: ProofWanted, context: &mut Context<Self>) {
        // A swap, so that the wishes of those who found the flag set are seen below.
        self.holder.is_feed_woken.swap(false, AcqRel);
        self.ask_if_due(context);
    }
}
