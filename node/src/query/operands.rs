//! Turning operands into bytes, and spans into ranges of sort keys.

use std::ops::Bound;

use bytes::Bytes;
use freshbound_protocol::message::Refusal;
use freshbound_protocol::order::Kind;
use freshbound_protocol::query::{Operand, Span};
use freshbound_protocol::range::{ByteRange, successor};
use freshbound_protocol::time::LogTime;

/// What the operands that are not literal stand for.
pub struct Operands<'a> {
    pub parameters: &'a [(String, Operand)],
    pub now: LogTime,
}

impl Operands<'_> {
    pub fn bytes(&self, operand: &Operand) -> Result<Bytes, Refusal> {
        match operand {
            Operand::Literal(bytes) => Ok(bytes.clone()),
            Operand::Now(offset) => {
                let seconds = self.now.since(LogTime::default()).as_secs();
                Ok((i128::from(seconds) + i128::from(*offset)).to_string().into())
            }
            Operand::Parameter(name) => {
                let bound = self.parameters.iter().find(|(known, _)| known == name);
                let (_, value) =
                    bound.ok_or_else(|| Refusal::Invalid(format!("the parameter {name:?} has no value")))?;
                Operands { parameters: &[], ..*self }.bytes(value)
            }
        }
    }

    /// The sort keys of the values in `span`.
    pub fn range(&self, span: &Span, kind: Kind) -> Result<ByteRange, Refusal> {
        let (start, end) = match (span, kind) {
            (Span::Between(start, end), _) => (start, end),
            (Span::Prefix(prefix), Kind::Text) => return Ok(ByteRange::prefix(self.bytes(prefix)?)),
            (Span::Prefix(_), Kind::Number) => return Err(Refusal::Invalid("a number has no prefix".to_owned())),
        };
        let start = match start {
            Bound::Included(start) => self.sort_key(start, kind)?,
            Bound::Excluded(start) => successor(&self.sort_key(start, kind)?),
            Bound::Unbounded => Bytes::new(),
        };
        let end = match end {
            Bound::Included(end) => Some(successor(&self.sort_key(end, kind)?)),
            Bound::Excluded(end) => Some(self.sort_key(end, kind)?),
            Bound::Unbounded => None,
        };
        Ok(ByteRange { start, end })
    }

    fn sort_key(&self, operand: &Operand, kind: Kind) -> Result<Bytes, Refusal> {
        let bytes = self.bytes(operand)?;
        let refusal = || Refusal::Invalid(format!("{} is compared as a number, and is not one", Operand::from(&bytes)));
        kind.sort_key(&bytes).ok_or_else(refusal)
    }
}
