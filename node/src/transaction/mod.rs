//! Transactions: an actor for each, on its connection's arbiter.
//!
//! They are optimistic. A transaction holds no lock and no view of the store. It notes a check for each thing that it
//! reads and keeps its writes to itself; its commit is one command, in which the state machine repeats the checks and
//! applies the writes only if all of them hold. So it is as if it ran at its place in the log.

mod caches;
mod footprint;
mod inquiry;
mod lookup;
mod pending;
mod reads;
mod state;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use actix::{
    Actor, ActorContext, ActorFutureExt, Addr, AsyncContext, AtomicResponse, Context, Handler, MessageResult,
    SpawnHandle, WrapFuture,
};
use freshbound_protocol::limits::CALLS_IN_FLIGHT;
use freshbound_protocol::message::{Command, Commit, Ended, Failure, OpenTransactions, Operation, Refusal, Reply};
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::time::timeout_at;
use tokio_util::sync::CancellationToken;

use self::state::State;
use crate::cache::{Reader, Turn, Turns};
use crate::feed::Holder;
use crate::query::{Queries, Timing};
use crate::source::Source;

/// How long a transaction that has ended by itself can still say why. It holds nothing meanwhile.
const LAST_WORDS: Duration = Duration::from_secs(600);

/// What a node's transactions share.
pub struct Transactions {
    holder: Arc<Holder>,
    source: Source,
    reader: Arc<Reader>,
    queries: Arc<Queries>,
    open: AtomicU64,
    bytes: AtomicU64,
}

impl Transactions {
    pub fn new(holder: Arc<Holder>, source: Source, reader: Arc<Reader>, queries: Arc<Queries>) -> Self {
        Self { holder, source, reader, queries, open: 0.into(), bytes: 0.into() }
    }

    pub fn status(&self) -> OpenTransactions {
        OpenTransactions { count: self.open.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }

    /// Starts a transaction's actor on the current thread.
    pub fn begin(self: &Arc<Self>, cache_size: Option<u32>) -> Result<OpenTransaction, Refusal> {
        let state = Ok(Box::new(State::open(self.clone(), cache_size)?));
        let actor = Transaction { state, timer: SpawnHandle::default(), timers_started: 0 }.start();
        Ok(OpenTransaction { actor, ending: CancellationToken::new() })
    }
}

/// Dropping it rolls the transaction back.
pub struct OpenTransaction {
    actor: Addr<Transaction>,
    /// Stops the reads that nobody waited for, so that they hold up no commit.
    ending: CancellationToken,
}

/// `None` if the operation's time ran out.
type Performed = Option<Result<(Reply, Option<Turn>), Failure>>;

impl OpenTransaction {
    pub fn is_over(&self) -> bool {
        !self.actor.connected()
    }

    /// Queues an operation at once, behind those that came before. It takes one of `turns` if there are any.
    pub fn perform(
        &self,
        operation: Operation,
        timing: Timing,
        turns: Option<Turns>,
    ) -> impl Future<Output = Result<(Reply, Option<Turn>), Failure>> + use<> {
        let operation = Arc::new(Mutex::new(Some(operation)));
        let ending = self.ending.clone();
        let performed = self.actor.send(Perform { operation: Arc::downgrade(&operation), timing, turns, ending });
        async move {
            let _queued = operation;
            match performed.await {
                Ok(Some(performed)) => performed,
                // The caller has the same deadline, and knows better what to say.
                Ok(None) => std::future::pending().await,
                Err(_) => Err(Failure::Ended(Ended::Lost)),
            }
        }
    }

    /// Ends the transaction, and gives the command that commits it or says why it cannot.
    pub async fn prepare(self) -> Command {
        self.ending.cancel();
        self.actor.send(Prepare).await.unwrap_or(Command::Commit(Commit::Ended(Ended::Lost)))
    }
}

impl Drop for OpenTransaction {
    fn drop(&mut self) {
        self.ending.cancel();
        self.actor.do_send(Close);
    }
}

struct Transaction {
    /// It is away while an operation runs, and no other message is handled meanwhile.
    state: Result<Box<State>, Ended>,
    timer: SpawnHandle,
    /// A timer that fell due during an operation fires although it is cancelled, and has to tell that it is old.
    timers_started: u64,
}

struct Perform {
    /// Its caller owns it, so one that times out in the mailbox takes no memory there.
    operation: Weak<Mutex<Option<Operation>>>,
    timing: Timing,
    turns: Option<Turns>,
    ending: CancellationToken,
}

struct Prepare;

struct Close;

impl actix::Message for Perform {
    type Result = Performed;
}

impl actix::Message for Prepare {
    type Result = Command;
}

impl actix::Message for Close {
    type Result = ();
}

impl Transaction {
    fn take_state(&mut self) -> Result<Box<State>, Ended> {
        let left = self.state.as_ref().err().cloned().unwrap_or(Ended::Lost);
        std::mem::replace(&mut self.state, Err(left))
    }

    fn restart_timer(&mut self, context: &mut Context<Self>) {
        context.cancel_future(self.timer);
        self.timers_started += 1;
        let timer = self.timers_started;
        self.timer = match self.state.as_ref().map(|state| state.node.holder.schema().settings.idle_timeout) {
            Ok(idle) => context.run_later(idle, move |this, context| {
                if this.timers_started == timer {
                    this.state = Err(Ended::Idle(idle));
                    this.restart_timer(context);
                }
            }),
            Err(_) => context.run_later(LAST_WORDS, |_, context| context.stop()),
        };
    }
}

impl Actor for Transaction {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.set_mailbox_capacity(CALLS_IN_FLIGHT);
        self.restart_timer(context);
    }
}

impl Handler<Perform> for Transaction {
    type Result = AtomicResponse<Self, Performed>;

    fn handle(&mut self, Perform { operation, timing, turns, ending }: Perform, _: &mut Context<Self>) -> Self::Result {
        let state = self.take_state();
        let perform = async move {
            let mut state = match state {
                Ok(state) => state,
                Err(ended) => return (Err(ended.clone()), Some(Err(Failure::Ended(ended)))),
            };
            let Some(operation) = operation.upgrade().and_then(|queued| queued.lock().take()) else {
                return (Ok(state), None);
            };
            let is_write = matches!(operation, Operation::Write { .. });
            let perform = async {
                let turn = OptionFuture::from(turns.as_ref().map(Turns::take)).await;
                Ok((state.perform(operation, timing).await?, turn))
            };
            let performed = tokio::select! {
                biased;
                performed = timeout_at(timing.deadline, perform) => performed.ok(),
                () = ending.cancelled(), if !is_write => Some(Err(Failure::Ended(Ended::Lost))),
            };
            match state.settle().map_err(Ended::TooLarge) {
                Ok(()) => (Ok(state), performed),
                Err(ended) => (Err(ended.clone()), Some(Err(Failure::Ended(ended)))),
            }
        };
        AtomicResponse::new(Box::pin(perform.into_actor(self).map(|(state, performed), this, context| {
            this.state = state;
            this.restart_timer(context);
            performed
        })))
    }
}

impl Handler<Prepare> for Transaction {
    type Result = MessageResult<Prepare>;

    fn handle(&mut self, _: Prepare, _: &mut Context<Self>) -> Self::Result {
        let ended = |ended| Command::Commit(Commit::Ended(ended));
        MessageResult(self.take_state().map_or_else(ended, |state| state.into_command()))
    }
}

impl Handler<Close> for Transaction {
    type Result = ();

    fn handle(&mut self, _: Close, context: &mut Context<Self>) {
        self.state = Err(Ended::Lost);
        context.stop();
    }
}
