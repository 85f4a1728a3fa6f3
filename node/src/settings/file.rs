//! The TOML layer: `[cache]` with `db_cache = false` under it, or `cache.db_cache = false`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::disk::SEPARATORS;
use super::{SettingError, catalog};
use crate::text::{self, Lines, TextError};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The checked text of each setting in the file.
pub(super) fn read(path: &Path) -> Result<BTreeMap<&'static str, String>, SettingError> {
    let unreadable = |reason: String| SettingError::Unreadable { path: path.to_owned(), reason };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(error.to_string()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(unreadable("a config file is at most 1 MiB".to_owned()));
    }
    let text = decode(&bytes).map_err(|error| unreadable(error.to_string()))?;
    parse(&text).map_err(|Fault { offset, reason }| {
        let line = 1 + text.trim_end().bytes().take(offset).filter(|&byte| byte == b'\n').count();
        SettingError::InFile { path: path.to_owned(), line, reason }
    })
}

/// Every name and value but a path is ASCII, so it hardly matters which code page it is.
fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let unmarked = if str::from_utf8(bytes).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 };
    let mut lines = Lines::new(bytes, text::evident_encoding(bytes)?.unwrap_or(unmarked));
    let mut text = String::new();
    while let Some(line) = lines.next_line()? {
        // No-break spaces and curly quotes come from copying out of a web page, and no value has a use for them.
        text.extend(line.text.trim().chars().map(|c| match c {
            '“' | '”' => '"',
            c if c.is_whitespace() => ' ',
            c => c,
        }));
        text.push('\n');
    }
    Ok(text)
}

struct Fault {
    offset: usize,
    reason: String,
}

fn parse(text: &str) -> Result<BTreeMap<&'static str, String>, Fault> {
    let document = DeTable::parse(text)
        .map_err(|error| Fault { offset: error.span().map_or(0, |span| span.start), reason: error.message().into() })?;
    let mut values = BTreeMap::new();
    collect("", document.get_ref(), &mut values)?;
    Ok(values)
}

fn collect(prefix: &str, table: &DeTable, values: &mut BTreeMap<&'static str, String>) -> Result<(), Fault> {
    for (key, value) in table {
        let name = format!("{prefix}{}", key.get_ref());
        let fault = |reason: String| Fault { offset: key.span().start, reason };
        if let DeValue::Table(section) = value.get_ref() {
            collect(&format!("{name}."), section, values)?;
            continue;
        }
        let definition = catalog::find(&name).map_err(|error| fault(error.to_string()))?;
        let text = match value.get_ref() {
            DeValue::Array(items) if name == catalog::CACHE_DIR => {
                let paths: Option<Vec<_>> = items.iter().map(|item| item.get_ref().as_str()).collect();
                let paths = paths.filter(|paths| !paths.iter().any(|path| path.contains(SEPARATORS)));
                paths.ok_or_else(|| fault(format!("{name} takes strings with no comma or colon")))?.join(",")
            }
            other => scalar(other).ok_or_else(|| fault(format!("{name} takes a string, number or boolean")))?,
        };
        definition.check(&text).map_err(|error| fault(error.to_string()))?;
        if values.insert(definition.name, text).is_some() {
            return Err(fault(format!("{name} is set twice")));
        }
    }
    Ok(())
}

fn scalar(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.trim().to_owned()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(on) => Some(on.to_string()),
        DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    fn read(bytes: &[u8]) -> Result<BTreeMap<&'static str, String>, String> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.toml");
        std::fs::write(&path, bytes).unwrap();
        super::read(&path).map_err(|error| error.to_string())
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let text = "# Zürich\nserver.max_connections = 1_000\n[cache]\ndb_cache = false\n";
        let expected = BTreeMap::from([("cache.db_cache", "false".into()), ("server.max_connections", "1000".into())]);
        for bytes in [
            text.into(),
            format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            text.replace(' ', "\u{a0}").replace("false", "“false”").into_bytes(),
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
        ] {
            assert_eq!(read(&bytes).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn cache_directories_may_be_a_list() {
        let expected = BTreeMap::from([("disk.cache_dir", "/mnt/a,/mnt/b".into())]);
        assert_eq!(read(b"disk.cache_dir = ['/mnt/a', '/mnt/b']"), Ok(expected));
        assert!(read(b"disk.cache_dir = ['/mnt/a,b']").unwrap_err().contains("no comma"));
    }

    #[test]
    fn an_error_names_the_file_the_line_and_the_cause() {
        for (text, cause) in [
            ("[cache]\r\n\r\ndb_cach = true\r\n", "nearest known one is cache.db_cache"),
            ("[cache]\n\nmax_staleness = 5\n", "unit"),
            ("[cache]\n\ndb_cache_size = 64MiB\n", "quoted"),
            ("[log]\n\nretain = [1]\n", "takes a string"),
        ] {
            let message = read(text.as_bytes()).unwrap_err();
            assert!(message.contains("node.toml: line 3: ") && message.contains(cause), "{message}");
        }
    }
}
