//! The values of a statement's parameters.

use std::fmt::Write;

/// A value for a statement, as text that PostgreSQL reads as whatever type it expects there.
///
/// Numbers, booleans, strings, JSON values and options of them convert by themselves. For a UUID, a time or a decimal,
/// pass its `to_string()`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameter(pub(super) Option<String>);

impl Parameter {
    /// SQL's `NULL`, as `None` is too.
    pub const NULL: Self = Self(None);

    /// For a `bytea`.
    pub fn bytes(bytes: impl AsRef<[u8]>) -> Self {
        let mut text = r"\x".to_owned();
        bytes.as_ref().iter().for_each(|byte| write!(text, "{byte:02x}").expect("a string takes any text"));
        Self(Some(text))
    }

    /// An array of one dimension, as for `id = any($1)`.
    pub fn array(elements: impl IntoIterator<Item = impl Into<Parameter>>) -> Self {
        let quote = |text: String| format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""));
        let each = elements.into_iter().map(|element| element.into().0.map_or_else(|| "NULL".to_owned(), quote));
        Self(Some(format!("{{{}}}", each.collect::<Vec<_>>().join(","))))
    }
}

macro_rules! from_display {
    ($($source:ty),*) => {$(
        impl From<$source> for Parameter {
            fn from(value: $source) -> Self {
                Self(Some(value.to_string()))
            }
        }
    )*};
}

from_display!(bool, i8, i16, i32, i64, i128, u8, u16, u32, u64, u128, usize, f32, f64, &str, &String);
from_display!(serde_json::Value, &serde_json::Value);

impl From<String> for Parameter {
    fn from(text: String) -> Self {
        Self(Some(text))
    }
}

impl<T: Into<Parameter>> From<Option<T>> for Parameter {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::NULL, Into::into)
    }
}
