//! What invalidations call the key of a loaded value: one spelling of its JSON, the same in every process.
//!
//! A map's order can differ between processes, and that of a `serde_json::Value` depends on the features of a build.

use std::collections::BTreeMap;

use freshbound_protocol::message::Subject;
use serde_json::value::RawValue;

/// What is nested deeper stays as it is.
const MOST_DEPTH: usize = 64;

/// For a string, its text. Otherwise `json` with no spaces or needless escapes, and with the members of each object in
/// the order of their names. Numbers keep their digits.
pub(crate) fn key_name(json: &[u8]) -> serde_json::Result<Vec<u8>> {
    let value: &RawValue = serde_json::from_slice(json)?;
    if value.get().starts_with('"') {
        return serde_json::from_str(value.get()).map(String::into_bytes);
    }
    Ok(rewrite(value, MOST_DEPTH)?.get().into())
}

/// Text can look like JSON, so a key that somebody else spelled stands for both.
pub(crate) fn in_every_spelling(subject: Subject) -> impl Iterator<Item = Subject> {
    let as_json = match &subject {
        Subject::Key(given) => key_name(given).ok().filter(|name| given != name),
        _ => None,
    };
    as_json.map(|name| Subject::Key(name.into())).into_iter().chain([subject])
}

fn rewrite(value: &RawValue, depth_left: usize) -> serde_json::Result<Box<RawValue>> {
    let (text, inner) = (value.get(), |value| rewrite(value, depth_left - 1));
    if depth_left > 0 && text.starts_with('{') {
        let members = serde_json::from_str::<BTreeMap<String, &RawValue>>(text)?.into_iter();
        let members = members.map(|(name, value)| Ok((name, inner(value)?)));
        serde_json::value::to_raw_value(&members.collect::<serde_json::Result<BTreeMap<_, _>>>()?)
    } else if depth_left > 0 && text.starts_with('[') {
        let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter().map(inner);
        serde_json::value::to_raw_value(&items.collect::<serde_json::Result<Vec<_>>>()?)
    } else if text.starts_with('"') {
        serde_json::value::to_raw_value(&serde_json::from_str::<String>(text)?)
    } else {
        Ok(value.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::{Subject, in_every_spelling, key_name};

    #[test]
    fn members_are_sorted_at_every_level_and_nothing_else_changes() {
        let given = br#"{"user": [2, {"b": 1.50, "a": "{ }"}], "org": 340282366920938463463374607431768211455}"#;
        let sorted = br#"{"org":340282366920938463463374607431768211455,"user":[2,{"a":"{ }","b":1.50}]}"#;
        assert_eq!(key_name(given).unwrap(), sorted);
        let deep = ["[".repeat(8000), "]".repeat(8000)].concat();
        assert_eq!(key_name(deep.as_bytes()).unwrap(), deep.as_bytes());
        assert!(key_name(b"{plain text").is_err());
    }

    #[test]
    fn escapes_do_not_change_a_name() {
        assert_eq!(key_name(br#"["caf\u00e9", {"a\/b": "\u000a"}]"#).unwrap(), r#"["café",{"a/b":"\n"}]"#.as_bytes());
        assert_eq!(key_name(br#" "caf\u00e9" "#).unwrap(), "café".as_bytes());
    }

    #[test]
    fn a_key_is_invalidated_as_text_and_as_json() {
        let spellings = |subject| in_every_spelling(subject).collect::<Vec<_>>();
        let key = |name: &'static str| Subject::Key(name.into());
        assert_eq!(spellings(key("[1, 2]")), [key("[1,2]"), key("[1, 2]")]);
        assert_eq!(spellings(key(r#""Eu""#)), [key("Eu"), key(r#""Eu""#)]);
        for alone in [key("42"), key("plain text"), Subject::Tag("[1, 2]".into()), Subject::All] {
            assert_eq!(spellings(alone.clone()), [alone]);
        }
    }
}
