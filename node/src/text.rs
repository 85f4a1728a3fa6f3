//! Bytes to numbered lines: the one decoder behind imports and config files.
//!
//! Decoding is strict. A byte that the encoding does not allow is an error with its line, never a replacement
//! character. A line ends at LF, CRLF or a lone CR.

use std::io::{self, BufRead};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE};

/// Room for the largest value with every byte escaped as JSON.
pub const MAX_LINE_BYTES: usize = 64 << 20;

/// How much of a file's start [`evident_encoding`] looks at.
pub const HEAD_BYTES: usize = 1024;

const DECODE_STEP_BYTES: usize = 64 << 10;

/// The starts of files that get mistaken for text, and what to do about each.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
    (b"PK\x03\x04", "a workbook or a zip archive; save or unpack it as text"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"\xfd7zXZ\0", "compressed with xz; unpack it first"),
];

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the file is {0}")]
    NotText(&'static str),
    #[error("line {line}: not valid {encoding}")]
    Malformed { line: u64, encoding: &'static str },
    #[error("line {line}: longer than the limit of {} MiB a line", MAX_LINE_BYTES >> 20)]
    TooLong { line: u64 },
}

/// The encoding that a file's start gives away: by a byte-order mark, or by the zero bytes of ASCII in UTF-16.
pub fn evident_encoding(head: &[u8]) -> Result<Option<&'static Encoding>, TextError> {
    if let Some((_, kind)) = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(TextError::NotText(kind));
    }
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return Ok(Some(encoding));
    }
    let head = &head[..head.len().min(HEAD_BYTES)];
    let zeros = |parity: usize| head.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let dominates = |these: usize, those: usize| these > head.len() / 8 && these > 4 * those;
    Ok(match (zeros(0), zeros(1)) {
        (even, odd) if dominates(odd, even) => Some(UTF_16LE),
        (even, odd) if dominates(even, odd) => Some(UTF_16BE),
        _ => None,
    })
}

#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    /// Counted from 1, as an editor does.
    pub number: u64,
    pub text: &'a str,
    /// As written; empty on a last line that has none.
    pub ending: &'a str,
}

enum Input {
    Open,
    Ended,
    /// Reported only once the lines before the bad byte have been handed out.
    Malformed,
}

/// A stream of lines that holds one line and one decoding step in memory.
pub struct Lines<R> {
    source: R,
    decoder: Decoder,
    input: Input,
    decoded: String,
    /// Where the next line starts in `decoded`.
    start: usize,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(source: R, encoding: &'static Encoding) -> Self {
        let decoder = encoding.new_decoder_with_bom_removal();
        Lines { source, decoder, input: Input::Open, decoded: String::new(), start: 0, number: 0 }
    }

    pub fn next_line(&mut self) -> Result<Option<Line<'_>>, TextError> {
        let number = self.number + 1;
        let mut length = 0;
        let ending = loop {
            let unsearched = &self.decoded.as_bytes()[self.start + length..];
            let found = unsearched.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(unsearched.len());
            length += found;
            if length > MAX_LINE_BYTES {
                return Err(TextError::TooLong { line: number });
            }
            match (&unsearched[found..], &self.input) {
                // A CR at the end of a step may be half of a CRLF.
                ([] | [b'\r'], Input::Open) => self.decode_more()?,
                ([], Input::Ended) if length == 0 => return Ok(None),
                ([], Input::Ended) => break 0,
                ([], Input::Malformed) => {
                    return Err(TextError::Malformed { line: number, encoding: self.decoder.encoding().name() });
                }
                ([b'\r', b'\n', ..], _) => break 2,
                _ => break 1,
            }
        };
        let (text, ending) = self.decoded[self.start..][..length + ending].split_at(length);
        self.start += length + ending.len();
        self.number = number;
        // A tool that adds a mark to a file that has one leaves two.
        let text = if number == 1 { text.trim_start_matches('\u{feff}') } else { text };
        Ok(Some(Line { number, text, ending }))
    }

    fn decode_more(&mut self) -> io::Result<()> {
        self.decoded.drain(..self.start);
        self.start = 0;
        let bytes = self.source.fill_buf()?;
        let bytes = &bytes[..bytes.len().min(DECODE_STEP_BYTES)];
        let last = bytes.is_empty();
        // The decoder touches all spare capacity, so it gets a buffer of its own, not one that a long line has grown.
        let room = self.decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut step = String::with_capacity(room.expect("a step is small"));
        let (result, consumed) = self.decoder.decode_to_string_without_replacement(bytes, &mut step, last);
        self.source.consume(consumed);
        self.decoded.push_str(&step);
        self.input = match result {
            DecoderResult::Malformed(..) => Input::Malformed,
            _ if last => Input::Ended,
            _ => Input::Open,
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{self, BufReader};

    use encoding_rs::UTF_8;

    use super::{Lines, TextError, evident_encoding};

    fn read(bytes: &[u8], step: usize) -> Result<Vec<String>, TextError> {
        let mut lines = Lines::new(BufReader::with_capacity(step, bytes), evident_encoding(bytes)?.unwrap_or(UTF_8));
        let mut all = Vec::new();
        while let Some(line) = lines.next_line()? {
            all.push(format!("{} {}|{}", line.number, line.text, line.ending));
        }
        Ok(all)
    }

    #[test]
    fn lines_do_not_depend_on_the_encoding_or_on_where_reads_end() {
        let text = "é𝄞\r\n\rb\n\nlast";
        let marked = format!("\u{feff}{text}");
        for bytes in [
            text.into(),
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(),
        ] {
            for step in 1..8 {
                assert_eq!(read(&bytes, step).unwrap(), ["1 é𝄞|\r\n", "2 |\r", "3 b|\n", "4 |\n", "5 last|"]);
            }
        }
    }

    #[test]
    fn a_bad_byte_is_reported_with_its_line() {
        for bytes in [&b"a\r\nb\r\xe9t\n"[..], b"a\nb\ncut \xc3"] {
            assert_eq!(read(bytes, 64).unwrap_err().to_string(), "line 3: not valid UTF-8");
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut lines = Lines::new(BufReader::new(io::repeat(b'x')), UTF_8);
        assert!(matches!(lines.next_line(), Err(TextError::TooLong { line: 1 })));
    }
}
