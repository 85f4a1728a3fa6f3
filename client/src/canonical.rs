//! One spelling for the JSON of a key, so that every process gives it the same name.
//!
//! A map's order can differ between processes, and that of a `serde_json::Value` depends on the features of a build.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// What is nested deeper stays as it is.
const MOST_DEPTH: usize = 64;

/// `json` with no spaces, and with the members of each object in the order of their names. Numbers keep their digits.
pub fn canonical_json(json: &[u8]) -> serde_json::Result<Vec<u8>> {
    Ok(rewrite(serde_json::from_slice(json)?, MOST_DEPTH)?.get().into())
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
    } else {
        Ok(value.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::canonical_json;

    #[test]
    fn members_are_sorted_at_every_level_and_nothing_else_changes() {
        let given = br#"{"user": [2, {"b": 1.50, "a": "{ }"}], "org": 340282366920938463463374607431768211455}"#;
        let sorted = br#"{"org":340282366920938463463374607431768211455,"user":[2,{"a":"{ }","b":1.50}]}"#;
        assert_eq!(canonical_json(given).unwrap(), sorted);
        let deep = ["[".repeat(8000), "]".repeat(8000)].concat();
        assert_eq!(canonical_json(deep.as_bytes()).unwrap(), deep.as_bytes());
        assert!(canonical_json(b"{plain text").is_err());
    }
}
