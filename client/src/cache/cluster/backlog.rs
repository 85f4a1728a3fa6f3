//! Invalidations that have not reached the cluster. They are retried until they do, or the client is gone.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use freshbound_protocol::id::Receipt;
use freshbound_protocol::limits::KEY_BYTES;
use freshbound_protocol::message::{Command, Intent, Invalidate, Refusal, Subject};
use parking_lot::Mutex;
use tokio::runtime;

use crate::driver::Handle;
use crate::error::Error;
use crate::space::Space;
use crate::write::Written;

/// Past this, everything is invalidated instead. So many of the longest keys still fit in one request.
const MOST_SUBJECTS: usize = 1024;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Backlog {
    handle: Weak<Handle>,
    space: String,
    runtime: runtime::Handle,
    /// `None` if nothing waits and nothing is being retried.
    waiting: Mutex<Option<HashSet<Subject>>>,
}

/// An invalidation that goes to the backlog when this is dropped, unless it was settled.
pub(super) struct Owed<'a> {
    backlog: &'a Arc<Backlog>,
    subjects: Vec<Subject>,
}

impl Owed<'_> {
    pub fn settle(mut self) {
        self.subjects.clear();
    }
}

impl Drop for Owed<'_> {
    fn drop(&mut self) {
        // No value can have a tag that is too long, and it would keep the others from being logged.
        self.subjects.retain(|subject| KEY_BYTES.check(subject.name().len()).is_ok());
        if !self.subjects.is_empty() && self.backlog.add(self.subjects.drain(..)) {
            self.backlog.runtime.spawn(self.backlog.clone().retry());
        }
    }
}

impl Backlog {
    pub fn new(space: &Space, runtime: runtime::Handle) -> Self {
        Self {
            handle: Arc::downgrade(&space.handle),
            space: space.name().to_owned(),
            runtime,
            waiting: Mutex::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.lock().is_none()
    }

    pub fn owe(self: &Arc<Self>, subjects: Vec<Subject>) -> Owed<'_> {
        Owed { backlog: self, subjects }
    }

    /// True if nothing was being retried.
    fn add(&self, subjects: impl IntoIterator<Item = Subject>) -> bool {
        let mut waiting = self.waiting.lock();
        let was_idle = waiting.is_none();
        let waiting = waiting.get_or_insert_default();
        for subject in subjects {
            waiting.insert(subject);
            if waiting.len() > MOST_SUBJECTS || (waiting.len() > 1 && waiting.contains(&Subject::All)) {
                *waiting = HashSet::from([Subject::All]);
            }
        }
        was_idle
    }

    /// What is added during an attempt waits for the next, as it may stand for a later write to the origin.
    async fn retry(self: Arc<Self>) {
        while let Some(subjects) = self.take()
            && let Some(handle) = self.handle.upgrade()
        {
            match log(&handle, &self.space, subjects.clone(), None).await {
                Ok(_) => {}
                // A token that is turned away now may be taken again, as when nodes are being given a new one.
                Err(Error::Refused(refusal)) if !matches!(refusal, Refusal::Unauthenticated(_)) => {
                    tracing::warn!(space = self.space, "an invalidation is given up: {refusal}")
                }
                Err(_) => {
                    self.add(subjects);
                    drop(handle);
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    fn take(&self) -> Option<Vec<Subject>> {
        let mut waiting = self.waiting.lock();
        waiting.take_if(|waiting| waiting.is_empty());
        Some(waiting.as_mut()?.drain().collect())
    }
}

pub(super) async fn log(
    handle: &Handle,
    space: &str,
    subjects: Vec<Subject>,
    intent: Option<Intent>,
) -> Result<Receipt, Error> {
    let invalidate = Invalidate { space: space.to_owned(), subjects, intent, default_clean_wait: Duration::ZERO };
    Ok(Written::of(handle, Command::Invalidate(invalidate), None).await?.receipt)
}
