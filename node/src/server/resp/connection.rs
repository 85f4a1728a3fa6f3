//! One Redis client's socket: requests in, and replies and notices out.
//!
//! Commands are taken one after another. Whenever one has to wait, the connection does whatever else is due.

mod execute;
mod gets;

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use freshbound_client::internal::{Socket, clock};
use freshbound_protocol::resp::Parser;
use freshbound_protocol::time::Moment;
use futures_util::future::OptionFuture;
use tokio::io::AsyncWrite;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use self::gets::Ahead;
use super::Server;
use super::identity::{Identity, STRANGERS_BYTES};
use super::job::overloaded;
use super::pipeline::Pipeline;
use super::reply::Reply;
use super::session::Session;
use super::tracking::Tracking;
use crate::cache::Turns;
use crate::server::load::{ALLOWANCE, Share, Shortage};
use crate::server::node::Node;

/// The input's buffer is given up when it has grown past this for a large request.
const MOST_IDLE_BYTES: usize = 1 << 20;

/// While the node is short of memory, the unfinished input and the replies that a connection may have waiting.
const MOST_BYTES_IN_SHORTAGE: usize = 4 * ALLOWANCE;

/// How long a client may take nothing, when its replies are at their ceiling or the connection is closing.
const LONGEST_STALL: Duration = Duration::from_secs(2);

pub(super) struct Connection<'a> {
    node: &'a Node,
    /// Input and output wait at once, and each borrows it only while it is polled.
    socket: &'a RefCell<Socket>,
    session: Session<'a>,
    pipeline: Pipeline<'a>,
    turns: Turns,
    /// When the input last grew. Every command in it was sent before then.
    arrived: Moment,
    /// A command in the input has run out of time.
    has_timed_out: bool,
    /// The commands at the end of the pipeline that only look.
    looks_in_log: usize,
    ahead: Ahead,
    most_waiting: usize,
    input_bytes: usize,
    share: Share<'a>,
}

impl<'a> Connection<'a> {
    pub fn new(
        server: &'a Server,
        socket: &'a RefCell<Socket>,
        addresses: (SocketAddr, SocketAddr),
        handshake: OwnedSemaphorePermit,
    ) -> Self {
        let (node, pipeline) = (&*server.node, Pipeline::new(&server.node));
        Self {
            node,
            socket,
            session: Session::new(server, addresses, pipeline.writer, Identity::new(&node.doorkeeper, Some(handshake))),
            pipeline,
            turns: Turns::new(1),
            arrived: clock::now(),
            has_timed_out: false,
            looks_in_log: 0,
            ahead: Ahead::default(),
            most_waiting: node.holder.schema().settings.resp_waiting_replies,
            input_bytes: 0,
            share: Share::new(node),
        }
    }

    pub async fn serve(mut self) {
        let served = async {
            self.run().await?;
            self.close().await
        };
        if let Err(cause) = served.await {
            tracing::debug!(%cause, "a Redis client's connection ended");
        }
    }

    async fn run(&mut self) -> io::Result<()> {
        let (mut input, mut parser, node, socket) = (BytesMut::new(), Parser::default(), self.node, self.socket);
        let mut stopping = pin!(node.stopping.cancelled());
        while !self.session.is_quitting {
            self.input_bytes = input.len();
            if let length @ 1.. = self.answer_gets(&input).await? {
                // It may have seen the start of the first.
                parser = Parser::default();
                self.pass(&mut input, length).await?;
                continue;
            }
            match parser.next(&input) {
                Ok(Some(request)) => {
                    let length = request.length;
                    self.make_room().await?;
                    self.session.identity.check()?;
                    self.execute(&request.words).await?;
                    self.pass(&mut input, length).await?;
                }
                Ok(None) if input.len() > STRANGERS_BYTES && self.session.identity.is_stranger() => {
                    self.reply(Reply::error("Protocol error: unauthenticated bulk length"));
                    break;
                }
                Ok(None) if input.len() > MOST_BYTES_IN_SHORTAGE && self.share.lacks_memory() => {
                    self.reply(overloaded(&self.share.refuse(Shortage::Memory)));
                    self.input_bytes = 0;
                    break;
                }
                Ok(None) => {
                    let more = async {
                        tokio::select! {
                            biased;
                            () = &mut stopping => Ok(0),
                            received = receive(socket, &mut input) => received,
                        }
                    };
                    self.session.is_quitting = self.wait_for(more).await?? == 0;
                    (self.arrived, self.has_timed_out) = (clock::now(), false);
                    self.most_waiting = node.holder.schema().settings.resp_waiting_replies;
                }
                Err(malformed) => {
                    self.reply(Reply::error(format_args!("Protocol error: {malformed}")));
                    break;
                }
            }
        }
        Ok(())
    }

    /// Moves on from commands that have been run.
    async fn pass(&mut self, input: &mut BytesMut, length: usize) -> io::Result<()> {
        // A reply may show a write that came after a revocation in between.
        self.session.identity.check()?;
        input.advance(length);
        self.ahead.bytes = self.ahead.bytes.saturating_sub(length);
        consume_budget().await;
        Ok(())
    }

    /// Sends what is owed, and lingers: closing with input unread would reset the connection, and could lose it.
    async fn close(&mut self) -> io::Result<()> {
        self.drain().await?;
        while !self.session.outbox.is_empty() {
            timeout(LONGEST_STALL, self.session.outbox.send(self.socket)).await??;
        }
        let shutdown = poll_fn(|context| Pin::new(&mut *self.socket.borrow_mut()).poll_shutdown(context));
        timeout(LONGEST_STALL, shutdown).await??;
        let discard = async {
            while !self.node.stopping.is_cancelled() && receive(self.socket, &mut BytesMut::new()).await? > 0 {
                consume_budget().await;
            }
            Ok(())
        };
        timeout(LONGEST_STALL, discard).await?
    }

    /// Sends a reply that needs no waiting, in its turn.
    fn reply(&mut self, reply: Reply) {
        if let Some(reply) = self.pipeline.hold(reply) {
            self.session.write(reply);
        }
    }

    async fn wait_for<T>(&mut self, wanted: impl Future<Output = T>) -> io::Result<T> {
        let mut wanted = pin!(wanted);
        loop {
            if let Some(result) = self.attend(wanted.as_mut()).await? {
                return Ok(result);
            }
        }
    }

    /// Waits until every write has its reply.
    async fn drain(&mut self) -> io::Result<()> {
        while !self.pipeline.is_empty() {
            self.attend(pin!(pending::<()>())).await?;
        }
        Ok(())
    }

    /// Waits until another command may be taken. In an overloaded node a pipeline is slowed before any of it is refused.
    async fn make_room(&mut self) -> io::Result<()> {
        while self.pipeline.is_full(self.share.most_of_own())
            || (!self.pipeline.is_empty() && self.shortage(0).is_some())
        {
            self.attend(pin!(pending::<()>())).await?;
        }
        self.send_excess().await
    }

    /// What the node lacks for one more write, of this many bytes.
    fn shortage(&self, bytes: usize) -> Option<Shortage> {
        let (commands, held) = self.pipeline.held();
        self.share.shortage(commands, held + bytes)
    }

    /// A client may send a whole pipeline before it reads, so waiting for it here could last for ever.
    async fn send_excess(&mut self) -> io::Result<()> {
        while self.has_excess() {
            timeout(LONGEST_STALL, self.session.outbox.send(self.socket)).await.inspect_err(|_| {
                let id = self.session.client.id;
                tracing::warn!(
                    "closing Redis client {id}, which reads nothing and is past resp.max_waiting_replies or \
                     server.max_call_memory"
                );
            })??;
        }
        Ok(())
    }

    /// Also declares what the connection holds.
    fn has_excess(&mut self) -> bool {
        let ((commands, sent), waiting) = (self.pipeline.held(), self.session.outbox.len());
        let queued = self.session.choices.queue.as_ref().map_or(0, |queue| queue.size.bytes);
        self.share.declare(commands, self.input_bytes + queued + sent + waiting);
        waiting > if self.session.identity.is_stranger() { STRANGERS_BYTES } else { self.most_waiting }
            || (waiting > MOST_BYTES_IN_SHORTAGE && self.share.lacks_memory())
    }

    /// Does one thing that is due, or else gives the result of `wanted`.
    async fn attend<T>(&mut self, wanted: Pin<&mut impl Future<Output = T>>) -> io::Result<Option<T>> {
        self.send_excess().await?;
        let Session { client, outbox, choices, identity, .. } = &mut self.session;
        let bound = choices.bound;
        let tracked = choices.tracking.as_mut().map(|tracking| Tracking::next_notices(tracking, bound));
        tokio::select! {
            biased;
            denial = identity.lapse() => return Err(io::Error::other(denial)),
            Some((sent, outcome)) = self.pipeline.next() => self.finish_write(sent, outcome),
            sent = outbox.send(self.socket), if !outbox.is_empty() => sent?,
            notices = client.next_notices() => self.session.show(notices),
            Some(notices) = OptionFuture::from(tracked) => self.session.track(|_| notices),
            result = wanted => return Ok(Some(result)),
        }
        Ok(None)
    }
}

/// Gives how many bytes came. Dropping the future loses nothing.
async fn receive(socket: &RefCell<Socket>, input: &mut BytesMut) -> io::Result<usize> {
    if input.is_empty() && input.try_reclaim(MOST_IDLE_BYTES) {
        *input = BytesMut::new();
    }
    poll_fn(|context| socket.borrow_mut().poll_receive(context, input)).await
}
