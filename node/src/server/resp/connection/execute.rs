//! Running one command, in its place among the connection's others.
//!
//! A read finishes before the next command starts. A write does not, so a read behind writes either waits for them or
//! joins them in the log, where it sees exactly those before it.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::id::Version;
use freshbound_protocol::message::{Act, Committed, Demand, Failure, Look, Program, Refusal, Seen, Step};
use futures_util::future::poll_immediate;
use tokio::time::timeout;

use super::Connection;
use crate::access::authorize_program;
use crate::server::calls::cause_of_delay;
use crate::server::load::{ALLOWANCE, Shortage};
use crate::server::resp::SPACES;
use crate::server::resp::commands::{self, Call, Command, Plan, Run};
use crate::server::resp::job::{Assembly, Job, Part, aborted, not_done, overloaded};
use crate::server::resp::pipeline::Sent;
use crate::server::resp::reply::{Protocol, Reply};
use crate::server::resp::tracking::Tracking;
use crate::server::resp::transaction::Queue;

/// A node whose proof is older sends no write, whose outcome would most likely stay unknown.
const OLDEST_PROOF_FOR_WRITES: Duration = Duration::from_secs(1);

/// After this many reads in a row have joined the log, the next waits, and so finds the cache again.
const MOST_LOOKS_IN_LOG: usize = 64;

impl Connection<'_> {
    pub(super) async fn execute(&mut self, request: &[&[u8]]) -> io::Result<()> {
        let Some((name, words)) = request.split_first() else { return Ok(()) };
        // A web page can make a browser post commands to any port.
        if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
            return Err(io::Error::other("it speaks HTTP"));
        }
        match commands::find(name, words) {
            Ok(command) => self.dispatch(command, request).await?,
            Err(_) if name.eq_ignore_ascii_case(b"exec") => {
                (self.session.choices.queue, self.session.choices.watches) = Default::default();
                self.reply(aborted("wrong number of arguments for 'exec' command"));
            }
            Err(error) => self.refuse(error),
        }
        if self.session.choices.queue.is_none() && !commands::is_of_client(name, words) {
            self.session.choices.is_excepted = false;
        }
        Ok(())
    }

    async fn dispatch(&mut self, command: &Command, request: &[&[u8]]) -> io::Result<()> {
        if self.session.identity.is_stranger() && !commands::is_for_strangers(command) {
            self.reply(Reply::Error("NOAUTH Authentication required.".to_owned()));
            return Ok(());
        }
        let (choices, words) = (&mut self.session.choices, &request[1..]);
        let database = choices.queue.as_ref().map_or(choices.database, |queue| queue.database);
        let call = Call { name: command.name, words, database, cursors: &self.session.server.cursors };
        if choices.is_subscribed
            && choices.protocol == Protocol::Two
            && let Some(reply) = commands::while_subscribed(&call)
        {
            self.reply(reply);
            return Ok(());
        }
        if let (Run::Data(_) | Run::Control(_), Some(queue)) = (command.run, &mut choices.queue)
            && let Err(refusal) = queue.count(request, matches!(command.run, Run::Control(_)))
        {
            self.refuse(refusal.into());
            return Ok(());
        }
        if let (Run::Data(_), Some(queue)) = (command.run, &choices.queue)
            && queue.size.bytes >= ALLOWANCE
            && self.share.lacks_memory()
        {
            self.refuse(overloaded(&self.share.refuse(Shortage::Memory)));
            return Ok(());
        }
        let reply = match (command.run, &mut choices.queue) {
            (Run::Data(plan), Some(queue)) => {
                queue.add_plan(plan(&call).unwrap_or_else(Plan::Reply));
                Reply::Status("QUEUED")
            }
            (Run::Control(control), Some(queue)) => {
                queue.database = commands::database_after(&call);
                queue.add(Part::Control(control, words.iter().map(|word| word.to_vec()).collect()));
                Reply::Status("QUEUED")
            }
            (Run::Data(plan), None) => match plan(&call) {
                Ok(Plan::Step(step, shape)) => {
                    let program = Arc::new(Program::from(step));
                    let job =
                        Job { program, assembly: Assembly::Command(shape), is_tracked: self.session.is_tracked() };
                    return self.start(job, request.iter().map(|word| word.len()).sum()).await;
                }
                Ok(Plan::Reply(reply)) | Err(reply) => reply,
            },
            (Run::Control(control), None) | (Run::Immediate(control), _) => {
                self.drain().await?;
                let doorkeeper = &self.node.doorkeeper;
                if let Some(token) = commands::token_in(&call).filter(|_| doorkeeper.needs_token()) {
                    self.session.identity.verdict = Some(self.wait_for(doorkeeper.authenticate(Some(token))).await?);
                }
                let reply = control(&mut self.session, words).unwrap_or_else(|error| error);
                self.session.identity.verdict = None;
                reply
            }
            (Run::Multi, Some(_)) => Reply::error("MULTI calls can not be nested"),
            (Run::Multi, queue) => {
                *queue = Some(Queue::new(database));
                Reply::OK
            }
            (Run::Watch, Some(_)) => Reply::error("WATCH inside MULTI is not allowed"),
            (Run::Watch, None) => self.watch(call.all(0)).await?,
            (Run::Discard, None) => Reply::error("DISCARD without MULTI"),
            (Run::Discard, queue) => {
                (*queue, choices.watches) = Default::default();
                Reply::OK
            }
            (Run::Exec, queue) => match queue.take() {
                Some(queue) => return self.exec(queue).await,
                None => Reply::error("EXEC without MULTI"),
            },
        };
        self.reply(reply);
        Ok(())
    }

    fn refuse(&mut self, error: Reply) {
        self.session.choices.queue.iter_mut().for_each(|queue| queue.is_spoilt = true);
        self.reply(error);
    }

    /// It is a strong read, so `EXEC` fails only for what is written later, and the reads between are as fresh.
    async fn watch(&mut self, keys: Vec<Bytes>) -> io::Result<Reply> {
        let database = self.session.choices.database;
        let step = Step { space: SPACES[database].to_owned(), act: Act::Look(Look::Keys(keys.clone())) };
        let program = Arc::new(Program::from(step));
        let looked = match self.check(&program) {
            Ok(()) => self.look(program, Some(Duration::ZERO)).await?,
            Err(refusal) => Err(refusal.into()),
        };
        let watches = &mut self.session.choices.watches;
        let watched = match looked.map(|(mut seen, index)| (seen.pop(), index)) {
            Ok((Some(Seen::Keys(found)), since)) => watches.add(database, &keys, found, since).map_err(Reply::from),
            Err(Failure::Refused(refusal)) => Err(refusal.into()),
            _ => Err(not_done(&cause_of_delay(self.node))),
        };
        watches.has_failed |= watched.is_err();
        Ok(watched.err().unwrap_or(Reply::OK))
    }

    async fn exec(&mut self, queue: Queue) -> io::Result<()> {
        let (watches, holder) = (std::mem::take(&mut self.session.choices.watches), &self.node.holder);
        let refusal = if queue.is_spoilt {
            Some(Reply::Error("EXECABORT Transaction discarded because of previous errors.".to_owned()))
        } else if watches.absent_since().is_some() {
            self.drain().await?;
            match self.in_time(holder.prove(self.arrived, Duration::ZERO)).await? {
                Ok(_) => watches.may_absent_key_have_been_written(holder).then_some(Reply::NilArray),
                Err(cause) => Some(not_done(&cause)),
            }
        } else {
            None
        };
        if let Some(refusal) = refusal.or(watches.has_failed.then_some(Reply::NilArray)) {
            self.reply(refusal);
            return Ok(());
        }
        let bytes = queue.size.bytes;
        let job = queue.into_job(watches, self.session.is_tracked());
        let has_controls = job.has_controls();
        self.start(job, bytes).await?;
        if has_controls { self.drain().await } else { Ok(()) }
    }

    async fn start(&mut self, job: Job, bytes: usize) -> io::Result<()> {
        if let Err(refusal) = self.check(&job.program) {
            self.reply(job.assembly.fail(refusal.into(), false));
            return Ok(());
        }
        let is_listing = |step: &Step| matches!(step.act, Act::Look(Look::List { .. } | Look::Sample { .. }));
        let only_looks = job.program.only_looks();
        let meters = &self.node.holder.meters;
        if only_looks { &meters.calls.read } else { &meters.calls.write }.inc();
        self.looks_in_log = if only_looks { self.looks_in_log + 1 } else { 0 };
        let may_join_log = !self.pipeline.is_empty() && self.looks_in_log <= MOST_LOOKS_IN_LOG;
        if only_looks && (!may_join_log || job.program.steps.iter().any(is_listing)) {
            match self.look(job.program.clone(), self.session.choices.bound).await? {
                Ok((seen, _))
                    if self.share.lacks_memory() && seen.iter().map(Seen::weight).sum::<usize>() >= ALLOWANCE =>
                {
                    self.reply(overloaded(&self.share.refuse(Shortage::Memory)));
                }
                Ok((seen, index)) => self.finish(job, seen, index, Version::default()),
                Err(failure) => self.reply(job.assembly.fail(failure, false)),
            }
            return Ok(());
        }
        if let Some(shortage) = self.shortage(bytes).filter(|_| self.pipeline.is_empty()) {
            self.reply(overloaded(&self.share.refuse(shortage)));
            return Ok(());
        }
        match self.in_time(self.node.holder.prove(self.arrived, OLDEST_PROOF_FOR_WRITES)).await? {
            Ok(_) => self.pipeline.send(job, bytes),
            Err(cause) => {
                meters.unavailable.inc();
                self.reply(not_done(&cause));
            }
        }
        Ok(())
    }

    fn check(&self, program: &Program) -> Result<(), Refusal> {
        program.check().and_then(|()| authorize_program(self.session.identity.rights(), program))
    }

    /// Reads behind all of the connection's writes.
    async fn look(
        &mut self,
        program: Arc<Program>,
        max_staleness: Option<Duration>,
    ) -> io::Result<Result<(Vec<Seen>, u64), Failure>> {
        self.drain().await?;
        if program.steps.is_empty() {
            return Ok(Ok((Vec::new(), self.node.holder.cache.index())));
        }
        let (demand, turns) = (Demand { max_staleness, at_least: None }, self.turns.clone());
        let looked = self.in_time(self.node.reader.look(program, demand, self.arrived, &turns)).await?;
        let looked = looked.unwrap_or_else(|cause| Err(Failure::NotFresh(cause)));
        Ok(looked.inspect_err(|failure| self.node.holder.meters.count_failure(failure)))
    }

    /// Gives the result of `work`, or why it did not come in time.
    pub(super) async fn in_time<T>(&mut self, work: impl Future<Output = T>) -> io::Result<Result<T, String>> {
        let (mut work, holder) = (pin!(work), &self.node.holder);
        if let Some(result) = poll_immediate(work.as_mut()).await {
            return Ok(Ok(result));
        }
        // Otherwise a pipeline would wait out the time limit once for each command.
        let is_hopeless =
            self.has_timed_out && holder.cache.freshness().age_within(clock::now(), OLDEST_PROOF_FOR_WRITES).is_none();
        let limit = holder.schema().settings.resp_timeout;
        let result = if is_hopeless { None } else { self.wait_for(timeout(limit, work)).await?.ok() };
        self.has_timed_out |= result.is_none();
        Ok(result.ok_or_else(|| cause_of_delay(self.node)))
    }

    pub(super) fn finish_write(&mut self, sent: Sent, outcome: Result<Committed, Failure>) {
        let Sent { job, born, replies_behind, .. } = sent;
        match outcome {
            Ok(Committed { seen, version, .. }) => self.finish(job, seen, born, version),
            Err(failure) => {
                self.node.holder.meters.count_failure(&failure);
                let has_edits = job.program.steps.iter().any(|step| matches!(step.act, Act::Edit(_)));
                if has_edits && !matches!(failure, Failure::Refused(_) | Failure::Conflict { .. }) {
                    self.session.choices.tracking.iter_mut().for_each(Tracking::doubt_own_writes);
                }
                self.session.write(job.assembly.fail(failure, has_edits));
            }
        }
        replies_behind.into_iter().for_each(|reply| self.session.write(reply));
    }

    /// Writes the reply, behind the notices that are due. What was seen reflects `index` and `version`, or more.
    fn finish(&mut self, job: Job, seen: Vec<Seen>, index: u64, version: Version) {
        self.session.track(Tracking::catch_up);
        // A transaction's own commands can turn tracking on, or make an exception of it.
        let is_tracked = job.is_tracked || job.has_controls();
        let reply = job.assembly.succeed(seen, &mut self.session);
        self.session.write(reply);
        let looks =
            job.program.steps.iter().filter_map(|step| if let Act::Look(look) = &step.act { Some(look) } else { None });
        let keys = looks.flat_map(Look::keys);
        self.session.track(|tracking| {
            let has_news = keys.clone().next().is_some() || (tracking.is_broadcast() && !job.program.only_looks());
            if is_tracked && has_news { tracking.remember(keys, index, version) } else { Vec::new() }
        });
    }
}
