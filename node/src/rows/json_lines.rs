//! JSON Lines: one object a line, either anybody's or an export's.
//!
//! In anybody's, each member becomes a field. A string is stored as its text and everything else as it is spelt, so
//! `1.10` and a 30-digit id survive. A line of an export carries `"freshbound": 1` and stands by itself, so exports can
//! be filtered, split and joined with line tools.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::limits::LONGEST_TIME_TO_LIVE;
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::cells::MAX_COLUMNS;
use super::links::{Cell, LinkColumns, LinkOptions};
use super::{Content, Row, excerpt, header, json};

const MARK: &str = "freshbound";
const EXPORT_VERSION: u64 = 1;

impl Row {
    /// This row as a line of an export.
    pub fn to_json(&self) -> Value {
        let (name, content) = match &self.content {
            Content::Value(value) => ("value", json::from_bytes(value)),
            Content::Fields(fields) => ("fields", json::from_fields(fields)),
            Content::MoreFields(fields) => ("more_fields", json::from_fields(fields)),
        };
        let mut line = json!({ MARK: EXPORT_VERSION, "key": json::from_bytes(&self.key) });
        line[name] = content;
        if let Some(ttl) = self.ttl {
            // Rounded down, so that no life gets longer, but not to zero, which is no time to live. A Redis client can
            // set a longer one than an import takes.
            line["ttl_ms"] = (ttl.min(LONGEST_TIME_TO_LIVE).as_millis() as u64).max(1).into();
        }
        line
    }
}

pub(super) fn is_object(line: &str) -> bool {
    Members::parse(line).is_ok()
}

pub(super) fn is_export(line: &str) -> bool {
    Members::parse(line).is_ok_and(|members| [MARK, "key"].iter().all(|name| members.names().any(|has| has == *name)))
}

/// A line of anybody's file.
pub(super) fn record(line: &str, key: Option<&str>, links: Option<&LinkOptions>) -> Result<Row, String> {
    let members = Members::parse(line)?;
    let position = key.map(|key| header::column_position(members.names(), "--key", key)).transpose()?.flatten();
    let position = position.ok_or_else(|| header::no_such_column(members.names(), key))?;
    let (name, raw) = &members.0[position];
    let key = Bytes::from(as_written(name, raw)?);
    if key.trim_ascii().is_empty() || raw.get().starts_with(['n', '{', '[']) {
        return Err(format!("the key {} is {}; it must be a number or some text", excerpt(name), excerpt(&key)));
    }
    let texts = members.0.iter().map(|(name, raw)| as_written(name, raw)).collect::<Result<Vec<_>, _>>()?;
    if let Some(links) = links {
        let cells = members.0.iter().zip(&texts);
        let cells: Vec<_> = cells.map(|((name, raw), text)| Cell { name, text, is_json: !is_string(raw) }).collect();
        return LinkColumns::find(members.names(), position, links)?.row(key, &cells);
    }
    let fields = members.0.into_iter().zip(texts).map(|((name, _), text)| (name.into(), text.into()));
    Ok(Row { key, content: Content::Fields(fields.collect()), ttl: None })
}

fn is_string(raw: &RawValue) -> bool {
    raw.get().starts_with('"')
}

fn as_written(name: &str, raw: &RawValue) -> Result<String, String> {
    if !is_string(raw) {
        return Ok(raw.get().to_owned());
    }
    decode(raw).map_err(|reason| format!("{}: {reason}", excerpt(name)))
}

/// A line of an export.
pub(super) fn exported(line: &str) -> Result<Row, String> {
    let members = Members::parse(line)?;
    match members.0.iter().find(|(name, _)| name == MARK).map(|(_, raw)| raw.get()) {
        Some(version) if version.parse() == Ok(EXPORT_VERSION) => {}
        Some(version) => return Err(format!("export format {} needs a newer freshbound", excerpt(version))),
        None => return Err(format!("the file starts as an export, but this line has no {MARK:?} member")),
    }
    let (mut key, mut ttl, mut contents) = (None, None, Vec::new());
    for (name, raw) in members.0 {
        let outcome = match name.as_str() {
            MARK => Ok(()),
            "key" => bytes(raw).map(|bytes| key = Some(bytes)),
            "value" => bytes(raw).map(|value| contents.push(Content::Value(value))),
            "fields" => fields(raw).map(|fields| contents.push(Content::Fields(fields))),
            "more_fields" => fields(raw).map(|fields| contents.push(Content::MoreFields(fields))),
            "ttl_ms" => decode(raw).map(|ms: std::num::NonZeroU64| ttl = Some(Duration::from_millis(ms.get()))),
            _ => Err("not a member of an export's line".to_owned()),
        };
        outcome.map_err(|reason| format!("{}: {reason}", excerpt(name)))?;
    }
    match (key, <[Content; 1]>::try_from(contents)) {
        (Some(key), Ok([content])) => Ok(Row { key, content, ttl }),
        _ => Err(r#"expected "key" and one of "value", "fields" and "more_fields""#.to_owned()),
    }
}

fn bytes(raw: &RawValue) -> Result<Bytes, String> {
    json::to_bytes(decode(raw)?)
}

fn fields(raw: &RawValue) -> Result<Vec<(Bytes, Bytes)>, String> {
    if raw.get().starts_with('[') {
        let pairs: Vec<(&RawValue, &RawValue)> = decode(raw)?;
        return pairs.into_iter().map(|(name, value)| Ok((bytes(name)?, bytes(value)?))).collect();
    }
    Members::parse(raw.get())?.0.into_iter().map(|(name, value)| Ok((name.into(), bytes(value)?))).collect()
}

fn decode<'a, T: Deserialize<'a>>(raw: &'a RawValue) -> Result<T, String> {
    serde_json::from_str(raw.get()).map_err(|error| cause(&error))
}

/// The parser's message without its position, whose line number is always 1.
fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

/// An object's members in order, each value still as it is spelt.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Members<'a> {
    fn parse(line: &'a str) -> Result<Self, String> {
        let line = line.trim_start_matches('\u{feff}');
        match line.trim() {
            "{" => return Err("expected a whole object on each line; `jq -c .` converts indented JSON".to_owned()),
            text if text.starts_with('[') => {
                return Err("expected an object on each line, not an array; `jq -c '.[]'` converts one".to_owned());
            }
            text if !text.starts_with('{') => return Err(format!("expected a JSON object, found {}", excerpt(text))),
            _ => {}
        }
        let members: Members = serde_json::from_str(line)
            .map_err(|error| format!("not valid JSON at column {}: {}", error.column(), cause(&error)))?;
        if let Some(name) = header::repeated_name(members.names()) {
            return Err(format!("two members are called {}", excerpt(name)));
        }
        Ok(members)
    }

    fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|(name, _)| name.as_str())
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            if self.0.len() == MAX_COLUMNS {
                return Err(de::Error::custom(format!("over the limit of {MAX_COLUMNS} members")));
            }
            self.0.push(member);
        }
        Ok(self)
    }
}
