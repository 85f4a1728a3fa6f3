//! `put`, `del`, `incr` and `expire`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use clap::builder::TypedValueParser;
use freshbound_client::{Effect, Field, Mutation, Receipt, Version};
use freshbound_protocol::limits::VALUE_BYTES;
use freshbound_protocol::message::{Action, Condition};
use serde_json::{Value, json};

use super::output::{Output, counted, escape};
use super::range::bytes;
use super::target::parse_positive_duration;
use super::{Failure, Target};
use crate::rows;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("content").required(true))]
#[command(override_usage = "freshbound put [OPTIONS] <KEY> <VALUE|--file <FILE>|--field <NAME=VALUE>...>")]
pub(super) struct Put {
    /// The key to write
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    key: Bytes,
    /// The value, which replaces whatever the key holds
    #[arg(group = "content", allow_negative_numbers = true, value_parser = bytes())]
    value: Option<Bytes>,
    /// Take the value from this file, or from standard input if it is -
    #[arg(long, group = "content", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Write this field of a record, and leave its others; may be repeated
    #[arg(long = "field", group = "content", value_name = "NAME=VALUE", value_parser = bytes().try_map(parse_field))]
    fields: Vec<Field>,
    /// Make the fields given the whole record
    #[arg(long, conflicts_with_all = ["value", "file"])]
    replace: bool,
    /// Let the key expire after this long
    #[arg(long, value_name = "TIME", value_parser = parse_positive_duration)]
    ttl: Option<Duration>,
    /// Write only if the key is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
    /// Write only if the key does not exist
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
}

impl Put {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let action = match (self.value, self.file) {
            (Some(value), _) => Action::Put(value),
            (None, Some(path)) => Action::Put(read_value(&path)?),
            (None, None) if self.replace => Action::PutRecord(self.fields),
            (None, None) => Action::SetFields(self.fields),
        };
        let condition = if self.if_absent { Condition::Absent } else { at_version(self.if_version) };
        let mutation = Mutation { key: self.key, condition, ttl: self.ttl, action };
        let written = target.open_space().await?.mutate(vec![mutation]).await?;
        out.result(&acknowledgement(written.version, written.receipt), format!("version {}", written.version))
    }
}

fn parse_field(text: Bytes) -> Result<Field, &'static str> {
    let at = text.iter().position(|&byte| byte == b'=').ok_or("expected NAME=VALUE")?;
    Ok(Field { name: text.slice(..at), value: text.slice(at + 1..) })
}

fn read_value(path: &Path) -> Result<Bytes, Failure> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path).map_err(|error| Failure::in_file(path, error))?),
    };
    let mut value = Vec::new();
    source.take(VALUE_BYTES.most + 1).read_to_end(&mut value).map_err(|error| Failure::in_file(path, error))?;
    if value.len() as u64 > VALUE_BYTES.most {
        return Err(Failure::in_file(path, format!("over the limit of {} {}", VALUE_BYTES.most, VALUE_BYTES.name)));
    }
    Ok(value.into())
}

#[derive(clap::Args)]
pub(super) struct Delete {
    /// One key, or several to delete in one write
    #[arg(value_name = "KEY", required = true, allow_negative_numbers = true, value_parser = bytes())]
    keys: Vec<Bytes>,
    /// Delete only this field; may be repeated
    #[arg(long = "field", value_name = "NAME", value_parser = bytes())]
    fields: Vec<Bytes>,
    /// Delete only if the key is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

impl Delete {
    pub async fn run(mut self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        self.keys.sort();
        self.keys.dedup();
        let (action, lacking, done) = match self.fields.is_empty() {
            true => (Action::Delete, "no such key:", "deleted"),
            false => (Action::DeleteFields(self.fields), "no such field in", "deleted fields of"),
        };
        let condition = at_version(self.if_version);
        let mutation = |key: &Bytes| Mutation { key: key.clone(), condition, ttl: None, action: action.clone() };
        let written = target.open_space().await?.mutate(self.keys.iter().map(mutation).collect()).await?;

        let unchanged = self.keys.iter().zip(&written.effects).filter(|(_, effect)| **effect == Effect::Unchanged);
        let absent: Vec<&Bytes> = unchanged.map(|(key, _)| key).collect();
        let deleted = (self.keys.len() - absent.len()) as u64;
        let mut document = acknowledgement(written.version, written.receipt);
        document["deleted"] = deleted.into();
        document["absent"] = absent.iter().map(|key| rows::json::from_bytes(key)).collect();
        out.result(&document, format!("{done} {}", counted(deleted, "key")))?;

        let absent: Vec<String> = absent.iter().map(|key| format!("{lacking} {}", escape(key))).collect();
        if absent.is_empty() { Ok(()) } else { Err(Failure::Absent(absent.join("\n"))) }
    }
}

#[derive(clap::Args)]
pub(super) struct Increment {
    /// The counter, which starts from zero if it is absent
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    key: Bytes,
    /// How much to add
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    by: i64,
    /// Count in this field of a record
    #[arg(long, value_name = "NAME", value_parser = bytes())]
    field: Option<Bytes>,
    /// Let the key expire after this long
    #[arg(long, value_name = "TIME", value_parser = parse_positive_duration)]
    ttl: Option<Duration>,
}

impl Increment {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let space = target.open_space().await?;
        let write = match self.field {
            Some(field) => space.increment_field(self.key, field, self.by),
            None => space.increment(self.key, self.by),
        };
        let counter = self.ttl.into_iter().fold(write, |write, ttl| write.ttl(ttl)).await?;
        let mut document = acknowledgement(counter.version, counter.receipt);
        document["value"] = counter.value.into();
        out.result(&document, counter.value)
    }
}

#[derive(clap::Args)]
pub(super) struct Expire {
    /// A key that exists
    #[arg(allow_negative_numbers = true, value_parser = bytes())]
    key: Bytes,
    /// How long it lives from now
    #[arg(value_name = "TIME", required_unless_present = "never", value_parser = parse_positive_duration)]
    ttl: Option<Duration>,
    /// Take its time to live away
    #[arg(long, conflicts_with = "ttl")]
    never: bool,
}

impl Expire {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let space = target.open_space().await?;
        let written = self.ttl.map_or_else(|| space.persist(&self.key), |ttl| space.expire(&self.key, ttl)).await?;
        if written.changed() {
            return out
                .result(&acknowledgement(written.version, written.receipt), format!("version {}", written.version));
        }
        if out.is_json() {
            out.document(&json!({ "version": null, "receipt": written.receipt.to_string() }))?;
        }
        Err(Failure::Absent(format!("no such key: {}", escape(&self.key))))
    }
}

fn at_version(version: Option<u64>) -> Condition {
    version.map_or(Condition::Always, |version| Condition::Version(Version(version)))
}

fn acknowledgement(version: Version, receipt: Receipt) -> Value {
    json!({ "version": version.0, "receipt": receipt.to_string() })
}
