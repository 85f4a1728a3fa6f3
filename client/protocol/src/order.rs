//! How values compare in filters, sorts and indexes. Indexes store these sort keys, so they are part of the format.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Longer text is not a number, and neither is one with a larger exponent.
const LONGEST_NUMBER: usize = 128;
const LARGEST_EXPONENT: i16 = 999;

const NEGATIVE: u8 = 1;
const ZERO: u8 = 2;
const POSITIVE: u8 = 3;

/// What a value is compared as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Byte by byte.
    #[default]
    Text,
    /// As a decimal number such as `-12.5` or `3e8`, exactly: nothing is rounded to a float.
    Number,
}

impl Kind {
    /// Bytes that sort as `value` does, and are equal for equal values. `None` if it is not of this kind.
    pub fn sort_key(self, value: &Bytes) -> Option<Bytes> {
        match self {
            Kind::Text => Some(value.clone()),
            Kind::Number => number_key(value),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Kind::Text => "text",
            Kind::Number => "number",
        })
    }
}

/// The sign, the place of the decimal point, and then the significant digits.
fn number_key(text: &[u8]) -> Option<Bytes> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() <= LONGEST_NUMBER)?;
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent =
        exponent.parse().ok().filter(|exponent| (-LARGEST_EXPONENT..=LARGEST_EXPONENT).contains(exponent))?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let significant = digits.trim_start_matches('0');
    if significant.is_empty() {
        return Some(Bytes::from_static(&[ZERO]));
    }
    let point: i16 = significant.len() as i16 - fraction.len() as i16 + exponent;
    let point = (point ^ i16::MIN).to_be_bytes();
    let magnitude = point.into_iter().chain(significant.trim_end_matches('0').bytes());
    Some(if text.starts_with('-') {
        // The last byte puts -1.5 before -1.
        [NEGATIVE].into_iter().chain(magnitude.map(|byte| !byte)).chain([u8::MAX]).collect()
    } else {
        [POSITIVE].into_iter().chain(magnitude).collect()
    })
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::Kind;

    fn key(text: &str) -> Option<Bytes> {
        Kind::Number.sort_key(&Bytes::copy_from_slice(text.as_bytes()))
    }

    #[test]
    fn numbers_sort_by_their_exact_value() {
        let rising = "-1e999 -100 -99.5 -10 -1.5 -1 -0.11 -.1 -1e-999 0 1e-999 0.09 0.1 1 1.05 1.5 9 10 \
                      9007199254740992 9007199254740993 1e999";
        let keys: Vec<Bytes> = rising.split(' ').map(|text| key(text).unwrap()).collect();
        assert!(keys.is_sorted_by(|low, high| low < high));
    }

    #[test]
    fn spellings_of_one_number_are_equal() {
        for spellings in [["0", "-0.0", "0e5"], ["120", "+0120.", "1.2E+2"], ["-0.05", "-5e-2", "-.050"]] {
            assert!(
                spellings.iter().all(|text| key(text).is_some() && key(text) == key(spellings[0])),
                "{spellings:?}"
            );
        }
    }

    #[test]
    fn other_text_is_no_number() {
        for text in ["", "-", ".", "e5", "1e", "1e1000", "1e-32768", "--1", "1.2.3", " 1", "1,5", "NaN", "inf", "0x10"]
        {
            assert_eq!(key(text), None, "{text:?}");
        }
    }

    #[test]
    fn sort_keys_keep_their_bytes() {
        assert_eq!(key("120.50").unwrap(), &b"\x03\x80\x031205"[..]);
        assert_eq!(key("-0.01").unwrap(), &b"\x01\x80\x00\xce\xff"[..]);
        assert_eq!(key("0").unwrap(), &b"\x02"[..]);
    }
}
