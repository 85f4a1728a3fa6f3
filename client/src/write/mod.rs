//! Writes: their options and their results.

mod space;

use std::time::Duration;

use freshbound_protocol::id::{Receipt, Version};
use freshbound_protocol::message::{Command, Condition, Effect, Mutation, Reply};
use futures_util::future::BoxFuture;

pub(crate) use self::space::json_put;
use crate::driver::{Handle, Job};
use crate::error::{Error, WRONG_REPLY};
use crate::space::Space;

/// A write that has not been sent. Await it to send it.
///
/// The client retries it until its time is up, and it is applied at most once. Dropping its future after the first
/// poll does not take it back.
///
#[doc = crate::example::start!()]
/// use freshbound_client::Error;
///
/// let locks = client.ensure_space("locks", Default::default()).await?;
/// let taken = locks.put("printer", "ada").if_absent().ttl(std::time::Duration::from_secs(60)).await?;
/// assert!(matches!(locks.put("printer", "bob").if_absent().await, Err(Error::Conflict { .. })));
/// locks.delete("printer").if_version(taken.version).await?;
#[doc = crate::example::end!()]
#[derive(Debug)]
#[must_use = "a write does nothing until it is awaited"]
pub struct Write<T = Written> {
    space: Space,
    mutations: Result<Vec<Mutation>, Error>,
    timeout: Option<Duration>,
    finish: fn(Written) -> Option<T>,
}

impl Write {
    fn new(space: Space, mutations: Result<Vec<Mutation>, Error>) -> Self {
        Self { space, mutations, timeout: None, finish: Some }
    }
}

impl Write<Counted> {
    fn counting(space: Space, mutation: Mutation) -> Self {
        let finish = |written: Written| match written.effects[..] {
            [Effect::Counter(value)] => Some(Counted { value, version: written.version, receipt: written.receipt }),
            _ => None,
        };
        Self { space, mutations: Ok(vec![mutation]), timeout: None, finish }
    }
}

impl<T> Write<T> {
    /// The key expires this long after the write is logged.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.for_each(|mutation| mutation.ttl = Some(ttl))
    }

    /// Fails with [`Error::Conflict`] unless the key is at this version.
    pub fn if_version(self, version: Version) -> Self {
        self.for_each(|mutation| mutation.condition = Condition::Version(version))
    }

    /// Fails with [`Error::Conflict`] if the key exists.
    pub fn if_absent(self) -> Self {
        self.for_each(|mutation| mutation.condition = Condition::Absent)
    }

    /// How long it may take with its retries, in place of the client's time limit.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    fn for_each(mut self, change: impl FnMut(&mut Mutation)) -> Self {
        self.mutations.iter_mut().flatten().for_each(change);
        self
    }
}

impl<T: 'static> IntoFuture for Write<T> {
    type Output = Result<T, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let command = Command::Mutate { space: self.space.name().to_owned(), mutations: self.mutations? };
            let written = Written::of(&self.space.handle, command, self.timeout).await?;
            (self.finish)(written).ok_or_else(wrong_reply)
        })
    }
}

/// A write that is on the disks of a majority.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The version of each key that it changed.
    pub version: Version,
    /// Lets a read in another process ask for at least this write.
    pub receipt: Receipt,
    /// What each of its mutations did.
    pub effects: Vec<Effect>,
}

impl Written {
    /// False if there was nothing to delete or to expire.
    pub fn changed(&self) -> bool {
        self.effects.is_empty() || self.effects.iter().any(|effect| *effect != Effect::Unchanged)
    }

    pub(crate) async fn of(handle: &Handle, command: Command, timeout: Option<Duration>) -> Result<Self, Error> {
        // What a write returns depends on what was there.
        crate::recording::spoil();
        match handle.call(Job::Write(command), handle.deadline(timeout)).await? {
            Reply::Committed { committed, receipt } => {
                Ok(Self { version: committed.version, receipt, effects: committed.effects })
            }
            _ => Err(wrong_reply()),
        }
    }
}

/// An increment that is on the disks of a majority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counted {
    /// The counter, with this increment.
    pub value: i64,
    /// The counter's new version.
    pub version: Version,
    /// Lets a read in another process ask for at least this increment.
    pub receipt: Receipt,
}

fn wrong_reply() -> Error {
    Error::OutcomeUnknown(WRONG_REPLY.to_owned())
}
