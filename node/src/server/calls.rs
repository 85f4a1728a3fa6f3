//! What each kind of call does. Every one ends at or before the node's position.

use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::Receipt;
use freshbound_protocol::message::{
    Answer, Command, Failure, Finding, Inquiry, Inspect, LedgerQuestion, LoaderCall, PostgresQuestion, Read, Refusal,
    Reply, Request, Revalidated, Revalidation, Scan, Stamp, Warm, Write,
};
use freshbound_protocol::proof::Proof;
use freshbound_protocol::time::Moment;
use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::{Instant, timeout_at};

use super::node::Node;
use crate::access::{self, Pass};
use crate::cache::{Turn, Turns};
use crate::consensus::Decision;
use crate::postgres::Databases;
use crate::query::Timing;
use crate::settings;
use crate::source::{Source, wrong_reply};
use crate::store::Outcome;

/// An edge holds on to a write no longer than this. A client that still waits sends it again.
const LONGEST_RELAY: Duration = Duration::from_secs(60);

pub(super) type Finished = Result<Ready, Failure>;

pub(super) type Submit<'a> = Box<dyn FnOnce() -> LocalBoxFuture<'a, Finished> + 'a>;

pub(super) enum Ready {
    Reply {
        reply: Reply,
        _turn: Option<Turn>,
    },
    /// The space exists. The connection subscribes to it as it replies, at one place in the feed.
    Subscribe(String),
}

impl From<Reply> for Ready {
    fn from(reply: Reply) -> Self {
        Ready::Reply { reply, _turn: None }
    }
}

/// Refuses a request before anything is done for it.
pub(super) fn check(request: &Request, pass: &Pass) -> Result<(), Refusal> {
    request.check()?;
    access::authorize(&pass.rights, request)?;
    let Request::Write(Write { command: Command::Configure { name, value }, .. }) = request else { return Ok(()) };
    let checked = value.as_ref().map_or_else(|| settings::check_name(name), |value| settings::check(name, value));
    checked.map_err(|error| Refusal::Invalid(error.to_string()))
}

/// Why a call has run out of time, as far as the node can tell.
pub(super) fn cause_of_delay(node: &Node) -> String {
    let address = node.source.address();
    match node.source.trouble(&node.holder) {
        Some(trouble) => format!("{address} cannot prove freshness: {trouble}"),
        None => format!("{address} did not finish in time"),
    }
}

pub(super) async fn prove(node: &Node, max_age: Duration, arrived: Moment) -> Finished {
    let age = node.holder.prove(arrived, max_age).await;
    let (freshness, schema) = (node.holder.cache.freshness(), node.holder.schema());
    let mut streams = freshness.streams.ages(arrived);
    streams.retain(|stream| schema.streamed.contains(&stream.space));
    Ok(Reply::Proof(Proof { age, log_time: freshness.latest_log_time(clock::now()) }, streams).into())
}

pub(super) async fn subscribe(node: &Node, space: String, arrived: Moment) -> Finished {
    node.reader.find_space(&space, arrived).await?;
    Ok(Ready::Subscribe(space))
}

pub(super) async fn read(node: &Node, read: Read, arrived: Moment, turns: Turns) -> Finished {
    let (answers, turn) = node.reader.read(read, arrived, &turns).await?;
    Ok(Ready::Reply { reply: Reply::Answers(answers), _turn: turn })
}

pub(super) async fn scan(node: &Node, scan: Scan, arrived: Moment, turns: Turns) -> Finished {
    let (page, turn) = node.reader.scan(scan, arrived, &turns).await?;
    Ok(Ready::Reply { reply: Reply::Page(page), _turn: Some(turn) })
}

pub(super) async fn ledger(node: &Node, question: LedgerQuestion) -> Finished {
    Ok(Reply::Ledger(node.objects.consult(question).await?).into())
}

pub(super) async fn postgres(node: &Node, question: Box<PostgresQuestion>, timing: Timing) -> Finished {
    Ok(match &node.databases {
        Databases::Directly(postgres) => Reply::Postgres(postgres.answer(*question, timing.start).await?).into(),
        Databases::Through(upstream) => upstream.relay.call(Request::Postgres(question), timing.deadline).await?.into(),
    })
}

pub(super) async fn loader(node: &Node, call: LoaderCall, pass: &Pass) -> Finished {
    Ok(Reply::Loader(node.loaders.answer(call, pass).await?).into())
}

pub(super) async fn revalidate(node: &Node, revalidation: Revalidation, arrived: Moment, turns: Turns) -> Finished {
    let (read, stamps) = revalidation.split();
    let (mut answers, turn) = node.reader.read(read, arrived, &turns).await?;
    let spare = |(answer, stamp): (&mut Answer, Option<Stamp>)| {
        answer.found.take_if(|found| stamp.is_some_and(|stamp| stamp == Stamp::of(found))).is_some()
    };
    let is_unchanged = answers.answers.iter_mut().zip(stamps).map(spare).collect();
    Ok(Ready::Reply { reply: Reply::Revalidated(Revalidated { answers, is_unchanged }), _turn: turn })
}

pub(super) async fn warm(node: &Node, warm: Warm, arrived: Moment, turns: Turns) -> Finished {
    let _turn = turns.take().await;
    Ok(Reply::Warmed(node.reader.warm(warm, arrived).await?).into())
}

pub(super) async fn inspect(node: &Node, inspect: Inspect, deadline: Instant) -> Finished {
    Ok(Reply::Inspected(Box::new(node.inspector.answer(inspect, deadline).await?)).into())
}

pub(super) async fn inquire(node: &Node, inquiry: Inquiry, timing: Timing, turns: Turns) -> Finished {
    let turn = turns.take().await;
    let finding = match inquiry {
        Inquiry::Lookup(lookup) => {
            let (entries, age, checks) = node.transactions.entries(lookup, timing.start).await?;
            Finding::Entries { entries, age, checks }
        }
        Inquiry::Query { call, pending } => {
            let (answer, checks) = node.transactions.query(call, pending, timing).await?;
            Finding::Query { answer, checks }
        }
        Inquiry::IsHeld { space, subjects, counts_waits } => {
            Finding::IsHeld(node.loaders.home.is_held(&space, subjects, counts_waits).await?)
        }
        Inquiry::Look { program, demand } => {
            // It has its turn already.
            let (seen, true_at) = node.reader.look(program, demand, timing.start, &Turns::new(1)).await?;
            Finding::Seen { seen, true_at }
        }
    };
    Ok(Ready::Reply { reply: Reply::Finding(Box::new(finding)), _turn: Some(turn) })
}

/// Waits until there is room for a write. Calling the result puts it in line, behind those that came before.
pub(super) async fn make_room(node: &Node, write: Write, deadline: Instant) -> Submit<'_> {
    match &node.source {
        Source::Member(replica) => {
            let writes = vec![write];
            let room = replica.proposer.room_for(&writes).await;
            Box::new(move || Box::pin(commit(node, replica.proposer.propose(writes, room))))
        }
        // The connection polls its calls in the order that they were started, and the relay keeps that order.
        Source::Edge(upstream) => {
            let deadline = deadline.min(Instant::now() + LONGEST_RELAY);
            Box::new(move || Box::pin(upstream.relay.call(Request::Write(write), deadline).map_ok(Ready::from)))
        }
    }
}

/// The outcomes of writes that are put in line together, behind those whose futures were polled before.
pub(super) async fn write_all(node: &Node, writes: Vec<Write>, deadline: Instant) -> Vec<Outcome> {
    let too_late = |_| Err(Failure::Unavailable(cause_of_delay(node)));
    let Source::Member(replica) = &node.source else {
        let relay = async |write| {
            let relayed = timeout_at(deadline, make_room(node, write, deadline).then(|submit| submit())).await;
            match relayed.unwrap_or_else(too_late)? {
                Ready::Reply { reply: Reply::Committed { committed, .. }, .. } => Ok(committed),
                _ => Err(wrong_reply()),
            }
        };
        return join_all(writes.into_iter().map(relay)).await;
    };
    let count = writes.len();
    let decided = timeout_at(deadline, async {
        let room = replica.proposer.room_for(&writes).await;
        reach(node, replica.proposer.propose(writes, room)).await
    });
    let decided = decided.await.unwrap_or_else(|_| Err(Failure::Unavailable(cause_of_delay(node))));
    decided.map_or_else(|failure| vec![Err(failure); count], |(_, outcomes)| outcomes)
}

async fn commit(node: &Node, decision: Decision) -> Finished {
    let (index, mut outcomes) = reach(node, decision).await?;
    let receipt = Receipt { cluster: node.source.cluster().unwrap_or_default(), index };
    Ok(Reply::Committed { committed: outcomes.pop().ok_or_else(wrong_reply)??, receipt }.into())
}

/// A conflict waits for the position too, so that reading again shows what it conflicted with.
async fn reach(node: &Node, decision: Decision) -> Result<(u64, Vec<Outcome>), Failure> {
    let (index, outcomes) = decision.await.map_err(|_| Failure::Unavailable("this node is stopping".to_owned()))?;
    node.holder.reach(index).await;
    Ok((index, outcomes))
}
