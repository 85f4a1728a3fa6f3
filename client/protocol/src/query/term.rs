//! What a query looks at in a row, and what it compares that with.

use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::counted;
use crate::order::Kind;

/// A value in a query. Text, bytes and numbers all convert to one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Operand {
    #[doc(hidden)]
    Literal(Bytes),
    #[doc(hidden)]
    Parameter(String),
    /// The cluster's time when the query runs, in whole seconds since 1970, plus this many seconds.
    #[doc(hidden)]
    Now(i64),
}

impl Operand {
    /// Stands for what [`Query::bind`](super::Query::bind) gives this name.
    pub fn parameter(name: &str) -> Self {
        Operand::Parameter(name.to_owned())
    }

    /// The time when the query runs, in whole seconds since 1970. A query that reads the time is never cached.
    pub fn now() -> Self {
        Operand::Now(0)
    }

    /// This long before [`Operand::now`].
    pub fn ago(span: Duration) -> Self {
        Operand::Now(-i64::try_from(span.as_secs()).unwrap_or(i64::MAX))
    }
}

macro_rules! literals {
    ($value:ident: $($type:ty),* => $bytes:expr) => {$(
        impl From<$type> for Operand {
            fn from($value: $type) -> Self {
                Operand::Literal($bytes)
            }
        }
    )*};
}

literals!(value: &str, &String => Bytes::copy_from_slice(value.as_bytes()));
literals!(value: &[u8], &Bytes => Bytes::copy_from_slice(value));
literals!(value: String, Vec<u8> => value.into());
literals!(value: Bytes => value);
literals!(value: i32, i64, u32, u64, usize, f64 => value.to_string().into());

/// Some consecutive keys or values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Span {
    #[doc(hidden)]
    Between(Bound<Operand>, Bound<Operand>),
    /// Only of text.
    #[doc(hidden)]
    Prefix(Operand),
}

impl Span {
    /// Everything.
    pub const ALL: Span = Span::Between(Bound::Unbounded, Bound::Unbounded);

    /// This value alone.
    pub fn equal(value: impl Into<Operand>) -> Self {
        let value = value.into();
        Span::Between(Bound::Included(value.clone()), Bound::Included(value))
    }

    /// A range such as `"a".."b"`, `4..` or `1.5..=2.5`.
    pub fn range<T: Clone + Into<Operand>>(range: impl RangeBounds<T>) -> Self {
        Span::Between(range.start_bound().cloned().map(Into::into), range.end_bound().cloned().map(Into::into))
    }

    /// The text that starts with `prefix`.
    pub fn prefix(prefix: impl Into<Operand>) -> Self {
        Span::Prefix(prefix.into())
    }

    #[doc(hidden)]
    pub fn operands(&self) -> impl Iterator<Item = &Operand> {
        fn of(bound: &Bound<Operand>) -> Option<&Operand> {
            if let Bound::Included(operand) | Bound::Excluded(operand) = bound { Some(operand) } else { None }
        }
        let operands = match self {
            Span::Between(start, end) => [of(start), of(end)],
            Span::Prefix(prefix) => [Some(prefix), None],
        };
        operands.into_iter().flatten()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    Key,
    /// The plain value.
    Value,
    Field(Bytes),
}

/// A part of a row, read as text or as a number.
///
/// A row lacks the term if it has no such part. Read as a number, an empty part counts as lacking, and so does any
/// other that is no number, with a warning.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    #[doc(hidden)]
    pub place: Place,
    #[doc(hidden)]
    pub kind: Kind,
}

impl Term {
    /// The field called `name`, as text.
    pub fn field(name: impl AsRef<[u8]>) -> Self {
        Self { place: Place::Field(Bytes::copy_from_slice(name.as_ref())), kind: Kind::Text }
    }

    /// The field called `name`, as a number.
    pub fn number(name: impl AsRef<[u8]>) -> Self {
        Self::field(name).as_number()
    }

    /// The key, as text.
    pub fn key() -> Self {
        Self { place: Place::Key, kind: Kind::Text }
    }

    /// The plain value, as text.
    pub fn value() -> Self {
        Self { place: Place::Value, kind: Kind::Text }
    }

    /// The same part, as a decimal number.
    #[must_use]
    pub fn as_number(self) -> Self {
        Self { kind: Kind::Number, ..self }
    }

    /// Passes the rows whose term is `value`.
    pub fn equals(self, value: impl Into<Operand>) -> Filter {
        self.within(Span::equal(value))
    }

    /// Passes the rows whose term is not `value`. Like every comparison, it is false of a row that lacks the term.
    pub fn differs_from(self, value: impl Into<Operand>) -> Filter {
        self.test(Predicate::Outside(Box::new(Span::equal(value))))
    }

    /// Passes the rows whose term is below `value`.
    pub fn less_than(self, value: impl Into<Operand>) -> Filter {
        self.within(Span::range(..value.into()))
    }

    /// Passes the rows whose term is `value` or below.
    pub fn at_most(self, value: impl Into<Operand>) -> Filter {
        self.within(Span::range(..=value.into()))
    }

    /// Passes the rows whose term is above `value`.
    pub fn greater_than(self, value: impl Into<Operand>) -> Filter {
        self.within(Span::Between(Bound::Excluded(value.into()), Bound::Unbounded))
    }

    /// Passes the rows whose term is `value` or above.
    pub fn at_least(self, value: impl Into<Operand>) -> Filter {
        self.within(Span::range(value.into()..))
    }

    /// Passes the rows whose term, which must be text, starts with `prefix`.
    pub fn starts_with(self, prefix: impl Into<Operand>) -> Filter {
        self.within(Span::prefix(prefix))
    }

    /// Passes the rows whose term is in `span`.
    pub fn within(self, span: Span) -> Filter {
        self.test(Predicate::Within(Box::new(span)))
    }

    /// Passes the rows that have the term.
    pub fn is_present(self) -> Filter {
        self.within(Span::ALL)
    }

    /// Passes the rows that lack the term.
    pub fn is_absent(self) -> Filter {
        self.test(Predicate::Absent)
    }

    fn test(self, predicate: Predicate) -> Filter {
        Filter { any_of: vec![(self, predicate)] }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Predicate {
    Within(Box<Span>),
    Outside(Box<Span>),
    Absent,
}

impl Predicate {
    pub fn span(&self) -> Option<&Span> {
        if let Predicate::Within(span) | Predicate::Outside(span) = self { Some(span) } else { None }
    }
}

/// A condition on a row, made from a [`Term`]. For "and", filter twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    #[serde(deserialize_with = "counted")]
    #[doc(hidden)]
    pub any_of: Vec<(Term, Predicate)>,
}

impl Filter {
    /// Passes the rows that either passes.
    #[must_use]
    pub fn or(mut self, other: Filter) -> Self {
        self.any_of.extend(other.any_of);
        self
    }
}
