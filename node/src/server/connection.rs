//! One client's connection: calls in, replies and the feed out.
//!
//! Calls run at once and finish in any order. A finished call reflects no more than the node's position, and its reply
//! is queued only behind the feed up to there. That order is what lets the client keep its own promise.

mod admission;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use freshbound_client::internal::{Wire, WireError, clock};
use freshbound_protocol::id::ClusterId;
use freshbound_protocol::limits::{CALLS_IN_FLIGHT, VALUE_BYTES};
use freshbound_protocol::message::{Answer, Call, Failure, FromNode, Inquiry, Refusal, Reply, Request, Right, Write};
use freshbound_protocol::{codec, frame};
use futures_util::future::{LocalBoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use serde::Serialize;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use self::admission::{Gap, only_reads};
use super::calls::{self, Finished, Ready, Submit};
use super::load::Share;
use super::node::Node;
use super::session::Session;
use super::{admin, backups};
use crate::access::Pass;
use crate::consensus::Outlook;
use crate::feed::{Interest, Subscriber};
use crate::query::Timing;

/// Nothing more is queued while this many bytes are unsent. A subscriber that stays there falls off the history.
const MOST_BACKLOG: usize = 256 << 10;

/// A client asks for proofs several times a second, so one that is silent for this long is gone or stopped.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);

const LAST_WORDS_TIMEOUT: Duration = Duration::from_secs(1);

/// What a call counts for while it is in flight.
#[derive(Clone, Copy)]
struct Slip {
    id: u64,
    deadline: Instant,
    bytes: usize,
    /// Whether its reply is in `bytes` too, as it is once that has had to wait.
    is_weighed: bool,
    only_reads: bool,
}

impl Slip {
    fn new(id: u64, deadline: Instant, bytes: usize) -> Self {
        Self { id, deadline, bytes, is_weighed: false, only_reads: false }
    }
}

/// What a call that holds up those behind it was waiting for.
enum Opened<'a> {
    Follow(Slip, Option<Subscriber>),
    Write(Slip, Submit<'a>),
}

pub(super) struct Connection<'a> {
    node: &'a Node,
    pass: &'a Pass,
    wire: Wire,
    /// As the client was told.
    cluster: Option<ClusterId>,
    is_edge: bool,
    subscriber: Option<Subscriber>,
    /// While there is one, no further call is taken.
    gate: Option<LocalBoxFuture<'a, Opened<'a>>>,
    running: FuturesUnordered<LocalBoxFuture<'a, (Slip, Finished)>>,
    finished: Vec<(Slip, Finished)>,
    /// Finished calls, each with the log index that the feed must reach before its reply.
    replies: VecDeque<(u64, Slip, Finished)>,
    call_bytes: usize,
    share: Share<'a>,
    gap: Option<Gap>,
    session: Session<'a>,
    /// The members' addresses, as the client was last told.
    addresses: Vec<String>,
    is_draining: bool,
}

impl<'a> Connection<'a> {
    pub fn new(node: &'a Node, pass: &'a Pass, mut wire: Wire, cluster: Option<ClusterId>, is_edge: bool) -> Self {
        wire.allow(frame::REQUEST);
        Self {
            node,
            pass,
            wire,
            cluster,
            is_edge,
            subscriber: None,
            gate: None,
            running: FuturesUnordered::new(),
            finished: Vec::new(),
            replies: VecDeque::new(),
            call_bytes: 0,
            share: Share::new(node),
            gap: None,
            session: Session::new(node, is_edge),
            addresses: Vec::new(),
            is_draining: false,
        }
    }

    pub async fn serve(mut self) {
        let Err(cause) = tokio::select! {
            biased;
            denial = self.pass.lapse() => Err(WireError::Denied(denial.to_string())),
            ended = self.run() => ended,
        };
        tracing::debug!(%cause, "closing a client's connection");
        if !matches!(cause, WireError::Io(_) | WireError::Closed) {
            drop((self.gate, self.running, self.finished, self.replies, self.session));
            say_last_words(self.wire, &FromNode::Closing(cause.to_string())).await;
        }
    }

    async fn run(&mut self) -> Result<Infallible, WireError> {
        let (node, told) = (self.node, self.cluster);
        let (mut outlook, mut cluster) = (node.source.watch_outlook(), node.source.watch_cluster());
        let mut joined = pin!(cluster.wait_for(|now| *now != told).map(drop));
        let mut stopping = pin!(node.stopping.cancelled());
        let (mut last_heard, mut silence) = (Instant::now(), pin!(sleep_until(Instant::now() + LONGEST_SILENCE)));
        outlook.mark_changed();
        loop {
            self.work()?;
            if self.is_draining && self.calls_in_flight() == 0 {
                return Err(closing("this node is stopping"));
            }
            let (may_read, may_feed) = (self.has_room(), self.subscriber.is_some() && self.may_send());
            tokio::select! {
                exchanged = self.wire.exchange(may_read) => last_heard = exchanged.map(|()| Instant::now())?,
                Some(finished) = self.running.next() => self.finished.push(finished),
                Some(opened) = OptionFuture::from(self.gate.as_mut()) => self.pass_gate(opened)?,
                _ = OptionFuture::from(self.subscriber.as_mut().map(Subscriber::news)), if may_feed => {}
                _ = outlook.changed(), if may_feed => self.send_addresses(&outlook.borrow_and_update()),
                () = &mut joined => return Err(closing("this node has just joined its cluster")),
                () = &mut stopping, if !self.is_draining => self.is_draining = true,
                () = &mut silence => {
                    if last_heard.elapsed() >= LONGEST_SILENCE {
                        return Err(closing("the connection was silent for too long"));
                    }
                    silence.as_mut().reset(last_heard + LONGEST_SILENCE);
                }
            }
        }
    }

    /// Does all that needs no waiting.
    fn work(&mut self) -> Result<(), WireError> {
        loop {
            while self.has_room()
                && let Some(call) = self.wire.take_with(|message| decode(message, self.is_edge))?
            {
                match call {
                    Ok(call) => self.start(call)?,
                    Err((slip, refusal)) => self.finished.push((slip, Err(refusal.into()))),
                }
            }
            let was_full = !self.has_room();
            while let Some(Some(finished)) = self.running.next().now_or_never() {
                self.finished.push(finished);
            }
            self.send();
            self.settle_share();
            if !(was_full && self.has_room()) {
                return Ok(());
            }
        }
    }

    fn has_room(&self) -> bool {
        // One client's large value must not hold up the proofs and misses of a whole edge.
        let most_bytes = self.share.most_of_own() + if self.is_edge { VALUE_BYTES.most as usize } else { 0 };
        let is_within_limits = self.calls_in_flight() < CALLS_IN_FLIGHT && self.call_bytes < most_bytes;
        is_within_limits && self.gate.is_none() && !self.is_draining
    }

    fn calls_in_flight(&self) -> usize {
        self.running.len() + self.finished.len() + self.replies.len()
    }

    fn may_send(&self) -> bool {
        self.wire.backlog() < MOST_BACKLOG
    }

    fn start(&mut self, Call { id, timeout_ms, request }: Call) -> Result<(), WireError> {
        let (node, pass, arrived) = (self.node, self.pass, clock::now());
        let bytes = match &request {
            Request::Read(read) => read.weight() + read.keys.len() * size_of::<Answer>(),
            Request::Write(write) => write.command.memory(),
            other => other.weight(),
        };
        let deadline = Instant::now() + Duration::from_millis(timeout_ms.into());
        let slip = Slip { only_reads: only_reads(&request), ..Slip::new(id, deadline, bytes) };
        self.call_bytes += bytes;
        node.holder.meters.calls.count(&request);
        if let Err(failure) = calls::check(&request, pass).map_err(Failure::from).and_then(|()| self.admit(&request)) {
            self.finished.push((slip, Err(failure)));
            return Ok(());
        }
        let (turns, timing) = (self.session.read_turns.clone(), Timing { start: arrived, deadline: slip.deadline });
        let lapse = if request.is_read() { Failure::NotFresh } else { Failure::Unavailable };
        match request {
            Request::Follow { resume, spaces } => {
                let interest = if self.is_edge {
                    Interest::Everything(None)
                } else {
                    Interest::Spaces(spaces.iter().copied().collect())
                };
                let resumed = timeout_at(slip.deadline, Subscriber::resume(&node.holder, resume, interest, arrived));
                return self.hold_up(async move {
                    let mut subscriber = resumed.await.ok();
                    // By now the node knows every space that the client can have subscribed to, unless it is gone.
                    if spaces.iter().any(|&space| pass.require_on(Right::Read, space).is_err()) {
                        subscriber.iter_mut().for_each(Subscriber::start_afresh);
                    }
                    Opened::Follow(slip, subscriber)
                });
            }
            // Waiting for room here keeps the client's writes in order.
            Request::Write(write) => {
                let write = self.session.prepare(Write { writer: pass.writer(write.writer), ..write });
                return self.hold_up(async move {
                    Opened::Write(slip, calls::make_room(node, write.await, slip.deadline).await)
                });
            }
            Request::Subscribe { space } => self.spawn(slip, lapse, calls::subscribe(node, space, arrived)),
            Request::Prove { max_age } => self.spawn(slip, lapse, calls::prove(node, max_age, arrived)),
            Request::Read(read) => self.spawn(slip, lapse, calls::read(node, read, arrived, turns)),
            Request::Scan(scan) => self.spawn(slip, lapse, calls::scan(node, scan, arrived, turns)),
            Request::Admin(request) => {
                self.spawn(slip, lapse, admin::answer(node, request, pass.rights.clone(), timing))
            }
            Request::Indexes { space } => self.spawn(slip, lapse, admin::indexes(node, space, arrived)),
            Request::QueryCache { space } => {
                self.spawn(slip, lapse, admin::query_cache(node, space, pass.rights.clone(), arrived, turns))
            }
            Request::Loader(call) => self.spawn(slip, lapse, calls::loader(node, *call, pass)),
            Request::Revalidate(keys) => self.spawn(slip, lapse, calls::revalidate(node, *keys, arrived, turns)),
            Request::Inquire(inquiry) => {
                let is_query = matches!(*inquiry, Inquiry::Query { .. });
                let turns = if is_query { self.session.query_turns.clone() } else { turns };
                self.spawn(slip, lapse, calls::inquire(node, *inquiry, timing, turns));
            }
            Request::Ledger(question) => self.spawn(slip, lapse, calls::ledger(node, question)),
            Request::Warm(warm) => self.spawn(slip, lapse, calls::warm(node, *warm, arrived, turns)),
            Request::Backup { id, step } => self.spawn(slip, lapse, backups::answer(node, id, step, timing, turns)),
            Request::Postgres(question) => self.spawn(slip, lapse, calls::postgres(node, question, timing)),
            Request::Inspect(inspect) => self.spawn(slip, lapse, calls::inspect(node, *inspect, slip.deadline)),
            Request::Report(edge) => self.finished.push((slip, admin::report(node, edge))),
            Request::Query(call) => {
                let query = self.session.query(*call, timing);
                self.spawn(slip, lapse, query);
            }
            Request::NextBatch(cursor) => self.spawn(slip, lapse, self.session.next_batch(cursor, timing)),
            Request::CloseCursor(cursor) => self.finished.push((slip, self.session.close_cursor(cursor))),
            Request::Begin { transaction, cache_size } => {
                self.finished.push((slip, self.session.begin(transaction, cache_size)));
            }
            Request::InTransaction { transaction, operation } => {
                self.spawn(slip, lapse, self.session.perform(transaction, *operation, timing));
            }
            Request::Rollback(transaction) => self.finished.push((slip, self.session.roll_back(transaction))),
        }
        Ok(())
    }

    fn hold_up(&mut self, gate: impl Future<Output = Opened<'a>> + 'a) -> Result<(), WireError> {
        self.gate.insert(Box::pin(gate)).now_or_never().map_or(Ok(()), |opened| self.pass_gate(opened))
    }

    fn pass_gate(&mut self, opened: Opened<'a>) -> Result<(), WireError> {
        self.gate = None;
        match opened {
            Opened::Follow(_, None) => return Err(closing("this node is behind what the client has seen")),
            Opened::Follow(slip, subscriber) => {
                self.subscriber = subscriber;
                self.finished.push((slip, Ok(Reply::Done.into())));
            }
            Opened::Write(slip, submit) => self.spawn(slip, Failure::Unavailable, submit()),
        }
        Ok(())
    }

    /// Runs a call until its deadline, and then fails it with `lapse`.
    fn spawn(&mut self, slip: Slip, lapse: fn(String) -> Failure, call: impl Future<Output = Finished> + 'a) {
        let node = self.node;
        self.running.push(Box::pin(async move {
            let finished = timeout_at(slip.deadline, call).await;
            (slip, finished.unwrap_or_else(|_| Err(lapse(calls::cause_of_delay(node)))))
        }));
    }

    fn send(&mut self) {
        if !self.may_send() {
            return;
        }
        let feed = |subscriber: &mut Subscriber| {
            subscriber.send_changes(&self.node.holder, MOST_BACKLOG, |message| self.wire.queue(&message))
        };
        let position = self.subscriber.as_mut().map_or(0, feed);
        self.replies.extend(self.finished.drain(..).map(|(slip, finished)| (position, slip, finished)));
        // At least one goes if it is due, so that a busy feed cannot starve the replies.
        // After a log was rolled back, the position can be behind what it was.
        while let Some((_, slip, finished)) = self
            .replies
            .pop_front_if(|(due, ..)| self.subscriber.as_ref().is_none_or(|feed| feed.has_read(position.min(*due))))
        {
            if let Some(subscriber) = &mut self.subscriber {
                subscriber.send_position(|message| self.wire.queue(&message));
            }
            match self.unless_too_large(slip, finished) {
                Ok(Ready::Reply { reply, .. }) => self.reply(slip, Ok(reply)),
                Ok(Ready::Subscribe(space)) => self.subscribe(slip, space),
                Err(failure) => self.reply(slip, Err(failure)),
            }
            if !self.may_send() {
                break;
            }
        }
    }

    fn reply(&mut self, slip: Slip, result: Result<Reply, Failure>) {
        self.call_bytes -= slip.bytes;
        if let Err(failure) = &result {
            self.node.holder.meters.count_failure(failure);
        }
        self.wire.queue(&FromNode::Reply { id: slip.id, result });
    }

    /// The schema is taken after the feed was read, so each later change to the space reaches the subscriber.
    fn subscribe(&mut self, slip: Slip, name: String) {
        let schema = self.node.holder.schema();
        match (&mut self.subscriber, schema.space(&name)) {
            (Some(subscriber), Ok(space)) => {
                subscriber.add(&self.node.holder, space.id);
                self.reply(slip, Ok(Reply::Subscribed { space: space.id, max_staleness: schema.bound(space) }));
            }
            // It has just been dropped, and saying so must not overtake the feed either.
            (Some(_), Err(_)) => self.spawn(slip, Failure::NotFresh, calls::subscribe(self.node, name, clock::now())),
            (None, _) => {
                let unfollowed = "a connection must follow the feed before it subscribes".to_owned();
                self.reply(slip, Err(Refusal::Invalid(unfollowed).into()));
            }
        }
    }

    fn send_addresses(&mut self, outlook: &Outlook) {
        let mut addresses: Vec<String> = outlook.members.iter().map(|(_, address)| address.clone()).collect();
        addresses.sort();
        addresses.dedup();
        if !addresses.is_empty() && addresses != self.addresses {
            self.addresses.clone_from(&addresses);
            self.wire.queue(&FromNode::Addresses(addresses));
        }
    }
}

/// A call that cannot be decoded ends its connection, unless that is an edge's. The edge would send it again, and one
/// client's call at a limit, grown by what the edge adds, would keep all the others from the feed.
fn decode(message: &[u8], is_edge: bool) -> Result<Result<Call, (Slip, Refusal)>, WireError> {
    match codec::decode_request(message) {
        Ok(call) => Ok(Ok(call)),
        Err(cause) if is_edge => {
            let slip = Slip::new(codec::decode_prefix(message)?.0, Instant::now(), 0);
            Ok(Err((slip, Refusal::Invalid(format!("an edge's upstream cannot take the request: {cause}")))))
        }
        Err(cause) => Err(cause.into()),
    }
}

fn closing(cause: &str) -> WireError {
    WireError::Refused(cause.to_owned())
}

/// Sends a last message, and lingers: closing with input unread would reset the connection, and could lose it.
pub(super) async fn say_last_words(mut wire: Wire, message: &impl Serialize) {
    wire.queue(message);
    timeout(LAST_WORDS_TIMEOUT, wire.close()).await.ok();
}
