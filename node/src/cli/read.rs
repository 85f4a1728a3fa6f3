//! `get` and `scan`.

use std::time::Duration;

use bytes::Bytes;
use freshbound_client::{Entry, Error as ClientError, Field, Fields, Receipt, Refusal, ScanRow, Slice};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::output::{self, Output, escape, millis, rough_time};
use super::range::{Range, bytes};
use super::{Failure, Target};
use crate::rows;
use crate::settings::units::parse_duration;

const MAX_PAGE_KEYS: usize = 1000;

#[derive(clap::Args)]
pub(super) struct Freshness {
    /// Reflect every write acknowledged before the read starts
    #[arg(long, group = "bound")]
    strong: bool,
    /// The bound for this read, in place of the space's
    #[arg(long, group = "bound", value_name = "TIME", value_parser = parse_duration)]
    max_staleness: Option<Duration>,
    /// Take an answer of any age rather than fail
    #[arg(long, group = "bound")]
    allow_stale: bool,
    /// Also reflect the write that printed this receipt
    #[arg(long, value_name = "RECEIPT")]
    at_least: Option<Receipt>,
}

impl Freshness {
    /// Passes the options on through the methods of any kind of read.
    pub fn apply<R>(&self, read: R, max_staleness: fn(R, Duration) -> R, at_least: fn(R, Receipt) -> R) -> R {
        let named = self.strong.then_some(Duration::ZERO).or(self.allow_stale.then_some(Duration::MAX));
        let read = named.or(self.max_staleness).into_iter().fold(read, max_staleness);
        self.at_least.into_iter().fold(read, at_least)
    }
}

#[derive(clap::Args)]
pub(super) struct Get {
    /// One key, or several to read in one call
    #[arg(value_name = "KEY", required = true, allow_negative_numbers = true, value_parser = bytes())]
    keys: Vec<Bytes>,
    #[command(flatten)]
    freshness: Freshness,
    /// Add no line break to a value that goes to a file or a pipe
    #[arg(long)]
    raw: bool,
    #[command(flatten, next_help_heading = "Fields of a record")]
    range: Range,
    /// Only this field
    #[arg(long, value_name = "NAME", value_parser = bytes(), conflicts_with_all = ["range", "limit"])]
    field: Option<Bytes>,
    /// At most this many fields
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
}

impl Get {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        use freshbound_client::GetMany;

        let slice = match &self.field {
            Some(name) => Slice::field(name),
            None => Slice { range: self.range.resolve()?, limit: self.limit },
        };
        let read = target.open_space().await?.get_many(&self.keys).slice(slice.clone());
        let entries = self.freshness.apply(read, GetMany::max_staleness, GetMany::at_least).await?;
        match (&self.keys[..], &entries[..]) {
            ([_], [entry]) if entry.value().is_some() && slice != Slice::ALL => {
                return Err(ClientError::from(Refusal::NotARecord).into());
            }
            ([key], [entry]) => self.print_one(key, entry, out)?,
            _ => self.print_many(&entries, out)?,
        }
        let absent: Vec<String> =
            self.keys.iter().zip(&entries).filter_map(|(key, entry)| self.absence(key, entry)).collect();
        if absent.is_empty() { Ok(()) } else { Err(Failure::Absent(absent.join("\n"))) }
    }

    fn print_one(&self, key: &[u8], entry: &Entry, out: &mut Output) -> Result<(), Failure> {
        if out.is_json() {
            return out.document(&document(key, entry));
        }
        let cells = |field: &Field| vec![escape(&field.name), escape(&field.value)];
        let lone_value = entry.value().or_else(|| entry.field(self.field.as_ref()?));
        match (lone_value, entry.fields().filter(|fields| !fields.is_empty())) {
            (Some(value), _) => out.value(value, if self.raw { "" } else { "\n" })?,
            (None, Some(fields)) if out.is_terminal() => out.line(output::columns(fields.iter().map(cells)))?,
            (None, Some(fields)) => fields.iter().try_for_each(|field| out.line(cells(field).join("\t")))?,
            (None, None) => {}
        }
        if let Some(version) = entry.version().filter(|_| out.is_terminal()) {
            let life = entry.ttl().map(|ttl| format!(", expires in {}", rough_time(ttl))).unwrap_or_default();
            out.line(format!("(version {version}, tier {}, age {}{life})", entry.tier(), rough_time(entry.age())))?;
        }
        Ok(())
    }

    fn print_many(&self, entries: &[Entry], out: &mut Output) -> Result<(), Failure> {
        let keyed = self.keys.iter().zip(entries);
        if out.is_json() {
            return out.document(&keyed.map(|(key, entry)| document(key, entry)).collect());
        }
        keyed
            .filter(|(_, entry)| entry.exists())
            .try_for_each(|(key, entry)| out.line(line(key, entry.value(), entry.fields())))
    }

    fn absence(&self, key: &[u8], entry: &Entry) -> Option<String> {
        if !entry.exists() {
            return Some(format!("no such key: {}", escape(key)));
        }
        let name = self.field.as_ref().filter(|name| entry.field(name).is_none())?;
        Some(format!("no such field in {}: {}", escape(key), escape(name)))
    }
}

#[derive(clap::Args)]
pub(super) struct Scan {
    #[command(flatten)]
    range: Range,
    /// At most this many keys
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Leave out what the keys hold
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    freshness: Freshness,
}

impl Scan {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        use freshbound_client::Scan;

        let (range, limit) = (self.range.resolve()?, self.limit.unwrap_or(usize::MAX));
        let scan = target.open_space().await?.scan(range).page_size(limit.clamp(1, MAX_PAGE_KEYS) as u32);
        let mut rows = self.freshness.apply(scan, Scan::max_staleness, Scan::at_least).rows().take(limit);
        while let Some(row) = rows.try_next().await? {
            self.print(&row, out)?;
        }
        Ok(())
    }

    fn print(&self, ScanRow { key, entry, is_complete, .. }: &ScanRow, out: &mut Output) -> Result<(), Failure> {
        if self.keys_only {
            return out.result(&json!({ "key": rows::json::from_bytes(key) }), escape(key));
        }
        if !is_complete {
            output::note(format!("note: {} is large, and only its first fields are shown", escape(key)));
        }
        if !out.is_json() {
            return out.line(line(key, entry.value(), entry.fields()));
        }
        let mut document = document(key, entry);
        if !is_complete {
            document["truncated"] = true.into();
        }
        out.document(&document)
    }
}

pub(super) fn pairs(fields: &[Field]) -> Vec<(Bytes, Bytes)> {
    fields.iter().map(|field| (field.name.clone(), field.value.clone())).collect()
}

fn document(key: &[u8], entry: &Entry) -> Value {
    let mut document = json!({ "key": rows::json::from_bytes(key) });
    match entry.fields() {
        Some(fields) => document["fields"] = rows::json::from_fields(&pairs(fields)),
        None => document["value"] = entry.value().map_or(Value::Null, |value| rows::json::from_bytes(value)),
    }
    document["version"] = json!(entry.version().map(|version| version.0));
    document["tier"] = entry.tier().to_string().into();
    document["age_ms"] = millis(entry.age()).into();
    if let Some(ttl) = entry.ttl() {
        document["ttl_ms"] = millis(ttl).into();
    }
    document
}

/// The key and then its value, or each field as `name=value`, with tabs between.
pub(super) fn line(key: &[u8], value: Option<&Bytes>, fields: Option<&Fields>) -> String {
    let fields = fields.into_iter().flat_map(|fields| fields.iter());
    let fields = fields.map(|field| format!("{}={}", escape(&field.name), escape(&field.value)));
    [escape(key)].into_iter().chain(value.map(escape)).chain(fields).collect::<Vec<_>>().join("\t")
}
