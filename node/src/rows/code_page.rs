//! Choosing the encoding of a file that carries no mark.
//!
//! Text that is valid UTF-8 is UTF-8. Anything else is in some code page, and the bytes do not say which. We go on,
//! with a note, only when it reads as Western European, the code page that Excel writes most; otherwise the user
//! chooses, and gets the detector's opinion as a hint.

use std::io::BufRead;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::{ImportError, at_line, excerpt};
use crate::text::{Lines, TextError};

/// How much text with bytes outside ASCII is weighed.
const MAX_EVIDENCE_BYTES: usize = 256 << 10;

/// The encoding of an unmarked file, and a note if that is not UTF-8.
pub(super) fn choose(source: impl BufRead) -> Result<(&'static Encoding, Option<String>), ImportError> {
    // Windows-1252 maps every byte to a character of its own, so this yields each line's bytes unharmed.
    let mut lines = Lines::new(source, WINDOWS_1252);
    let mut evidence = Evidence::default();
    while evidence.text.len() < MAX_EVIDENCE_BYTES {
        let line = match lines.next_line() {
            Ok(Some(line)) => line,
            // Whoever reads the file next reports a line that is still too long in the right encoding.
            Ok(None) | Err(TextError::TooLong { .. }) => break,
            Err(error) => return Err(error.into()),
        };
        if !line.text.is_ascii() {
            evidence.add(line.number, &WINDOWS_1252.encode(line.text).0);
        }
    }
    evidence.verdict()
}

#[derive(Default)]
struct Evidence {
    /// The first line that is valid UTF-8 and more than ASCII.
    utf8_line: Option<u64>,
    /// The first line that is not valid UTF-8, and its bytes around the fault.
    other_line: Option<(u64, Vec<u8>)>,
    text: Vec<u8>,
}

impl Evidence {
    fn add(&mut self, line: u64, bytes: &[u8]) {
        let Err(fault) = str::from_utf8(bytes) else {
            self.utf8_line.get_or_insert(line);
            return;
        };
        let (before, after) = bytes.split_at(fault.valid_up_to());
        if !before.is_ascii() {
            self.utf8_line.get_or_insert(line);
        }
        let separates = |byte: &u8| b",;\t\"".contains(byte);
        let start = before.iter().rposition(separates).map_or(0, |at| at + 1).max(before.len().saturating_sub(30));
        let end = before.len() + after.iter().position(separates).unwrap_or(after.len());
        self.other_line.get_or_insert_with(|| (line, bytes[start..end].to_vec()));
        self.text.extend(bytes[start..].iter().take(MAX_EVIDENCE_BYTES).chain(b"\n"));
    }

    fn verdict(self) -> Result<(&'static Encoding, Option<String>), ImportError> {
        let Some((line, sample)) = self.other_line else { return Ok((UTF_8, None)) };
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.text, true);
        let guess = detector.guess(None, Utf8Detection::Deny);
        let (name, reading) = (guess.name(), excerpt(&*guess.decode_without_bom_handling(&sample).0));
        if let Some(utf8_line) = self.utf8_line {
            let place = if utf8_line == line { "its start".to_owned() } else { format!("line {utf8_line}") };
            let reason = format!(
                "not valid UTF-8, though {place} has UTF-8 in it: the file is damaged or mixes encodings. \
                 If all of it is in one code page, name that, as in --encoding {name}"
            );
            return Err(at_line(line, reason));
        }
        if guess != WINDOWS_1252 {
            let reason = format!(
                "not valid UTF-8, and the file does not say which code page it is in. Name it with --encoding: \
                 {name} reads {reading} here, and windows-1252 reads {}",
                excerpt(&*WINDOWS_1252.decode_without_bom_handling(&sample).0)
            );
            return Err(at_line(line, reason));
        }
        let note = format!("line {line}: not UTF-8, so read as {name}: {reading}. If that is wrong, use --encoding");
        Ok((guess, Some(note)))
    }
}
