//! Bytes as JSON, the same in exports and in every `--json` output: UTF-8 is a string, anything else is
//! `{"base64": …}`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde_json::{Map, Value, json};

pub fn from_bytes(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| json!({ "base64": STANDARD.encode(bytes) }), Value::from)
}

/// An object; or a list of `[name, value]` if some name is not UTF-8, which an object's cannot be.
pub fn from_fields(fields: &[(Bytes, Bytes)]) -> Value {
    let object: Option<Map<String, Value>> =
        fields.iter().map(|(name, value)| Some((str::from_utf8(name).ok()?.to_owned(), from_bytes(value)))).collect();
    let pairs = || fields.iter().map(|(name, value)| json!([from_bytes(name), from_bytes(value)])).collect();
    object.map_or_else(pairs, Value::Object)
}

pub(super) fn to_bytes(value: Value) -> Result<Bytes, String> {
    match value {
        Value::String(text) => Ok(text.into()),
        other => match other.as_object().filter(|object| object.len() == 1).and_then(|object| object.get("base64")) {
            Some(Value::String(text)) => {
                STANDARD.decode(text).map(Bytes::from).map_err(|error| format!("not valid base64: {error}"))
            }
            _ => Err(r#"expected a string or {"base64": …}"#.to_owned()),
        },
    }
}
