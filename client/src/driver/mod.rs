//! The task behind a client. It owns the connection, and handles the node's messages in the order that they came.
//!
//! That order is what the promise rests on: by the time a reply or a proof is handed on, every invalidation ahead of
//! it has been carried out. Proofs double as heartbeats. When one is overdue the driver looks for a node that can
//! prove freshness, and keeps the connection that it has until it finds one.

mod addresses;
mod blocks;
mod calls;
mod handle;
mod subscriptions;

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::message::{Call, Failure, FromNode, Reply, Request};
use freshbound_protocol::proof::Ask;
use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

pub(crate) use self::addresses::Addresses;
use self::addresses::Reached;
use self::calls::Calls;
use self::handle::Submission;
pub(crate) use self::handle::{DEFAULT_TIMEOUT, Handle, Job};
use self::subscriptions::Subscriptions;
use crate::clock;
use crate::error::Error;
use crate::near::Near;
use crate::wire::{Wire, WireError};

/// How long a proof may take before other nodes are tried. It doubles with each move, until a proof comes and the
/// calls that were moved are over, so that a slow link or a slow call does not keep the client moving for ever.
const SHORTEST_PATIENCE: Duration = Duration::from_millis(400);
const LONGEST_PATIENCE: Duration = Duration::from_secs(8);

/// The time limit of the driver's own calls.
const OWN_CALL_TIMEOUT_MS: u32 = 10_000;

/// The least time between two connections, for nodes that accept and then hang up.
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

/// Calls stay unsent while this many bytes are, so that a proof does not queue behind them all.
const MOST_BACKLOG: usize = 256 << 10;

/// Bytes that are unsent, or that make up part of a message, count as a large transfer beyond this many.
const LARGE_TRANSFER: usize = 16 << 10;

struct Connection {
    address: String,
    wire: Wire,
    opened: Instant,
    /// The call that starts the feed, until it is granted. A proof says nothing of a cache that has no feed.
    following: Option<u64>,
    last_ask: Option<Ask>,
    /// The call that `last_ask` went out in, until it is answered.
    asking: Option<u64>,
    /// Since when a proof has been awaited, with no other sign that the node is in touch with a quorum.
    in_doubt_since: Option<Instant>,
    /// When the large transfer that is under way last moved.
    transfer_moved: Option<Instant>,
    is_proven: bool,
}

impl Connection {
    /// Moves bytes. A proof cannot overtake a large transfer, so the time that one spends moving casts no doubt.
    async fn exchange(&mut self) -> Result<(), WireError> {
        let (unsent, unread) = (self.wire.backlog(), self.wire.unread());
        let (is_sending, is_receiving) = (unsent > LARGE_TRANSFER, unread > LARGE_TRANSFER);
        self.transfer_moved = (is_sending || is_receiving).then(|| self.transfer_moved.unwrap_or_else(Instant::now));
        self.wire.exchange(true).await?;
        if (is_sending && self.wire.backlog() < unsent) || (is_receiving && self.wire.unread() > unread) {
            let now = Instant::now();
            let excused = self.transfer_moved.replace(now).map_or(Duration::ZERO, |earlier| now - earlier);
            self.in_doubt_since = self.in_doubt_since.map(|since| now.min(since + excused));
        }
        Ok(())
    }
}

pub(super) struct Driver {
    near: Arc<Near>,
    addresses: Addresses,
    inbox: mpsc::UnboundedReceiver<Submission>,
    calls: Calls,
    subscriptions: Subscriptions,
    connection: Option<Connection>,
    search: Option<BoxFuture<'static, Reached>>,
    /// An edge's search for one of the upstreams that it was given, while it follows another.
    homecoming: Option<BoxFuture<'static, Reached>>,
    patience: Duration,
}

impl Driver {
    fn new(near: Arc<Near>, addresses: Addresses, inbox: mpsc::UnboundedReceiver<Submission>) -> Self {
        let (calls, subscriptions) = (Calls::new(), Subscriptions::new(near.clone()));
        Self {
            near,
            addresses,
            inbox,
            calls,
            subscriptions,
            connection: None,
            search: None,
            homecoming: None,
            patience: SHORTEST_PATIENCE,
        }
    }

    async fn run(mut self, first: Option<Reached>) {
        match first {
            Some(first) => self.adopt(first),
            None => self.search = Some(self.addresses.reach_any(self.near.clone(), None)),
        }
        let (mut timer, mut denial) = (pin!(sleep_until(Instant::now())), self.near.denial.subscribe());
        loop {
            if self.connection.is_none()
                && let Some(denial) = denial.borrow_and_update().clone()
            {
                // What the token could read is dropped with it, so reads fail as all other calls do.
                self.subscriptions.remove_all();
                self.calls.deny(&denial);
            }
            let now = Instant::now();
            self.calls.lapse(now, || self.near.trouble());
            let wake = self.send(now);
            // Waking early is harmless, and cheaper than moving the timer for every call.
            if timer.is_elapsed() || wake < timer.deadline() {
                timer.as_mut().reset(wake);
            }
            tokio::select! {
                submission = self.inbox.recv() => {
                    let Some(submission) = submission else { return };
                    self.calls.add(submission);
                    while let Ok(submission) = self.inbox.try_recv() {
                        self.calls.add(submission);
                    }
                }
                exchanged = or_never(self.connection.as_mut().map(Connection::exchange)) => {
                    if let Err(error) = exchanged.and_then(|()| self.receive()) {
                        self.lose_connection(&error);
                    }
                }
                reached = or_never(self.search.as_mut()) => self.adopt(reached),
                reached = or_never(self.homecoming.as_mut()) => self.adopt(reached),
                () = self.near.proofs.wanted.notified() => {}
                _ = denial.changed(), if self.connection.is_none() => {}
                () = &mut timer => {}
            }
        }
    }

    /// Queues what is due, and says when to look again.
    fn send(&mut self, now: Instant) -> Instant {
        let mut wake = self.calls.next_deadline().unwrap_or(now + LONGEST_PATIENCE);
        let Some(connection) = &mut self.connection else { return wake };

        if connection.asking.is_none() {
            let (moment, renewal) = (clock::now(), self.subscriptions.renewal());
            if let Some(ask) = self.near.cache.freshness().next_ask(moment, connection.last_ask, renewal) {
                let (id, request) = (self.calls.new_call_id(), Request::Prove { max_age: ask.max_age });
                connection.wire.queue(&Call { id, timeout_ms: OWN_CALL_TIMEOUT_MS, request });
                (connection.last_ask, connection.asking) = (Some(ask), Some(id));
                connection.in_doubt_since.get_or_insert(now);
            } else if let Some(last) = connection.last_ask {
                wake = wake.min(now + (last.asked + renewal).since(moment));
            }
        }

        if let Some(since) = connection.in_doubt_since.filter(|_| self.search.is_none()) {
            if now >= since + self.patience {
                self.search = Some(self.addresses.reach_fresh(self.near.clone(), &connection.address));
            } else {
                wake = wake.min(since + self.patience);
            }
        }

        let proven_index = (connection.is_proven && self.search.is_none()).then(|| self.near.cache.index());
        while connection.wire.backlog() < MOST_BACKLOG
            && let Some(call) = self.calls.next_unsent(proven_index, now)
        {
            connection.wire.queue(&call);
        }
        wake
    }

    fn receive(&mut self) -> Result<(), WireError> {
        while let Some(connection) = &mut self.connection
            && let Some(message) = connection.wire.take()?
        {
            match message {
                FromNode::Feed(changes) => self.subscriptions.apply(changes),
                FromNode::Reset { position, time } => self.subscriptions.reset(position, time),
                FromNode::Outline(outline) => self.near.edge.iter().for_each(|edge| edge.outline(outline.clone())),
                FromNode::Addresses(members) => self.addresses.discover(members),
                FromNode::Closing(cause) => return Err(WireError::Refused(cause)),
                FromNode::Reply { id, result } if connection.following == Some(id) => {
                    if let Err(failure) = result {
                        // The spaces may be what was refused, and would be again.
                        self.subscriptions.remove_all();
                        return Err(WireError::Refused(format!("it refused the feed: {}", Error::from(failure))));
                    }
                    connection.following = None;
                }
                FromNode::Reply { id, result } if connection.asking == Some(id) => {
                    connection.asking = None;
                    let ask = connection.last_ask.filter(|_| connection.following.is_none());
                    let (Some(ask), Ok(Reply::Proof(proof, streams))) = (ask, result) else {
                        // Otherwise a node that is cut off could be excused for ever, by one transfer after another.
                        self.search
                            .get_or_insert_with(|| self.addresses.reach_fresh(self.near.clone(), &connection.address));
                        continue;
                    };
                    self.near.cache.freshness().streams.accept(ask.asked, &streams);
                    self.near.cache.freshness().accept(ask, proof, clock::now());
                    self.near.proofs.announce();
                    connection.is_proven = true;
                    connection.in_doubt_since = None;
                    self.trust_connection();
                }
                FromNode::Reply { id, result } => self.answer(id, result),
            }
        }
        Ok(())
    }

    fn answer(&mut self, call: u64, result: Result<Reply, Failure>) {
        let Some((rank, job)) = self.calls.find(call) else { return self.subscriptions.rechecked(call, result) };
        match (job, &result) {
            (Job::Write(_), Err(Failure::OutOfOrder | Failure::Unavailable(_))) => return self.calls.resend_writes(),
            (Job::Write(_), Err(Failure::Overloaded(cause))) => return self.calls.turn_back(rank, cause.clone()),
            (Job::Write(_) | Job::Request(Request::Write(_)), Ok(_)) => {
                // Proofs can be slow behind a deep pipeline, which a move would only send again.
                if let Some(since) = self.connection.as_mut().and_then(|connection| connection.in_doubt_since.as_mut())
                {
                    *since = Instant::now();
                }
            }
            (Job::Subscribe(state), Ok(Reply::Subscribed { space, max_staleness })) => {
                self.subscriptions.subscribed(*space, state, *max_staleness);
            }
            _ => {}
        }
        self.calls.finish(rank, Ok(result));
    }

    fn trust_connection(&mut self) {
        if !self.calls.has_moved_calls() {
            self.patience = SHORTEST_PATIENCE;
        }
        if self.search.take().is_some() {
            self.blame_connection();
        }
    }

    /// With no search to report on, a call that lapses was simply not answered.
    fn blame_connection(&self) {
        if let Some(connection) = &self.connection {
            self.near.set_trouble(format!("{} did not answer in time", connection.address));
        }
    }

    fn adopt(&mut self, Reached { address, mut wire, welcome }: Reached) {
        tracing::debug!(address, "connected");
        self.near.denial.send_replace(None);
        if self.connection.is_some() {
            self.patience = LONGEST_PATIENCE.min(self.patience * 2);
        }
        if self.near.cluster().zip(welcome.cluster).is_some_and(|(old, new)| old != new) {
            self.calls.abandon_sent_writes();
        }
        let mut send = |request| {
            let id = self.calls.new_call_id();
            wire.queue(&Call { id, timeout_ms: OWN_CALL_TIMEOUT_MS, request });
            id
        };
        let following = Some(send(self.subscriptions.follow(&address, &welcome)));
        self.subscriptions.recheck_bounds(send);
        self.calls.resend_all();
        self.near.node.send_if_modified(|known| std::mem::replace(known, address.clone()) != address);
        self.search = None;
        self.homecoming = self.addresses.reach_given(self.near.clone(), &address);
        self.connection = Some(Connection {
            address,
            wire,
            opened: Instant::now(),
            following,
            last_ask: None,
            asking: None,
            in_doubt_since: None,
            transfer_moved: None,
            is_proven: false,
        });
        self.blame_connection();
    }

    fn lose_connection(&mut self, error: &WireError) {
        let Some(Connection { address, opened, .. }) = self.connection.take() else { return };
        tracing::debug!(address, %error, "lost the connection");
        let search = self.addresses.reach_any(self.near.clone(), Some(&address));
        self.near.set_trouble(format!("{address}: {error}"));
        self.search = Some(Box::pin(async move {
            sleep_until(opened + RECONNECT_PAUSE).await;
            search.await
        }));
    }
}

async fn or_never<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
