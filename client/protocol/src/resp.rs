//! Requests in the Redis protocol: an array of bulk strings, or a line of words.
//!
//! Memory follows the bytes that have come, never a length that they claim, and a request that arrives in pieces is
//! not parsed again from its start.

use std::ops::Range;

use crate::limits::{KEY_BYTES, REQUEST_BYTES, REQUEST_ITEMS};
use crate::refusal::Refusal;

/// Of an inline command, or of the line that gives a length.
const LONGEST_LINE: usize = 64 << 10;

/// Why the rest of a connection's bytes cannot be understood. The texts are those of Redis.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid bulk length")]
    Length,
    #[error("invalid multibulk length: {0}")]
    TooMany(Refusal),
    #[error("invalid bulk length: {0}")]
    TooLarge(Refusal),
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("expected CRLF after a bulk string")]
    Unterminated,
    #[error("too big {0}")]
    LongLine(&'static str),
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Debug, Default)]
pub struct Parser {
    /// The bytes of the request that have been understood.
    parsed: usize,
    /// How far past those a line is known not to end.
    searched: usize,
    /// The strings that are still to come. Zero between requests.
    missing: usize,
    /// In the request, or in `unquoted`.
    words: Vec<Range<usize>>,
    unquoted: Vec<u8>,
}

/// One request. It may have no words, and is then to be passed over.
#[derive(Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub words: Vec<&'a [u8]>,
    /// The bytes of input that it took.
    pub length: usize,
}

impl Parser {
    /// The request that `input` starts with, once all of it is there. Until then, `input` may only grow.
    pub fn next<'a>(&'a mut self, input: &'a [u8]) -> Result<Option<Request<'a>>, Malformed> {
        let is_inline = input.first() != Some(&b'*');
        if !(if is_inline { self.inline(input) } else { self.array(input) })? {
            return Ok(None);
        }
        let source = if is_inline { &self.unquoted } else { input };
        let words = self.words.drain(..).map(|word| &source[word]).collect();
        self.words.shrink_to(64);
        Ok(Some(Request { words, length: std::mem::take(&mut self.parsed) }))
    }

    fn array(&mut self, input: &[u8]) -> Result<bool, Malformed> {
        if self.parsed == 0 {
            let Some(line) = self.line(input, "mbulk count string")? else { return Ok(false) };
            let count = header(line).ok_or(Malformed::Count)?;
            self.missing = count.max(0).try_into().unwrap_or(usize::MAX);
            REQUEST_ITEMS.check(self.missing).map_err(Malformed::TooMany)?;
            self.parsed = line.len();
        }
        while self.missing > 0 {
            if let Some(&other) = input.get(self.parsed).filter(|&&first| first != b'$') {
                return Err(Malformed::NotBulk(other));
            }
            let Some(line) = self.line(input, "bulk count string")? else { return Ok(false) };
            let length = header(line).and_then(|length| usize::try_from(length).ok()).ok_or(Malformed::Length)?;
            let start = self.parsed + line.len();
            let end = start.saturating_add(length);
            REQUEST_BYTES.check(end).map_err(Malformed::TooLarge)?;
            match input.get(end..end + 2) {
                None => return Ok(false),
                Some(b"\r\n") => self.words.push(start..end),
                Some(_) => return Err(Malformed::Unterminated),
            }
            (self.parsed, self.missing) = (end + 2, self.missing - 1);
        }
        Ok(true)
    }

    fn inline(&mut self, input: &[u8]) -> Result<bool, Malformed> {
        let Some(line) = self.line(input, "inline request")? else { return Ok(false) };
        self.parsed = line.len();
        self.unquoted.clear();
        let mut rest = line.trim_ascii();
        while !rest.is_empty() {
            let start = self.unquoted.len();
            rest = take_word(rest, &mut self.unquoted)?.trim_ascii_start();
            self.words.push(start..self.unquoted.len());
        }
        Ok(true)
    }

    /// The next line, with its end.
    fn line<'a>(&mut self, input: &'a [u8], what: &'static str) -> Result<Option<&'a [u8]>, Malformed> {
        let rest = &input[self.parsed..input.len().min(self.parsed + LONGEST_LINE)];
        match rest[self.searched..].iter().position(|&byte| byte == b'\n') {
            Some(end) => Ok(Some(&rest[..=std::mem::take(&mut self.searched) + end])),
            None if rest.len() == LONGEST_LINE => Err(Malformed::LongLine(what)),
            None => {
                self.searched = rest.len();
                Ok(None)
            }
        }
    }
}

/// The key of the `GET` that `input` starts with, and the rest of the input. It knows only the form that clients use,
/// whole and within the limit on keys, and leaves all else to a [`Parser`].
#[inline]
pub fn split_get(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = input.strip_prefix(b"*2\r\n$3\r\n")?.split_first_chunk::<3>()?;
    let rest = rest.strip_prefix(b"\r\n$").filter(|_| name.eq_ignore_ascii_case(b"get"))?;
    let (digits, rest) = rest.split_at(rest.iter().take(8).position(|byte| !byte.is_ascii_digit())?);
    let length = digits.iter().fold(0, |length, digit| 10 * length + usize::from(digit - b'0'));
    let is_plain = matches!(digits, [_] | [b'1'..=b'9', ..]) && length as u64 <= KEY_BYTES.most;
    let (key, rest) = rest.strip_prefix(b"\r\n").filter(|_| is_plain)?.split_at_checked(length)?;
    Some((key, rest.strip_prefix(b"\r\n")?))
}

/// The number in a line such as `*3`.
fn header(line: &[u8]) -> Option<i64> {
    integer(line[1..].strip_suffix(b"\r\n")?)
}

/// An integer that is spelt as it prints: with no plus, space or leading zero.
pub fn integer(text: &[u8]) -> Option<i64> {
    let is_plain = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    if is_plain && text.len() <= "-9223372036854775808".len() { str::from_utf8(text).ok()?.parse().ok() } else { None }
}

/// Adds the first word to `word`, and returns what follows it.
fn take_word<'a>(mut line: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], Malformed> {
    loop {
        match line {
            [] | [b' ' | b'\t' | b'\r', ..] => return Ok(line),
            [quote @ (b'"' | b'\''), rest @ ..] => return take_quoted(rest, *quote, word),
            [byte, rest @ ..] => {
                word.push(*byte);
                line = rest;
            }
        }
    }
}

fn take_quoted<'a>(mut line: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Result<&'a [u8], Malformed> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, rest) = match (quote, line) {
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if let Some((high, low)) = digit(high).zip(digit(low)) => {
                (high * 16 + low, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => {
                let control = b"nrtba".iter().position(|name| name == escaped);
                (control.map_or(*escaped, |at| b"\n\r\t\x08\x07"[at]), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [end, rest @ ..]) if *end == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest).ok_or(Malformed::Quotes);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return Err(Malformed::Quotes),
        };
        word.push(byte);
        line = rest;
    }
}

#[cfg(test)]
mod tests;
