//! Programs: steps that read and change keys, all decided at one place in the log. The Redis protocol is built on them.
//!
//! Unlike a mutation, a step may depend on what its key holds, and says what it saw.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::admin::check_new_name;
use super::{Edit, Look, Refusal};
use crate::codec::counted;
use crate::data::Field;
use crate::id::Version;
use crate::limits::{ITEM_OVERHEAD, KEY_BYTES, Limit, REQUEST_BYTES, REQUEST_ITEMS, SPACE_NAME_BYTES};
use crate::time::LogTime;

/// If every guard holds, the steps run in order. One that meets a [`Misfit`] changes nothing, and the rest go on. One
/// that is refused, by a limit, a quota or an index, takes them all back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    #[serde(deserialize_with = "counted")]
    pub guards: Vec<Guard>,
    #[serde(deserialize_with = "counted")]
    pub steps: Vec<Step>,
}

/// Holds while the key has this version, or with `None` is absent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guard {
    pub space: String,
    pub key: Bytes,
    pub version: Option<Version>,
}

/// A space that does not exist counts as empty, and an edit makes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub space: String,
    pub act: Act,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Act {
    Look(Look),
    Edit(Edit),
}

/// What a step gives back. Each look and edit says which it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seen {
    /// A count, a sum, or 1 and 0 for whether the edit was made.
    Number(i64),
    Value(Option<Bytes>),
    Values(Vec<Option<Bytes>>),
    Keys(Vec<Option<About>>),
    /// Fields, or keys with empty values, and the name at which a listing goes on.
    Items {
        items: Vec<Field>,
        next: Option<Bytes>,
    },
    Misfit(Misfit),
}

/// What a key is, without what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct About {
    pub version: Version,
    pub is_record: bool,
    pub deadline: Option<LogTime>,
    /// What to measure the deadline against.
    pub now: LogTime,
}

/// Why a step could not be taken on what its key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Misfit {
    /// A record for a plain value, or the reverse.
    WrongKind,
    NotAnInteger,
    Overflow,
    NotAFloat,
    NotFinite,
    NoSuchKey,
}

/// What a request counts for against the limits on its bytes and items.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub bytes: usize,
    pub items: usize,
}

/// Is shown each string in a request, with its limit.
pub(super) type Measure<'a> = &'a mut dyn FnMut(Limit, usize);

impl Size {
    pub fn check(self) -> Result<(), Refusal> {
        REQUEST_ITEMS.check(self.items).and(REQUEST_BYTES.check(self.bytes))
    }

    pub fn add(&mut self, bytes: usize) {
        (self.bytes, self.items) = (self.bytes + bytes + ITEM_OVERHEAD, self.items + 1);
    }
}

impl Program {
    pub fn size(&self) -> Size {
        let mut size = Size::default();
        self.measure(&mut |_, bytes| size.add(bytes));
        size
    }

    pub fn check(&self) -> Result<(), Refusal> {
        self.steps.iter().flat_map(Step::spaces).try_for_each(|space| check_new_name(space, "a space"))?;
        let (mut checked, mut size) = (Ok(()), Size::default());
        self.measure(&mut |limit, bytes| {
            size.add(bytes);
            if checked.is_ok() {
                checked = limit.check(bytes);
            }
        });
        checked.and(size.check())
    }

    /// Whether it needs no place in the log.
    pub fn only_looks(&self) -> bool {
        self.guards.is_empty() && self.steps.iter().all(|step| matches!(step.act, Act::Look(_)))
    }

    fn measure(&self, measure: Measure<'_>) {
        for Guard { space, key, .. } in &self.guards {
            measure(SPACE_NAME_BYTES, space.len());
            measure(KEY_BYTES, key.len());
        }
        for step in &self.steps {
            step.spaces().for_each(|space| measure(SPACE_NAME_BYTES, space.len()));
            match &step.act {
                Act::Look(look) => look.measure(measure),
                Act::Edit(edit) => edit.measure(measure),
            }
        }
    }
}

impl From<Step> for Program {
    fn from(step: Step) -> Self {
        Self { guards: Vec::new(), steps: vec![step] }
    }
}

impl Step {
    pub fn spaces(&self) -> impl Iterator<Item = &str> {
        let others = match &self.act {
            Act::Edit(Edit::Clear { others }) => &others[..],
            Act::Edit(Edit::Copy { source_space, .. }) => std::slice::from_ref(source_space),
            _ => &[],
        };
        [&self.space].into_iter().chain(others).map(String::as_str)
    }
}

impl Seen {
    /// What it counts for against the limit on a reply. That is the same on every platform.
    pub fn weight(&self) -> usize {
        const OVERHEAD: usize = 32;
        let of_value = |value: &Option<Bytes>| OVERHEAD + value.as_ref().map_or(0, Bytes::len);
        match self {
            Seen::Number(_) | Seen::Misfit(_) => OVERHEAD,
            Seen::Value(value) => of_value(value),
            Seen::Values(values) => values.iter().map(of_value).sum(),
            Seen::Keys(keys) => keys.len() * OVERHEAD,
            Seen::Items { items, next } => items.iter().map(Field::weight).sum::<usize>() + of_value(next),
        }
    }
}

impl From<bool> for Seen {
    fn from(is_done: bool) -> Self {
        Seen::Number(is_done.into())
    }
}

impl From<Misfit> for Seen {
    fn from(misfit: Misfit) -> Self {
        Seen::Misfit(misfit)
    }
}
