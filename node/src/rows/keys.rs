//! A file with a key on each line, as it is written there. Lines that are blank are passed over.

use bytes::Bytes;
use encoding_rs::Encoding;
use freshbound_protocol::limits::KEY_BYTES;

use super::import::choose_encoding;
use super::{ImportError, ImportOptions, Input, at_line, excerpt};
use crate::text::Lines;

/// One in which every line has been checked.
pub struct KeyList {
    input: Input,
    encoding: &'static Encoding,
    pub count: u64,
    /// What was concluded about the file that its owner should hear.
    pub notes: Vec<String>,
}

impl KeyList {
    pub fn check(input: Input) -> Result<Self, ImportError> {
        let mut notes = Vec::new();
        let encoding = choose_encoding(&input, &ImportOptions::default(), &mut notes)?;
        let mut list = Self { input, encoding, count: 0, notes };
        let (mut count, mut padded) = (0, None);
        for key in list.keys()? {
            let key = key?;
            count += 1;
            if padded.is_none() && key.trim_ascii() != key {
                padded = Some(format!("the key {} keeps the space around it", excerpt(&key)));
            }
        }
        list.notes.extend(padded);
        if count == 0 { Err(ImportError::Empty) } else { Ok(Self { count, ..list }) }
    }

    pub fn keys(&mut self) -> Result<impl Iterator<Item = Result<Bytes, ImportError>>, ImportError> {
        let mut lines = Lines::new(self.input.rewound()?, self.encoding);
        let mut next = move || {
            while let Some(line) = lines.next_line()? {
                KEY_BYTES.check(line.text.len()).map_err(|refusal| at_line(line.number, refusal.to_string()))?;
                if !line.text.trim().is_empty() {
                    return Ok(Some(Bytes::copy_from_slice(line.text.as_bytes())));
                }
            }
            Ok(None)
        };
        Ok(std::iter::from_fn(move || next().transpose()))
    }
}

#[cfg(test)]
mod tests {
    use super::{ImportError, Input, KeyList};

    fn read(file: &[u8]) -> Result<Vec<bytes::Bytes>, ImportError> {
        KeyList::check(Input::spool(file)?)?.keys()?.collect()
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let text = "café\r\n\r\n two words\r\n  \r\nlast";
        let utf_16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let code_page = encoding_rs::WINDOWS_1252.encode(text).0;
        for file in [text.as_bytes(), format!("\u{feff}{text}\n").as_bytes(), &utf_16, &code_page] {
            assert_eq!(read(file).unwrap(), ["café", " two words", "last"]);
        }
    }

    #[test]
    fn space_around_a_key_is_pointed_out() {
        let notes = |file: &[u8]| KeyList::check(Input::spool(file).unwrap()).unwrap().notes;
        assert!(notes(b"a b\n").is_empty() && notes(b"a\nb \n")[0].contains("keeps the space"));
    }

    #[test]
    fn a_line_that_is_no_key_is_named() {
        let error = read(format!("a\n\n{}\n", "k".repeat(20_000)).as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("line 3") && error.contains("bytes in a key"), "{error}");
        assert!(matches!(read(b"\n"), Err(ImportError::Empty)));
    }
}
