//! A query's result, as text and as JSON.

use bytes::Bytes;
use freshbound_client::{Query, QueryResult, QueryRow, QueryStatistics};
use freshbound_protocol::order::Kind;
use freshbound_protocol::query::Output as Returned;
use serde_json::{Value, json};

use crate::cli::Failure;
use crate::cli::output::{self, Output, counted, millis, rough_time};
use crate::cli::read::{line, pairs};
use crate::rows::json::{from_bytes, from_fields};

/// Up to here a double holds every integer.
const LARGEST_SAFE_INTEGER: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

pub(super) fn whole(query: &Query, result: &QueryResult, wants_cache: bool, out: &mut Output) -> Result<(), Failure> {
    if out.is_json() {
        return out.document(&document(query, result));
    }
    match (&query.output, result.aggregate()) {
        (Returned::Count, _) => out.line(result.count())?,
        (_, Some(aggregate)) => out.value(aggregate, "\n")?,
        (Returned::Min(term) | Returned::Max(term), None) => output::note(format!("note: no row has {term}")),
        (_, None) => result.rows().iter().try_for_each(|each| row(each, out))?,
    }
    if out.is_terminal() {
        let (rows, age) = (counted(result.count(), "row"), rough_time(result.age()));
        let (how, time) = (if result.is_cached() { "cached" } else { "run" }, rough_time(result.time_in_node()));
        out.line(format!("({rows}, {how}, age {age}, {time} in the node)"))?;
    }
    notes(result, wants_cache, out)
}

pub(super) fn row(row: &QueryRow, out: &mut Output) -> Result<(), Failure> {
    if out.is_json() { out.document(&row_document(row)) } else { out.line(line(&row.key, row.value(), row.fields())) }
}

/// What has no place among the rows goes to standard error, after them.
pub(super) fn notes(result: &QueryResult, wants_cache: bool, out: &mut Output) -> Result<(), Failure> {
    out.flush()?;
    if let Some(count) = result.count_before_limit() {
        output::note(format!("{} before the limit", counted(count, "row")));
    }
    result.warnings().iter().for_each(|warning| output::note(format!("warning: {}", output::escape(warning))));
    if let Some(reason) = result.not_cached().filter(|_| wants_cache) {
        output::note(format!("note: not cached, as {reason}"));
    }
    Ok(())
}

fn document(query: &Query, result: &QueryResult) -> Value {
    let is_number = matches!(
        &query.output,
        Returned::Sum(term) | Returned::Min(term) | Returned::Max(term) if term.kind == Kind::Number
    );
    let aggregate = |value| exact_number(value).filter(|_| is_number).unwrap_or_else(|| from_bytes(value));
    let QueryStatistics { keys_read, fields_read, index_entries_read, filtered_out, dangling, run_time } =
        result.statistics();
    json!({
        "rows": result.rows().iter().map(row_document).collect::<Value>(),
        "count": result.count(),
        "aggregate": result.aggregate().map(aggregate),
        "count_before_limit": result.count_before_limit(),
        "cached": result.is_cached(),
        "not_cached": result.not_cached().map(|why| json!({ "code": why.code(), "reason": why.to_string() })),
        "tier": result.tier().to_string(),
        "age_ms": millis(result.age()),
        "time_in_node_ms": millis(result.time_in_node()),
        "warnings": result.warnings(),
        "statistics": {
            "keys_read": keys_read,
            "fields_read": fields_read,
            "index_entries_read": index_entries_read,
            "filtered_out": filtered_out,
            "dangling": dangling,
            "run_time_ms": millis(run_time),
        },
    })
}

fn row_document(row: &QueryRow) -> Value {
    let mut document = json!({ "key": from_bytes(&row.key) });
    if let Some(value) = row.value() {
        document["value"] = from_bytes(value);
    }
    if let Some(fields) = row.fields() {
        document["fields"] = from_fields(&pairs(fields));
    }
    document
}

/// Most readers of JSON keep a number in a double. `None` if they would then print another number.
fn exact_number(decimal: &Bytes) -> Option<Value> {
    let double: f64 = str::from_utf8(decimal).ok()?.parse().ok()?;
    let is_integer = double.fract() == 0.0 && double.abs() <= LARGEST_SAFE_INTEGER;
    let number = if is_integer { json!(double as i64) } else { json!(double) };
    (Kind::Number.sort_key(&number.to_string().into())? == Kind::Number.sort_key(decimal)?).then_some(number)
}

#[cfg(test)]
mod tests {
    use super::exact_number;

    #[test]
    fn a_number_is_never_rounded_for_json() {
        let printed = |decimal: &'static str| exact_number(&decimal.into()).map(|number| number.to_string());
        for (decimal, expected) in [("007", "7"), ("-0.0", "0"), ("1.50e2", "150"), ("-.1", "-0.1")] {
            assert_eq!(printed(decimal).as_deref(), Some(expected));
        }
        for decimal in ["9007199254740993", "0.12345678901234567890", "1e999", "1e-999", "NaN"] {
            assert_eq!(printed(decimal), None, "{decimal}");
        }
    }
}
