//! The files that hold tokens, keys and certificates. No error here quotes what is in them.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use freshbound_protocol::message::{Secret, TOKEN_BYTES};

use crate::text::evident_encoding;

const LARGEST_FILE: u64 = 4 << 20;

/// Why a node or a command cannot use the token or the certificates that it was given.
#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("{}: {cause}", path.display())]
    InFile { path: PathBuf, cause: String },
    #[error("{0}")]
    Invalid(String),
}

impl AccessError {
    pub(super) fn in_file(path: &Path, cause: impl ToString) -> Self {
        AccessError::InFile { path: path.to_owned(), cause: cause.to_string() }
    }
}

/// The tokens in `file`, one a line, or else the one in the environment. Templates leave that empty to mean none.
pub fn read_tokens(file: Option<&Path>, variable: Option<&str>) -> Result<Vec<Secret>, AccessError> {
    let Some(path) = file else {
        let text = variable.map(str::trim).filter(|text| !text.is_empty());
        let token = text.map(parse_token).transpose();
        return Ok(token
            .map_err(|cause| AccessError::Invalid(format!("FRESHBOUND_TOKEN: {cause}")))?
            .into_iter()
            .collect());
    };
    match read_text(path)?.lines().map(parse_token).collect::<Result<Vec<_>, _>>() {
        Ok(tokens) if tokens.is_empty() => Err(AccessError::in_file(path, "it holds no token")),
        tokens => tokens.map_err(|cause| AccessError::in_file(path, cause)),
    }
}

/// It has to fit in a header of HTTP. The rule also keeps a comment in a file from becoming a token.
fn parse_token(text: &str) -> Result<Secret, String> {
    TOKEN_BYTES.check(text.len()).map_err(|refusal| refusal.to_string())?;
    if text.starts_with('#') || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("a token is ASCII letters, digits and punctuation, with no space, and no # at its start".to_owned());
    }
    Ok(Secret::new(text))
}

/// The lines that are not blank, without the marks and the spaces that editors and shells put around them.
pub(super) fn read_text(path: &Path) -> Result<String, AccessError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| AccessError::in_file(path, cause))? as u64 > LARGEST_FILE {
        return Err(AccessError::in_file(path, "it is larger than 4 MiB"));
    }
    let encoding = evident_encoding(&bytes).map_err(|cause| AccessError::in_file(path, cause))?;
    let (text, ..) = encoding.unwrap_or(encoding_rs::UTF_8).decode(&bytes);
    let lines = text.split(['\r', '\n', '\x1a', '\u{feff}']).map(str::trim).filter(|line| !line.is_empty());
    Ok(lines.flat_map(|line| [line, "\n"]).collect())
}

#[cfg(test)]
mod tests {
    use super::read_tokens;

    fn read(bytes: &[u8]) -> Result<Vec<String>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let tokens = read_tokens(Some(file.path()), Some("ignored")).map_err(|error| error.to_string())?;
        Ok(tokens.iter().map(|token| token.reveal().to_owned()).collect())
    }

    #[test]
    fn a_file_of_tokens_is_read_however_it_was_saved() {
        let utf16: Vec<u8> = "\u{feff}new\r\nold\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [b"new\nold", &b"\xef\xbb\xbfnew \r\n\r\n old\r\n"[..], &utf16] {
            assert_eq!(read(bytes).unwrap(), ["new", "old"]);
        }
    }

    #[test]
    fn what_is_no_token_is_refused_and_not_quoted() {
        assert!(read(b" \n").unwrap_err().ends_with("it holds no token"));
        for text in ["hush\n#hush", "hush hush", &"hush".repeat(257)] {
            assert!(!read(text.as_bytes()).unwrap_err().contains("hush"));
        }
        assert!(read_tokens(None, Some("")).unwrap().is_empty());
    }
}
