//! Quantities as people write them: `250ms`, `64MiB`, `25%`, `on`.
//!
//! Arithmetic is on integers, so `0.1s` is exact. An error is the reason alone; the caller says what was being set.

use std::time::Duration;

const SECOND: u64 = 1_000_000_000;
const HOUR: u64 = 3600 * SECOND;
const DAY: u64 = 24 * HOUR;

/// Ceilings low enough that adding such a quantity to a clock or to another size cannot overflow.
const MAX_NANOS: u64 = 36_500 * DAY;
const MAX_BYTES: u64 = 1 << 60;

const MAX_BOUND: Duration = Duration::from_nanos(DAY);
const MAX_DIGITS: usize = 20;

/// Units from the largest down, as they are printed.
type Units = &'static [(&'static str, u64)];
const TIME_UNITS: Units =
    &[("d", DAY), ("h", HOUR), ("m", 60 * SECOND), ("s", SECOND), ("ms", 1_000_000), ("us", 1000), ("ns", 1)];
const TIME_ALIASES: Units = &[("min", 60 * SECOND), ("sec", SECOND), ("µs", 1000)];
const SIZE_UNITS: Units = &[("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10), ("B", 1)];
const SIZE_ALIASES: Units =
    &[("TB", 1_000_000_000_000), ("GB", 1_000_000_000), ("MB", 1_000_000), ("kB", 1000), ("", 1)];

/// A length of time. Only zero may go without a unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    if text.trim() == "0" {
        return Ok(Duration::ZERO);
    }
    match quantity(text, TIME_UNITS.iter().chain(TIME_ALIASES)) {
        Some(nanos) if nanos <= u128::from(MAX_NANOS) => Ok(Duration::from_nanos(nanos as u64)),
        Some(_) => Err("it must be at most 100 years".to_owned()),
        None => Err("expected a time with its unit (us, ms, s, m, h or d), such as 250ms or 1.5s".to_owned()),
    }
}

/// A staleness bound.
pub fn parse_bound(text: &str) -> Result<Duration, String> {
    let bound = parse_duration(text)?;
    if bound > MAX_BOUND { Err("it must be at most 24h".to_owned()) } else { Ok(bound) }
}

/// A number of bytes. `MiB` counts in powers of two and `MB` in powers of ten; a bare `M` could be either.
pub fn parse_size(text: &str) -> Result<u64, String> {
    match quantity(text, SIZE_UNITS.iter().chain(SIZE_ALIASES)) {
        Some(bytes) if bytes <= u128::from(MAX_BYTES) => Ok(bytes as u64),
        Some(_) => Err(format!("it must be at most {}", format_size(MAX_BYTES))),
        None => Err("expected bytes or a size with its unit (KiB, MiB, GiB, kB, MB, GB), such as 64MiB".to_owned()),
    }
}

/// A size of something that is held in memory.
pub(super) fn parse_bytes(text: &str) -> Result<usize, String> {
    parse_size(text).map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

/// A percentage of `whole`.
pub fn parse_share(text: &str, whole: u64) -> Result<u64, String> {
    const PARTS: u128 = 1_000_000;
    match quantity(text, &[("%", PARTS as u64 / 100)]) {
        Some(parts) if parts <= PARTS => Ok((u128::from(whole) * parts / PARTS) as u64),
        _ => Err("expected a share from 0% to 100%".to_owned()),
    }
}

pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

/// The exact time, in the largest unit that divides it.
pub fn format_duration(duration: Duration) -> String {
    in_largest_unit(duration.as_nanos(), TIME_UNITS)
}

/// The exact size, in the largest unit that divides it.
pub fn format_size(bytes: u64) -> String {
    in_largest_unit(bytes.into(), SIZE_UNITS)
}

fn in_largest_unit(amount: u128, units: Units) -> String {
    let fitting = units.iter().find(|(_, scale)| amount != 0 && amount.is_multiple_of(u128::from(*scale)));
    fitting.map_or_else(|| "0".to_owned(), |(unit, scale)| format!("{}{unit}", amount / u128::from(*scale)))
}

/// A decimal number times its unit, rounded up so that nothing small turns into zero, which often means "no limit".
fn quantity<'a>(text: &str, units: impl IntoIterator<Item = &'a (&'a str, u64)>) -> Option<u128> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (_, scale) = units.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start()))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.len() + fraction.len() > MAX_DIGITS {
        return None;
    }
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some((digits * u128::from(*scale)).div_ceil(10u128.pow(fraction.len() as u32)))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{format_duration, format_size, parse_duration, parse_share, parse_size};

    #[test]
    fn quantities_are_exact() {
        assert_eq!(parse_duration("0.1s"), Ok(Duration::from_millis(100)));
        assert_eq!(parse_duration(" 2 min"), Ok(Duration::from_secs(120)));
        assert_eq!(parse_duration("0.1ns"), Ok(Duration::from_nanos(1)));
        assert_eq!(parse_size("1.5kib"), Ok(1536));
        assert_eq!(parse_size("2MB"), Ok(2_000_000));
        assert_eq!(parse_size("17"), Ok(17));
        assert_eq!(parse_share("12.5 %", 800), Ok(100));
    }

    #[test]
    fn what_could_mean_two_things_or_nothing_is_refused() {
        for text in ["5", "", "s", "-1s", "1,5s", "1.2.3s", "99999999999999999999d", "1e3s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for text in ["64M", "", "1,000", "99999999999999999999TiB", "10%"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_printed_parses_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let amount = random.u64(0..1000) * random.choice([1, 1000, 1 << 20, 60_000_000_000]).unwrap();
            assert_eq!(parse_size(&format_size(amount)), Ok(amount));
            let duration = Duration::from_nanos(amount);
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
    }
}
