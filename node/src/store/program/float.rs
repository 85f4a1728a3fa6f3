//! Floats as Redis adds them on x86: in 80 bits, printed to 17 decimal places without trailing zeros.
//!
//! The arithmetic is in software, so every replica gets the same digits.

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode};
use bytes::Bytes;
use freshbound_protocol::message::Misfit;
use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};

const LONGEST_TEXT: usize = 5 * 1024 - 1;
const DECIMAL_PLACES: i64 = 17;

/// An exponent beyond this is as good as any other that is out of range.
const LARGEST_EXPONENT: i64 = 30_000;

/// Working with a number takes about as long as passing a row for each digit that it has when it is written out.
pub(super) fn cost_in_rows(text: &[u8]) -> usize {
    let Some(text) = as_text(text) else { return 0 };
    let exponent = text
        .rsplit_once(['e', 'E', 'p', 'P'])
        .map(|(_, exponent)| exponent.parse().map_or(u64::MAX, i64::unsigned_abs));
    text.len() + exponent.unwrap_or(0).min(LONGEST_TEXT as u64) as usize
}

pub(super) fn add(first: &[u8], second: &[u8]) -> Result<Bytes, Misfit> {
    let (first, second) = parse(first).zip(parse(second)).ok_or(Misfit::NotAFloat)?;
    let sum = (first + second).value;
    if sum.is_finite() { Ok(print(sum).into()) } else { Err(Misfit::NotFinite) }
}

/// Why `text` can be added to nothing, if it cannot.
pub fn check(text: &[u8]) -> Result<(), Misfit> {
    if parse(text).ok_or(Misfit::NotAFloat)?.is_finite() { Ok(()) } else { Err(Misfit::NotFinite) }
}

/// Takes what C's `strtold` takes whole, unless it is out of range or no number.
fn parse(text: &[u8]) -> Option<Extended> {
    let text = as_text(text)?.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    let magnitude = if matches!(unsigned, "inf" | "infinity") { Extended::INFINITY } else { parse_finite(unsigned)? };
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

fn as_text(text: &[u8]) -> Option<&str> {
    if text.len() <= LONGEST_TEXT { str::from_utf8(text).ok() } else { None }
}

fn parse_finite(text: &str) -> Option<Extended> {
    let (prefix, radix, marker) = if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let (digits, exponent) = text[prefix.len()..].split_once(marker).unwrap_or((&text[prefix.len()..], "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let power = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let is_number = |digits: &str, radix| !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    if !is_number(&[whole, fraction].concat(), radix) || !is_number(power, 10) {
        return None;
    }
    let power = power.parse().unwrap_or(i64::MAX).min(LARGEST_EXPONENT);
    let exponent = if exponent.starts_with('-') { -power } else { power };
    let spelt = format!("{prefix}0{whole}.{fraction}0{marker}{exponent}");
    let parsed = Extended::from_str_r(&spelt, Round::NearestTiesToEven).ok()?;
    let is_lost = parsed.status.contains(Status::INEXACT) && parsed.value.is_zero();
    (parsed.value.is_finite() && !is_lost).then_some(parsed.value)
}

fn print(number: Extended) -> String {
    const BIAS: i64 = 16_383 + 63;
    let bits = number.to_bits();
    let (significand, exponent) = (BigInt::from(bits as u64), ((bits >> 64) as i64 & 0x7fff).max(1) - BIAS);
    // Halving is multiplying by five and moving the decimal point.
    let factor = BigInt::from(if exponent < 0 { 5 } else { 2 }).pow(exponent.unsigned_abs() as u32);
    let exact = BigDecimal::new(significand * factor, (-exponent).max(0));
    let signed = if number.is_negative() { -exact } else { exact };
    signed.with_scale_round(DECIMAL_PLACES, RoundingMode::HalfEven).normalized().to_plain_string()
}

#[cfg(test)]
mod tests {
    use super::{Misfit, add};

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        for (first, second, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-10.5", "0"),
            ("5.0e3", "2E2", "5200"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("-1e-30", "0", "0"),
            ("0x10", "+.5", "16.5"),
            ("1e25", "1.", "10000000000000000000000000"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ] {
            assert_eq!(add(first.as_bytes(), second.as_bytes()), Ok(sum.into()), "{first} {second}");
        }
    }

    #[test]
    fn what_is_no_finite_number_is_refused() {
        for text in ["", " 1", "1 ", ".", "1e", "0x", "--1", "nan", "1e5000", "1e-99999999999999999999", "1\0"] {
            assert_eq!(add(b"0", text.as_bytes()), Err(Misfit::NotAFloat), "{text:?}");
        }
        assert_eq!([add(b"-Inf", b"1"), add(b"1e4932", b"1e4932")], [const { Err(Misfit::NotFinite) }; 2]);
    }
}
