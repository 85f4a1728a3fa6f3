//! What commands print.
//!
//! Keys and values are anybody's bytes. Wherever they share a line with something else, and always on a terminal,
//! control characters are escaped: stored text can neither forge a row nor command the terminal.

use std::ffi::OsStr;
use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::time::Duration;

use serde_json::Value;

use super::Failure;
use crate::logs;

pub(super) struct Output {
    stdout: BufWriter<Stdout>,
    is_json: bool,
    is_terminal: bool,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { stdout: BufWriter::new(io::stdout()), is_json, is_terminal: io::stdout().is_terminal() }
    }

    pub fn is_json(&self) -> bool {
        self.is_json
    }

    pub fn is_terminal(&self) -> bool {
        self.is_terminal
    }

    /// Prints whichever form of a result was asked for.
    pub fn result(&mut self, document: &Value, text: impl Display) -> Result<(), Failure> {
        if self.is_json { self.document(document) } else { self.line(text) }
    }

    pub fn document(&mut self, document: &Value) -> Result<(), Failure> {
        self.encoded_document(document.to_string())
    }

    pub fn encoded_document(&mut self, text: String) -> Result<(), Failure> {
        // JSON escapes only the ASCII controls by itself.
        if !self.is_terminal {
            return self.line(text);
        }
        let spell = |c: char| if is_unsafe(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
        self.line(text.chars().map(spell).collect::<String>())
    }

    /// Prints text in which whatever came from outside is already escaped.
    pub fn line(&mut self, text: impl Display) -> Result<(), Failure> {
        writeln!(self.stdout, "{text}").map_err(Failure::of_output)
    }

    /// Prints a value that is the whole result. A file or a pipe gets its very bytes.
    pub fn value(&mut self, value: &[u8], ending: &str) -> Result<(), Failure> {
        if self.is_terminal {
            return self.line(escape_keeping(value, &['\n', '\t']));
        }
        self.stdout.write_all(value).and_then(|()| self.stdout.write_all(ending.as_bytes())).map_err(Failure::of_output)
    }

    /// Like [`Output::value`], for one part of a stream of bytes.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let escaped = self.is_terminal.then(|| escape_keeping(bytes, &['\n', '\t']));
        self.stdout.write_all(escaped.as_ref().map_or(bytes, String::as_bytes)).map_err(Failure::of_output)
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.stdout.flush().map_err(Failure::of_output)
    }
}

/// Tells the user something that is not the result. Unlike `eprintln!`, it survives a closed stream.
pub(super) fn note(text: impl Display) {
    logs::say(escape_keeping(text.to_string().as_bytes(), &['\n']));
}

/// Bytes as text on one line.
pub(super) fn escape(bytes: impl AsRef<[u8]>) -> String {
    escape_keeping(bytes.as_ref(), &[])
}

fn escape_keeping(bytes: &[u8], kept: &[char]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_unsafe(c) && !kept.contains(&c) { text.extend(c.escape_default()) } else { text.push(c) }
        }
        write!(text, "{}", chunk.invalid().escape_ascii()).expect("a string takes any text");
    }
    text
}

/// Control characters, and those that reorder the text around them.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// An argument of a command that the user is told to run.
pub(super) fn shell_word(word: &OsStr) -> String {
    let word = escape(word.as_encoded_bytes());
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "-_./:,=%".contains(c));
    if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Rows in aligned columns. A row may be shorter than the others, and its last cell widens no column.
pub(super) fn columns(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    /// One long cell does not push the rest of every row off the screen.
    const WIDEST: usize = 48;
    let rows: Vec<Vec<String>> = rows.into_iter().map(|row| row.iter().map(escape).collect()).collect();
    let width = |column: usize| {
        let inner = rows.iter().filter(|row| column + 1 < row.len());
        inner.map(|row| row[column].chars().count().min(WIDEST)).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub(super) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    columns(std::iter::once(headings.iter().map(|&heading| heading.to_owned()).collect()).chain(rows))
}

/// For a JSON member that ends in `_ms`. It is rounded up, so an age is never understated.
pub(super) fn millis(time: Duration) -> f64 {
    time.as_nanos().div_ceil(1000) as f64 / 1000.0
}

/// A measured time, in the unit that suits it.
pub(super) fn rough_time(time: Duration) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "µs")];
    let seconds = time.as_secs_f64();
    let unit = units.iter().find(|(scale, _)| seconds >= *scale);
    unit.map_or_else(|| format!("{} ns", time.as_nanos()), |(scale, unit)| format!("{:.1} {unit}", seconds / scale))
}

pub(super) fn rough_size(bytes: u64) -> String {
    if bytes < 1024 { format!("{bytes} B") } else { indicatif::BinaryBytes(bytes).to_string() }
}

/// `1 key`, `3,749 keys`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::{escape, table};

    #[test]
    fn stored_text_cannot_command_a_terminal() {
        assert_eq!(escape("Zürich \"東京\""), "Zürich \"東京\"");
        assert_eq!(escape("\x1b[2J\r\n\u{9b}\u{202e}"), r"\u{1b}[2J\r\n\u{9b}\u{202e}");
        assert_eq!(escape(b"a\xff\xc3"), r"a\xff\xc3");
    }

    #[test]
    fn a_short_row_runs_across_the_columns() {
        let rows = [vec!["é", "1", "x\ty"], vec!["down", "no answer at all"]];
        let text = table(&["A", "BB", "C"], rows.map(|row| row.into_iter().map(String::from).collect()));
        assert_eq!(text, "A     BB  C\né     1   x\\ty\ndown  no answer at all");
    }
}
