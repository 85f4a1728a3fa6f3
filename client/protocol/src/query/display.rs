//! A query as people read it in a listing. Nothing parses this.

use std::fmt::{self, Display, Formatter};
use std::ops::Bound;

use super::{Filter, Operand, Output, Place, Predicate, Query, Source, Span, Step, Term};
use crate::order::Kind;

/// A longer list is cut short.
const LONGEST_LIST: usize = 8;

impl Display for Query {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.source {
            Source::Keys(keys) => write!(f, "keys {}", list(keys.iter(), ", ")),
            Source::Range(Span::Between(Bound::Unbounded, Bound::Unbounded)) => f.write_str("all keys"),
            Source::Range(span) => write!(f, "keys {span}"),
            Source::Index { name, span } => write!(f, "index {name:?} {span}"),
            Source::Spaces => f.write_str("spaces"),
            Source::Members => f.write_str("members"),
            Source::Sql(sql) => sql.fmt(f),
        }?;
        self.steps.iter().try_for_each(|step| write!(f, " | {step}"))?;
        match &self.output {
            Output::Rows => Ok(()),
            Output::Keys => f.write_str(" | keys only"),
            Output::Select(fields) => write!(f, " | select {}", list(fields.iter().map(|name| quoted(name)), ", ")),
            Output::Count => f.write_str(" | count"),
            Output::Sum(term) => write!(f, " | sum {term}"),
            Output::Min(term) => write!(f, " | min {term}"),
            Output::Max(term) => write!(f, " | max {term}"),
        }?;
        if self.counts_before_limit {
            f.write_str("; count before limit")?;
        }
        self.parameters.iter().try_for_each(|(name, value)| write!(f, "; @{name} = {value}"))
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Step::Filter(filter) => write!(f, "where {filter}"),
            Step::Follow(prefixes) => write!(f, "follow {}", list(prefixes.iter().map(|each| quoted(each)), ", ")),
            Step::Join { field, space, alias } if alias == space => write!(f, "join {} to {space}", quoted(field)),
            Step::Join { field, space, alias } => write!(f, "join {} to {space} as {alias:?}", quoted(field)),
            Step::Distinct(None) => f.write_str("distinct"),
            Step::Distinct(Some(term)) => write!(f, "distinct {term}"),
            Step::Sort(terms) => {
                let each = terms.iter().map(|(term, down)| format!("{term}{}", if *down { " descending" } else { "" }));
                write!(f, "sort {}", list(each, ", "))
            }
            Step::Skip(rows) => write!(f, "skip {rows}"),
            Step::Limit(rows) => write!(f, "limit {rows}"),
            Step::Sample(rows) => write!(f, "sample {rows}"),
        }
    }
}

impl Display for Filter {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let each = self.any_of.iter().map(|(term, predicate)| match predicate {
            Predicate::Within(span) => format!("{term} {span}"),
            Predicate::Outside(span) => format!("{term} not {span}"),
            Predicate::Absent => format!("{term} absent"),
        });
        f.write_str(&list(each, " or "))
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let place = match &self.place {
            Place::Key => "key".to_owned(),
            Place::Value => "value".to_owned(),
            Place::Field(name) => quoted(name),
        };
        if self.kind == Kind::Number { write!(f, "number({place})") } else { f.write_str(&place) }
    }
}

impl Display for Span {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let side = |bound: &Bound<Operand>, sign: char| match bound {
            Bound::Included(value) => Some(format!("{sign}= {value}")),
            Bound::Excluded(value) => Some(format!("{sign} {value}")),
            Bound::Unbounded => None,
        };
        match self {
            Span::Prefix(prefix) => write!(f, "starting {prefix}"),
            Span::Between(Bound::Unbounded, Bound::Unbounded) => f.write_str("present"),
            Span::Between(Bound::Included(start), Bound::Included(end)) if start == end => write!(f, "= {start}"),
            Span::Between(start, end) => {
                f.write_str(&side(start, '>').into_iter().chain(side(end, '<')).collect::<Vec<_>>().join(" and "))
            }
        }
    }
}

impl Display for Operand {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Operand::Literal(bytes) => f.write_str(&quoted(bytes)),
            Operand::Parameter(name) => write!(f, "@{name}"),
            Operand::Now(0) => f.write_str("now"),
            Operand::Now(seconds) => write!(f, "now{seconds:+}s"),
        }
    }
}

fn quoted(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| format!("\"{}\"", bytes.escape_ascii()), |text| format!("{text:?}"))
}

fn list(items: impl ExactSizeIterator<Item = impl Display>, separator: &str) -> String {
    let more = items.len().checked_sub(LONGEST_LIST).filter(|&more| more > 0).map(|more| format!("{more} more"));
    items.take(LONGEST_LIST).map(|item| item.to_string()).chain(more).collect::<Vec<_>>().join(separator)
}

#[cfg(test)]
mod tests {
    use crate::query::{Operand, Query, Span, Term};

    #[test]
    fn a_query_reads_from_left_to_right() {
        let query = Query::index("age", Span::range(18..65))
            .filter(Term::field("city").equals(Operand::parameter("city")).or(Term::field("city").is_absent()))
            .follow("knows/")
            .sort_descending(Term::number("score"))
            .limit(3)
            .select([&b"name"[..], b"\xff"])
            .bind("city", "Zürich\n");
        let expected = r#"index "age" >= "18" and < "65" | where "city" = @city or "city" absent | follow "knows/" | sort number("score") descending | limit 3 | select "name", "\xff"; @city = "Zürich\n""#;
        assert_eq!(query.to_string(), expected);
    }
}
