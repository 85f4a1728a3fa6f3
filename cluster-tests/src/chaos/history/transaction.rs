//! What one attempt at a transaction read and wrote.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Cells, Question, Rows};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Transaction {
    /// The most records in its cache, if it set that.
    pub cache_size: Option<u32>,
    /// The reads that were answered and the writes that were begun, in order.
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub space: String,
    pub deed: Deed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Deed {
    Got {
        key: String,
        value: Option<String>,
        tier: String,
    },
    Queried {
        question: Question,
        rows: Rows,
    },
    /// In the index, without a query.
    LookedUp {
        value: String,
        rows: Rows,
    },
    Wrote {
        key: String,
        edit: Edit,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Put(String),
    /// At the commit, to whatever the key holds by then.
    Add(i64),
    SetFields(Cells),
    Delete,
}

impl Transaction {
    /// Each write's space, key and edit.
    pub fn writes(&self) -> impl Iterator<Item = (&str, &str, &Edit)> {
        self.steps.iter().filter_map(|step| match &step.deed {
            Deed::Wrote { key, edit } => Some((step.space.as_str(), key.as_str(), edit)),
            _ => None,
        })
    }

    pub fn is_read_only(&self) -> bool {
        self.writes().next().is_none()
    }

    /// The plain values that it read, by space and key. Keys that it found absent are left out.
    pub fn values_read(&self) -> impl Iterator<Item = ((&str, &str), &str)> {
        self.steps.iter().flat_map(|step| {
            let values: Vec<_> = match &step.deed {
                Deed::Got { key, value: Some(value), .. } => vec![(key.as_str(), value.as_str())],
                Deed::Queried { rows, .. } => rows.values().collect(),
                _ => Vec::new(),
            };
            values.into_iter().map(|(key, value)| ((step.space.as_str(), key), value))
        })
    }
}

/// A line for each step, and then one for the outcome to follow on.
impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("transaction")?;
        self.cache_size.map_or(Ok(()), |records| write!(f, " with a cache of {records}"))?;
        self.steps.iter().try_for_each(|Step { space, deed }| write!(f, "\n      {space}: {deed}"))?;
        f.write_str("\n     ")
    }
}

impl fmt::Display for Deed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Deed::Got { key, value, tier } => {
                write!(f, "get {key}: {}, from {tier}", value.as_deref().unwrap_or("absent"))
            }
            Deed::Queried { question, rows } => write!(f, "query {question}: {rows}"),
            Deed::LookedUp { value, rows } => write!(f, "look up {value}: {rows}"),
            Deed::Wrote { key, edit: Edit::Put(value) } => write!(f, "put {value} in {key}"),
            Deed::Wrote { key, edit: Edit::Add(amount) } => write!(f, "add {amount} to {key}"),
            Deed::Wrote { key, edit: Edit::SetFields(fields) } => write!(f, "set fields {fields:?} of {key}"),
            Deed::Wrote { key, edit: Edit::Delete } => write!(f, "delete {key}"),
        }
    }
}
