//! What an import from Redis has copied, and what it has skipped and why.

use std::collections::BTreeMap;

use freshbound_protocol::limits::{FIELD_NAME_BYTES, KEY_BYTES, VALUE_BYTES};
use serde_json::{Value, json};

use crate::cli::output::{counted, escape};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    LongKey,
    LongFieldName,
    LargeValue,
    Vanished,
    Changed,
}

impl Skip {
    /// Its name in JSON, and what follows a count of keys in text.
    fn words(self) -> (&'static str, String) {
        match self {
            Skip::LongKey => ("key_too_long", format!("longer than {} KiB", KEY_BYTES.most >> 10)),
            Skip::LongFieldName => {
                ("field_name_too_long", format!("with a field name over {} KiB", FIELD_NAME_BYTES.most >> 10))
            }
            Skip::LargeValue => ("value_too_large", format!("with a value over {} MiB", VALUE_BYTES.most >> 20)),
            Skip::Vanished => ("vanished", "that expired or went away during the import".to_owned()),
            Skip::Changed => ("changed", "that something replaced during the import".to_owned()),
        }
    }
}

#[derive(Default)]
pub(super) struct Tally {
    pub strings: u64,
    pub hashes: u64,
    /// Of those, how many had more than the longest time to live.
    pub cut_lives: u64,
    other_types: BTreeMap<String, u64>,
    skips: BTreeMap<Skip, u64>,
}

impl Tally {
    pub fn skip(&mut self, reason: Skip) {
        *self.skips.entry(reason).or_default() += 1;
    }

    pub fn skip_type(&mut self, name: &str) {
        *self.other_types.entry(name.to_owned()).or_default() += 1;
    }

    pub fn copied(&self) -> u64 {
        self.strings + self.hashes
    }

    pub fn skipped(&self) -> u64 {
        self.other_types.values().chain(self.skips.values()).sum()
    }

    pub fn skipped_as_json(&self) -> Value {
        let mut document = json!({ "keys": self.skipped(), "types": self.other_types });
        self.skips.iter().for_each(|(reason, &count)| document[reason.words().0] = count.into());
        document
    }

    pub fn skipped_as_lines(&self) -> impl Iterator<Item = String> {
        let types = self.other_types.iter().map(|(name, count)| (format!("of type {}", escape(name)), count));
        let reasons = types.chain(self.skips.iter().map(|(reason, count)| (reason.words().1, count)));
        reasons.map(|(reason, &count)| format!("skipped {} {reason}", counted(count, "key")))
    }
}
