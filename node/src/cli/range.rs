//! Keys, field names and ranges of them, as arguments.

use std::ffi::OsString;

use bytes::Bytes;
use clap::builder::{OsStringValueParser, TypedValueParser};
use freshbound_client::ByteRange;

use super::Failure;

pub(super) const BACKWARDS: &str = "--from sorts after --to; names sort by their bytes, so 10 comes before 9";

/// Takes an argument as the bytes that it is, UTF-8 or not.
pub(super) fn bytes() -> impl TypedValueParser<Value = Bytes> {
    OsStringValueParser::new().map(|text: OsString| Bytes::from(text.into_encoded_bytes()))
}

#[derive(clap::Args)]
#[group(id = "range")]
pub(super) struct Range {
    /// Only names that start with this
    #[arg(long, value_name = "TEXT", value_parser = bytes())]
    prefix: Option<Bytes>,
    /// Only names from this one on, in the order of their bytes
    #[arg(long, value_name = "NAME", value_parser = bytes())]
    from: Option<Bytes>,
    /// Only names before this one
    #[arg(long, value_name = "NAME", value_parser = bytes())]
    to: Option<Bytes>,
}

impl Range {
    /// The names that meet every option given.
    pub fn resolve(&self) -> Result<ByteRange, Failure> {
        if matches!((&self.from, &self.to), (Some(from), Some(to)) if from > to) {
            return Err(Failure::BadInput(BACKWARDS.to_owned()));
        }
        let prefixed = self.prefix.as_ref().map_or(ByteRange::ALL, ByteRange::prefix);
        let start = prefixed.start.max(self.from.clone().unwrap_or_default());
        let end = prefixed.end.into_iter().chain(self.to.clone()).min().map(|end| end.max(start.clone()));
        Ok(ByteRange { start, end })
    }
}

#[cfg(test)]
mod tests {
    use super::{ByteRange, Range};

    #[test]
    fn a_prefix_and_bounds_narrow_each_other() {
        let range = |from: &'static str, to: &'static str| {
            Range { prefix: Some("b".into()), from: Some(from.into()), to: Some(to.into()) }.resolve().ok()
        };
        assert_eq!(range("a", "z"), Some(ByteRange::prefix("b")));
        assert_eq!(range("b2", "b5"), Some(ByteRange::between("b2", "b5")));
        assert_eq!(range("x", "z"), Some(ByteRange::between("x", "x")));
        assert_eq!(range("9", "10"), None);
    }
}
