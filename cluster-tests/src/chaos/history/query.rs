//! Queries and their results, in the harness's own terms.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Cells, PLAIN};

/// The field that an index is on, and the name of that index.
pub const INDEXED: &str = "tag";

/// The rest of a field name with this prefix is a key of the same space.
pub const LINK: &str = "link/";

/// The field that names a key of another space.
pub const JOINED: &str = "owner";

/// A join adds that key's fields under this name and a dot.
pub const ALIAS: &str = "joined";

/// A query outside a transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub question: Question,
    /// As for a read.
    pub bound: Option<Duration>,
    pub uses_cache: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Question {
    pub source: Source,
    pub shape: Shape,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Source {
    Keys(Vec<String>),
    /// The keys with this prefix.
    Range(String),
    /// The records whose field [`INDEXED`] has this value.
    Index(String),
    /// The keys that this one links to.
    Links(String),
    /// Those of `keys` whose field [`JOINED`] names a key of `space`.
    Join {
        keys: Vec<String>,
        space: String,
    },
}

/// How much of each row is returned. The less that is, the more writes a cached result outlives.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Shape {
    Whole,
    Field(String),
    Keys,
    Count,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rows {
    /// Empty if they were only counted.
    pub listed: Vec<(String, Cells)>,
    pub count: usize,
}

/// The answer to a query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub rows: Rows,
    pub tier: String,
    pub age: Duration,
}

impl Source {
    pub fn shaped(self, shape: Shape) -> Question {
        Question { source: self, shape }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Source::Keys(_) => "keys",
            Source::Range(_) => "key range",
            Source::Index(_) => "index look-up",
            Source::Links(_) => "followed links",
            Source::Join { .. } => "join",
        }
    }
}

impl Rows {
    /// The keys that hold plain values, with those values.
    pub fn values(&self) -> impl Iterator<Item = (&str, &str)> {
        self.listed.iter().filter_map(|(key, cells)| Some((key.as_str(), cells.get(PLAIN)?.as_str())))
    }
}

impl From<Vec<(String, Cells)>> for Rows {
    fn from(listed: Vec<(String, Cells)>) -> Self {
        Self { count: listed.len(), listed }
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} query of {}", if self.uses_cache { "cached" } else { "uncached" }, self.question)?;
        match self.bound {
            None => f.write_str(", at any age"),
            Some(Duration::ZERO) => f.write_str(", strong"),
            Some(bound) => write!(f, ", within {bound:?}"),
        }
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            Source::Keys(keys) => write!(f, "keys {}", keys.join(" "))?,
            Source::Range(prefix) => write!(f, "range {prefix}*")?,
            Source::Index(value) => write!(f, "index at {value}")?,
            Source::Links(key) => write!(f, "links from {key}")?,
            Source::Join { keys, space } => write!(f, "keys {} joined to {space}", keys.join(" "))?,
        }
        match &self.shape {
            Shape::Whole => Ok(()),
            Shape::Field(name) => write!(f, " (field {name})"),
            Shape::Keys => f.write_str(" (keys only)"),
            Shape::Count => f.write_str(" (count)"),
        }
    }
}

impl fmt::Display for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.listed.is_empty() {
            return write!(f, "{} rows", self.count);
        }
        let rows = self.listed.iter().map(|(key, cells)| match cells.get(PLAIN) {
            Some(value) => format!("{key}={value}"),
            None if cells.is_empty() => key.clone(),
            None => format!("{key}={cells:?}"),
        });
        write!(f, "[{}]", rows.collect::<Vec<_>>().join(", "))
    }
}
