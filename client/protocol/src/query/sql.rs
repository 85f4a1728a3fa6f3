//! What is asked of a PostgreSQL space, and the rows that come back.
//!
//! Values travel as PostgreSQL's own text, which is exact for every type, those of extensions included.

use std::fmt::{self, Display, Formatter};

use bytes::{BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::codec::counted;
use crate::limits::SQL_PARAMETERS;
use crate::refusal::Refusal;

/// The length that stands for NULL.
const NULL: u32 = u32::MAX;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sql {
    /// It depends on the tables that it reads. A parameter that is `None` is NULL.
    Statement {
        text: String,
        #[serde(deserialize_with = "counted")]
        parameters: Vec<Option<String>>,
    },
    /// It depends on that row alone. The key is in the order of the primary key's columns.
    Row {
        table: String,
        #[serde(deserialize_with = "counted")]
        key: Vec<Option<String>>,
    },
    /// It has no rows, and depends on the table and its partitions.
    Table(String),
}

impl Sql {
    pub fn parameters(&self) -> &[Option<String>] {
        match self {
            Sql::Statement { parameters, .. } | Sql::Row { key: parameters, .. } => parameters,
            Sql::Table(_) => &[],
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        let (Sql::Statement { text, .. } | Sql::Row { table: text, .. } | Sql::Table(text)) = self;
        if self.parameters().iter().flatten().chain([text]).any(|text| text.contains('\0')) {
            return Err(Refusal::Invalid("PostgreSQL's text cannot hold a zero byte".to_owned()));
        }
        SQL_PARAMETERS.check(self.parameters().len())
    }
}

impl Display for Sql {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Sql::Statement { text, .. } => f.write_str(text),
            Sql::Row { table, .. } => write!(f, "row of {table}"),
            Sql::Table(table) => write!(f, "table {table}"),
        }?;
        self.parameters().iter().zip(1..).try_for_each(|(value, number)| match value {
            Some(value) => write!(f, "; ${number} = {value:?}"),
            None => write!(f, "; ${number} = null"),
        })
    }
}

/// A column of an SQL result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Column {
    /// Its name, or the one that the statement gives it.
    pub name: String,
    /// As PostgreSQL calls it, such as `numeric` or `text[]`.
    pub type_name: String,
    /// Of an array, that of its elements.
    #[doc(hidden)]
    pub form: Form,
    /// Of an array, what stands between its elements.
    #[doc(hidden)]
    pub delimiter: Option<u8>,
}

/// How the text of a value is to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Form {
    Text,
    Boolean,
    Integer,
    Float,
    Numeric,
    Timestamp,
    Json,
    Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SqlRows {
    pub columns: Vec<Column>,
    /// Row after row, each value behind its length in four bytes.
    pub values: Bytes,
    /// What keeps the statement from being cached, if something in it does.
    pub obstacle: Option<String>,
}

impl SqlRows {
    /// Adds a value to what will become [`SqlRows::values`].
    pub fn push_value(values: &mut Vec<u8>, value: Option<&[u8]>) {
        values.put_u32(value.map_or(NULL, |value| value.len() as u32));
        values.extend_from_slice(value.unwrap_or_default());
    }

    /// Each value in turn, with `None` for NULL.
    pub fn values(&self) -> impl Iterator<Item = Option<&[u8]>> {
        let mut rest = &self.values[..];
        std::iter::from_fn(move || {
            let (length, tail) = rest.split_first_chunk()?;
            let length = Some(u32::from_be_bytes(*length)).filter(|&length| length != NULL);
            let value;
            (value, rest) = tail.split_at_checked(length.unwrap_or(0) as usize)?;
            Some(length.map(|_| value))
        })
    }
}
