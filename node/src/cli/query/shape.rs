//! The flags that say what a query makes of the rows that its steps leave.

use bytes::Bytes;
use freshbound_client::{Query, Term};
use freshbound_protocol::order::Kind;

use super::words::term;
use crate::cli::range::bytes;

/// The flags that leave no rows to print.
pub(super) const AGGREGATES: [&str; 6] = ["count", "sum", "min", "max", "min_number", "max_number"];

#[derive(clap::Args)]
pub(super) struct Shape {
    /// Only these fields of each row
    #[arg(long, group = "output", value_name = "FIELD", num_args = 1.., allow_negative_numbers = true)]
    #[arg(value_parser = bytes())]
    select: Vec<Bytes>,
    /// Only the key of each row
    #[arg(long, group = "output")]
    keys_only: bool,
    /// The number of rows
    #[arg(long, group = "output")]
    count: bool,
    /// The exact sum of a term
    #[arg(long, group = "output", value_name = "TERM", value_parser = bytes())]
    sum: Option<Bytes>,
    /// The least value of a term, as text
    #[arg(long, group = "output", value_name = "TERM", value_parser = bytes())]
    min: Option<Bytes>,
    /// The greatest value of a term, as text
    #[arg(long, group = "output", value_name = "TERM", value_parser = bytes())]
    max: Option<Bytes>,
    /// The least value of a term, as a number
    #[arg(long, group = "output", value_name = "TERM", value_parser = bytes())]
    min_number: Option<Bytes>,
    /// The greatest value of a term, as a number
    #[arg(long, group = "output", value_name = "TERM", value_parser = bytes())]
    max_number: Option<Bytes>,
    /// Also count the rows that reach the last --limit, and a --skip right before it
    #[arg(long)]
    count_before_limit: bool,
}

impl Shape {
    pub fn apply(&self, query: Query) -> Query {
        let query = if self.count_before_limit { query.count_before_limit() } else { query };
        let aggregates = [
            (&self.sum, Kind::Number, Query::sum as fn(Query, Term) -> Query),
            (&self.min, Kind::Text, Query::min),
            (&self.max, Kind::Text, Query::max),
            (&self.min_number, Kind::Number, Query::min),
            (&self.max_number, Kind::Number, Query::max),
        ];
        match aggregates.into_iter().find_map(|(word, kind, apply)| Some((term(word.as_ref()?, kind), apply))) {
            Some((term, apply)) => apply(query, term),
            None if self.count => query.count(),
            None if self.keys_only => query.keys_only(),
            None if self.select.is_empty() => query,
            None => query.select(&self.select),
        }
    }
}
