//! The flags that say where a query's rows come from.

use std::ops::Bound;

use bytes::Bytes;
use freshbound_client::{Operand, Query, Span};
use freshbound_protocol::order::Kind;

use super::words::Parameters;
use crate::cli::range::{BACKWARDS, bytes};

const SPAN: [&str; 6] = ["equal", "prefix", "from", "after", "to", "through"];

#[derive(Clone, Copy, clap::ValueEnum)]
enum SystemData {
    Spaces,
    Members,
}

#[derive(clap::Args)]
pub(super) struct Source {
    /// This key; repeat it for more
    #[arg(long, group = "origin", allow_negative_numbers = true, value_parser = bytes(), conflicts_with_all = SPAN)]
    key: Vec<Bytes>,
    /// The records in this index, in its order; the options below then apply to its values
    #[arg(long, group = "origin", value_name = "NAME")]
    index: Option<String>,
    /// Only this value of the index
    #[arg(long, groups = ["start", "end"], value_name = "VALUE", allow_hyphen_values = true, value_parser = bytes())]
    #[arg(requires = "index")]
    equal: Option<Bytes>,
    /// Only keys that start with this
    #[arg(long, groups = ["start", "end"], value_name = "TEXT", allow_hyphen_values = true, value_parser = bytes())]
    prefix: Option<Bytes>,
    /// Only keys from this one on
    #[arg(long, group = "start", value_name = "VALUE", allow_hyphen_values = true, value_parser = bytes())]
    from: Option<Bytes>,
    /// Only keys after this one
    #[arg(long, group = "start", value_name = "VALUE", allow_hyphen_values = true, value_parser = bytes())]
    after: Option<Bytes>,
    /// Only keys before this one
    #[arg(long, group = "end", value_name = "VALUE", allow_hyphen_values = true, value_parser = bytes())]
    to: Option<Bytes>,
    /// Only keys up to and including this one
    #[arg(long, group = "end", value_name = "VALUE", allow_hyphen_values = true, value_parser = bytes())]
    through: Option<Bytes>,
    /// A record for each of the cluster's spaces or members
    #[arg(long, group = "origin", value_name = "DATA", conflicts_with_all = SPAN)]
    system: Option<SystemData>,
}

impl Source {
    pub fn start(&self, parameters: &Parameters) -> Result<Query, String> {
        // Only the node knows whether an index holds numbers, so these words are passed on as they are.
        let operand = |word: &Bytes| parameters.operand(word, Kind::Text);
        Ok(match (self.system, &self.index, &self.key[..]) {
            (Some(SystemData::Spaces), ..) => Query::spaces(),
            (Some(SystemData::Members), ..) => Query::members(),
            (None, Some(index), _) => Query::index(index, self.span(operand)?),
            (None, None, []) => Query::range(forwards(self.span(operand)?)?),
            (None, None, keys) => Query::keys(keys.iter().map(operand).collect::<Result<Vec<_>, _>>()?),
        })
    }

    fn span(&self, operand: impl Fn(&Bytes) -> Result<Operand, String>) -> Result<Span, String> {
        let bound = |included: &Option<Bytes>, excluded: &Option<Bytes>| match (included, excluded) {
            (Some(word), _) => operand(word).map(Bound::Included),
            (None, Some(word)) => operand(word).map(Bound::Excluded),
            (None, None) => Ok(Bound::Unbounded),
        };
        Ok(match (&self.equal, &self.prefix) {
            (Some(value), _) => Span::equal(operand(value)?),
            (None, Some(prefix)) => Span::prefix(operand(prefix)?),
            (None, None) => Span::Between(bound(&self.from, &self.after)?, bound(&self.through, &self.to)?),
        })
    }
}

fn forwards(keys: Span) -> Result<Span, String> {
    let ends: Vec<&Operand> = keys.operands().collect();
    let is_backwards = matches!(ends[..], [Operand::Literal(start), Operand::Literal(end)] if start > end);
    if is_backwards { Err(BACKWARDS.to_owned()) } else { Ok(keys) }
}
