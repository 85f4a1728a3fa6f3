//! `sql`: a statement, or a look-up by primary key, in a PostgreSQL space.

use freshbound_client::{Parameter, RunSql, SqlResult, SqlValue};
use serde_json::{Value, json};

use super::output::{self, Output, counted, millis, rough_time};
use super::read::Freshness;
use super::{Failure, Target};
use crate::rows::json::from_bytes;

const AFTER_HELP: &str = "\
Examples:
  freshbound sql --space shop 'select name, price from products where price < $1' --param 20 --cache
  freshbound sql --space shop --table products --key 7";

/// As in PostgreSQL's COPY.
const NULL: &str = r"\N";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(super) struct Sql {
    /// A SELECT, with $1, $2 and so on for its parameters
    #[arg(required_unless_present = "table", conflicts_with = "table")]
    statement: Option<String>,
    /// The value of the next parameter, as PostgreSQL would read it; \N is NULL
    #[arg(long = "param", value_name = "VALUE", allow_hyphen_values = true, conflicts_with = "table")]
    parameters: Vec<String>,
    /// Look up a row of this table. That is cached, until the row is written
    #[arg(long, value_name = "TABLE", requires = "key")]
    table: Option<String>,
    /// The row's primary key; repeat it for each column of that
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true, requires = "table")]
    key: Vec<String>,
    /// Use the query cache, unless its mode is off
    #[arg(long)]
    cache: bool,
    /// Do not use the query cache, even if its mode is on
    #[arg(long, conflicts_with = "cache")]
    no_cache: bool,
    #[command(flatten)]
    freshness: Freshness,
}

impl Sql {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let space = target.open_space().await?;
        let parameters = self.parameters.iter().map(|value| Parameter::from(Some(value).filter(|it| *it != NULL)));
        let run = match self.table.as_ref().zip(self.key.split_first()) {
            Some((table, (first, rest))) => rest.iter().fold(space.row(table, first), RunSql::bind),
            None => parameters.fold(space.sql(self.statement.unwrap_or_default()), RunSql::bind),
        };
        let run = self.freshness.apply(run, RunSql::max_staleness, RunSql::at_least);
        let result = if self.cache || self.no_cache { run.cache(self.cache) } else { run }.await?;
        if out.is_json() {
            return out.encoded_document(document(&result));
        }
        let names: Vec<&str> = result.columns().iter().map(|column| &*column.name).collect();
        out.line(output::table(&names, result.values().map(|row| row.iter().map(cell).collect())))?;
        if out.is_terminal() {
            let how = if result.is_cached() { "cached" } else { "run" };
            out.line(format!("({}, {how}, age {})", counted(result.count(), "row"), rough_time(result.age())))?;
        }
        out.flush()?;
        let wants_cache = self.cache || (self.table.is_some() && !self.no_cache);
        if let Some(why) = result.why_not_cached().filter(|_| wants_cache) {
            output::note(format!("note: not cached, as {}", output::escape(why)));
        }
        Ok(())
    }
}

/// It is put together as text, since a parser would round the numbers in a JSON column.
fn document(result: &SqlResult) -> String {
    let (names, types): (Vec<_>, Vec<_>) = result.columns().iter().map(|it| (&it.name, &it.type_name)).unzip();
    let rest = json!({
        "count": result.count(),
        "cached": result.is_cached(),
        "not_cached": result.not_cached().map(|why| json!({ "code": why.code(), "reason": result.why_not_cached() })),
        "tier": result.tier().to_string(),
        "age_ms": millis(result.age()),
    });
    let rows = list(result.values().map(|row| list(row.iter().map(as_json))));
    format!(r#"{{"columns":{},"types":{},"rows":{rows},{}"#, json!(names), json!(types), &rest.to_string()[1..])
}

fn as_json(value: &SqlValue) -> String {
    match value {
        SqlValue::Boolean(value) => value.to_string(),
        SqlValue::Integer(value) => value.to_string(),
        SqlValue::Float(value) if value.is_finite() => json!(value).to_string(),
        SqlValue::Float(_) | SqlValue::Numeric(_) | SqlValue::Text(_) => json!(cell(value)).to_string(),
        // In valid JSON these can only stand between values.
        SqlValue::Json(text) => text.replace(['\n', '\r', '\t'], " "),
        SqlValue::Bytes(bytes) => from_bytes(bytes).to_string(),
        SqlValue::Array(elements) => list(elements.iter().map(as_json)),
        _ => Value::Null.to_string(),
    }
}

fn cell(value: &SqlValue) -> String {
    match value {
        SqlValue::Null => NULL.to_owned(),
        SqlValue::Numeric(text) | SqlValue::Text(text) => text.clone(),
        SqlValue::Float(value) if !value.is_finite() => value.to_string().replace("inf", "Infinity"),
        SqlValue::Bytes(bytes) => bytes.iter().fold(r"\x".to_owned(), |text, byte| text + &format!("{byte:02x}")),
        _ => as_json(value),
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(","))
}
