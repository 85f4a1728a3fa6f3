//! Loader spaces in the store: their invalidations, and the holds that keep a value from being cached.
//!
//! A hold is an open intent or a clean-up wait. It is stored as a key with a deadline, so it is replicated and expires
//! like any other, and the feed reports its end: a load that overlapped it is not kept either. An intent's end is an
//! invalidation of what it names. A wait's end is one of a hidden key, and so spares the values that were put
//! meanwhile.
//!
//! Its key is the kind of subject, the length of the name, the name, and then the intent's id if it is one.

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::dependency::{Dependencies, MOST_RANGES, Part, Tracker};
use freshbound_protocol::feed::{ChangeCause, Target};
use freshbound_protocol::id::{SpaceId, Version, WriterId};
use freshbound_protocol::message::{Intent, Invalidate, Subject};
use freshbound_protocol::range::ByteRange;

use super::catalog::Space;
use super::draft::{Data, Draft, Stop};
use super::layout::{Body, Head};
use super::view::View;
use crate::disk::Fault;

const KEY: u8 = b'k';
const TAG: u8 = b't';
const ALL: u8 = b'*';

impl Data {
    pub fn invalidate(&mut self, command: Invalidate, writer: WriterId) -> Result<Version, Stop> {
        let Invalidate { space: name, subjects, intent, default_clean_wait } = command;
        let space = self.catalog.loader_space(&name)?.clone();
        let clean_wait = space.options.clean_wait.unwrap_or(default_clean_wait);
        let mut draft = Draft::new(self, space, Some(writer));
        for subject in subjects {
            let wait_key = wait_key(&subject);
            if let Some(Intent { id, open_for }) = intent {
                // If its writer dies, the origin may have been written just before it expires.
                draft.set_hold(&[&wait_key[..], &id.to_be_bytes()].concat(), open_for.map(|time| time + clean_wait))?;
            }
            if !clean_wait.is_zero() {
                draft.set_hold(&wait_key, Some(clean_wait))?;
            }
            draft.invalidate(match subject {
                Subject::Key(key) => Target::Key { key, cause: ChangeCause::Deleted },
                Subject::Tag(key) => Target::Hidden { key },
                Subject::All => Target::Cleared,
            });
        }
        Ok(draft.commit(&name))
    }
}

impl Draft<'_> {
    /// Ends a hold, or makes it last for at least `time` more.
    fn set_hold(&mut self, key: &[u8], time: Option<Duration>) -> Result<(), Fault> {
        let old = self.head(key)?;
        let new = time.map(|time| {
            let deadline = Some(self.data.catalog.time + time).max(old.as_ref().and_then(|old| old.deadline));
            Head { version: self.version, deadline, body: Body::Value(Bytes::new()) }
        });
        self.replace(key, old.as_ref(), new.as_ref());
        Ok(())
    }
}

impl View {
    /// Whether an intent is open on one of `subjects` or, if those count, a clean-up wait runs.
    pub fn is_held(&self, space: &Space, subjects: &[Subject], counts_waits: bool) -> bool {
        subjects.iter().chain([&Subject::All]).map(wait_key).any(|wait_key| {
            let intents = ByteRange::after(&wait_key).intersection(&ByteRange::prefix(&wait_key));
            !self.heads(space, &if counts_waits { ByteRange::prefix(&wait_key) } else { intents }, 1).is_empty()
        })
    }
}

/// What the end of a clean-up wait that covers one of `subjects` touches.
pub fn ends_of_waits(space: SpaceId, subjects: &[Subject]) -> Dependencies {
    let mut ends = Tracker::new([], MOST_RANGES);
    subjects.iter().chain([&Subject::All]).for_each(|it| ends.add(space, Part::Hidden, ByteRange::only(wait_key(it))));
    ends.finish()
}

/// What the end of the hold that is stored under `key` invalidates.
pub(super) fn target_of_hold(key: &Bytes) -> Result<Target, Fault> {
    let parse = || {
        let (&[kind, high, low], rest) = key.split_first_chunk()?;
        let (name, intent) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        if intent.is_empty() {
            return Some(Target::Hidden { key: Bytes::copy_from_slice(key) });
        }
        let key = Bytes::copy_from_slice(name);
        match kind {
            KEY => Some(Target::Key { key, cause: ChangeCause::Expired }),
            TAG => Some(Target::Hidden { key }),
            ALL => Some(Target::AnyKey),
            _ => None,
        }
    };
    parse().ok_or_else(|| Fault::damaged("a hold names nothing"))
}

/// The key of a subject's clean-up wait, which those of its intents start with.
fn wait_key(subject: &Subject) -> Vec<u8> {
    let kind = match subject {
        Subject::Key(_) => KEY,
        Subject::Tag(_) => TAG,
        Subject::All => ALL,
    };
    [&[kind][..], &(subject.name().len() as u16).to_be_bytes(), subject.name()].concat()
}
