//! The callers' side of the driver.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_protocol::limits::{CALLS_IN_FLIGHT, SPACE_NAME_BYTES};
use freshbound_protocol::message::{Command, Failure, Refusal, Reply, Request};
use futures_util::future::OptionFuture;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::addresses::Reached;
use super::blocks::Links;
use super::{Addresses, Driver};
use crate::error::Error;
use crate::near::{Near, SpaceState};

/// The calls in flight, less room for the driver's own. Further ones wait their turn.
const WINDOW: usize = CALLS_IN_FLIGHT - 8;

/// A call takes one more place in the window for each of these, so the window holds about 64 MiB.
const BYTES_PER_PLACE: usize = 64 << 10;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A longer time limit is cut to this, which no clock overflows on.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(30 * 24 * 3600);

/// Something that a caller wants from a node.
pub(crate) enum Job {
    Write(Command),
    Subscribe(Arc<SpaceState>),
    Request(Request),
}

impl Job {
    /// Checks the job against the limits, and returns its weight.
    fn check(&self) -> Result<usize, Refusal> {
        match self {
            Job::Write(command) => command.check().map(|()| command.weight()),
            Job::Subscribe(space) => SPACE_NAME_BYTES.check(space.name.len()).map(|()| 0),
            Job::Request(request) => request.check().map(|()| request.weight()),
        }
    }

    /// How to report that the job ran out of time.
    pub(super) fn lapse(&self, was_sent: bool) -> fn(String) -> Error {
        match self {
            Job::Write(_) if was_sent => Error::OutcomeUnknown,
            Job::Write(_) => Error::NotApplied,
            Job::Request(request) if !request.is_read() => Error::Unavailable,
            Job::Subscribe(_) | Job::Request(_) => Error::NotFresh,
        }
    }
}

/// What a node said to a job, or why none did.
pub(crate) type Answered = Result<Result<Reply, Failure>, Error>;

/// A job on its way to the driver, which answers by the deadline.
pub(super) struct Submission {
    pub job: Job,
    pub deadline: Instant,
    pub caller: oneshot::Sender<Answered>,
    pub _places: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

/// Dropping this ends the driver.
pub(crate) struct Handle {
    pub near: Arc<Near>,
    pub links: Links,
    timeout: Duration,
    last_id: AtomicU64,
    line: Mutex<()>,
    window: Arc<Semaphore>,
    /// An edge's writes may have half of it. They wait for a quorum, and the misses of its other clients need not.
    relayed_writes: Arc<Semaphore>,
    /// Bounded by the window.
    submissions: mpsc::UnboundedSender<Submission>,
}

impl Handle {
    pub async fn connect(near: Arc<Near>, addresses: Addresses, timeout: Duration) -> Result<Self, Error> {
        let deadline = Instant::now() + timeout.min(LONGEST_TIMEOUT);
        let mut denial = near.denial.subscribe();
        let first = tokio::select! {
            first = timeout_at(deadline, addresses.reach_any(near.clone(), None)) => first.ok(),
            _ = denial.changed() => None,
        };
        let failure = || denial.borrow().clone().map_or_else(|| Error::Unavailable(near.trouble()), Error::Refused);
        let first = first.ok_or_else(failure)?;
        Ok(Self::spawn(near, addresses, Some(first), timeout))
    }

    /// Like [`Handle::connect`], but the search for a node goes on in the background, for as long as it takes.
    pub fn start(near: Arc<Near>, addresses: Addresses) -> Self {
        Self::spawn(near, addresses, None, DEFAULT_TIMEOUT)
    }

    fn spawn(near: Arc<Near>, addresses: Addresses, first: Option<Reached>, timeout: Duration) -> Self {
        let (submissions, inbox) = mpsc::unbounded_channel();
        tokio::spawn(Driver::new(near.clone(), addresses, inbox).run(first));
        let [window, relayed_writes] = [WINDOW, WINDOW / 2].map(|places| Arc::new(Semaphore::new(places)));
        Self {
            near,
            timeout,
            links: Links::default(),
            last_id: 0.into(),
            line: Mutex::new(()),
            window,
            relayed_writes,
            submissions,
        }
    }

    pub fn deadline(&self, timeout: Option<Duration>) -> Instant {
        Instant::now() + timeout.unwrap_or(self.timeout).min(LONGEST_TIMEOUT)
    }

    /// For a transaction or a cursor.
    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    /// Sends a request if there is room, and waits for nothing. It is for freeing what a node would free in time.
    pub fn notify(&self, request: Request) {
        if let Ok(places) = self.window.clone().try_acquire_owned() {
            let (job, deadline, (caller, _)) = (Job::Request(request), self.deadline(None), oneshot::channel());
            self.submissions.send(Submission { job, deadline, caller, _places: (places, None) }).ok();
        }
    }

    pub async fn call(&self, job: Job, deadline: Instant) -> Result<Reply, Error> {
        Ok(self.call_verbatim(job, deadline).await??)
    }

    pub async fn call_verbatim(&self, job: Job, deadline: Instant) -> Answered {
        let places = (1 + job.check()? / BYTES_PER_PLACE).min(WINDOW) as u32;
        let (unsent, sent) = (job.lapse(false), job.lapse(true));
        // The line is fair and is held until the job is handed over, so writes keep the order of their first polls.
        // The scheduler's budget could put off joining it, hence unconstrained.
        let turn = tokio::task::unconstrained(async {
            let is_relayed = matches!(job, Job::Request(Request::Write(_)));
            let line = if is_relayed || matches!(job, Job::Write(_)) { Some(self.line.lock().await) } else { None };
            let share =
                is_relayed.then(|| self.relayed_writes.clone().acquire_many_owned(places.min(WINDOW as u32 / 2)));
            let share = OptionFuture::from(share).await.transpose()?;
            self.window.clone().acquire_many_owned(places).await.map(|places| (line, (places, share)))
        });
        let Ok(Ok((line, places))) = timeout_at(deadline, turn).await else {
            return Err(unsent(format!("too many calls are waiting, and {}", self.near.trouble())));
        };
        let (caller, reply) = oneshot::channel();
        let stopped = || "the runtime that the client was made on has shut down".to_owned();
        if self.submissions.send(Submission { job, deadline, caller, _places: places }).is_err() {
            return Err(Error::Unavailable(stopped()));
        }
        drop(line);
        reply.await.unwrap_or_else(|_| Err(sent(stopped())))
    }
}
