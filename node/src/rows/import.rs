//! The two passes of an import: [`Import::check`] reads everything and keeps nothing, [`Import::rows`] streams.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use encoding_rs::Encoding;
use freshbound_protocol::codec;
use freshbound_protocol::limits::{FIELD_NAME_BYTES, KEY_BYTES, LONGEST_TIME_TO_LIVE, Limit, VALUE_BYTES};

use super::delimited::DelimitedRows;
use super::header::{self, Header};
use super::links::{self, LinkOptions};
use super::repeats::{Repeat, Repeats};
use super::sort::{Entry, Sorted, Sorter};
use super::{Content, Format, ImportError, Row, at_line, code_page, excerpt, json_lines};
use crate::settings::units::format_size;
use crate::text::{self, HEAD_BYTES, Lines};

const READ_BUFFER_BYTES: usize = 64 << 10;

/// A merge holds a row of each run, and a row that fills pages by itself gains nothing from its neighbours.
const LARGEST_SORTED_ROW: usize = 64 << 10;

/// What the user says about a file. Whatever is left out is worked out from the file.
#[derive(Clone, Debug, Default)]
pub struct ImportOptions {
    /// The column or member that holds the key. An export needs none.
    pub key: Option<String>,
    /// Makes each row a link of its key's record, rather than the record.
    pub links: Option<LinkOptions>,
    pub format: Option<Format>,
    /// What the file's name suggests; its content may overrule that.
    pub suggested_format: Option<Format>,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<char>,
    pub header_line: Option<u64>,
    pub no_quotes: bool,
}

/// A file that can be read more than once.
pub struct Input {
    file: File,
    /// Length and time of the last change, as they were at the start.
    stamp: (u64, Option<SystemTime>),
}

impl Input {
    pub fn open(path: &Path) -> Result<Input, ImportError> {
        let file = File::open(path)?;
        if file.metadata()?.is_file() { Ok(Input { stamp: stamp(&file)?, file }) } else { Input::spool(file) }
    }

    /// Copies a stream to a temporary file, which has no name and so cannot be left behind.
    pub fn spool(stream: impl Read) -> Result<Input, ImportError> {
        let mut file = tempfile::tempfile().map_err(ImportError::Scratch)?;
        let mut stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
        while let chunk @ [_, ..] = stream.fill_buf()? {
            file.write_all(chunk).map_err(ImportError::Scratch)?;
            let length = chunk.len();
            stream.consume(length);
        }
        Ok(Input { stamp: stamp(&file)?, file })
    }

    fn check_unchanged(&self) -> Result<(), ImportError> {
        if stamp(&self.file)? == self.stamp { Ok(()) } else { Err(ImportError::Changed) }
    }

    /// A reader from the start. All readers share one position, so each must be done before the next is made.
    pub(super) fn rewound(&self) -> Result<BufReader<&File>, ImportError> {
        self.check_unchanged()?;
        (&self.file).rewind()?;
        Ok(BufReader::with_capacity(READ_BUFFER_BYTES, &self.file))
    }
}

fn stamp(file: &File) -> io::Result<(u64, Option<SystemTime>)> {
    file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok()))
}

enum Layout {
    Delimited(Header),
    Json { key: Option<String>, links: Option<LinkOptions> },
    JsonExport,
}

/// A file in which every row has been checked.
pub struct Import {
    input: Input,
    encoding: &'static Encoding,
    layout: Layout,
    is_worth_sorting: bool,
    /// How many keys the file holds, or how many links if it is an edge list.
    pub count: u64,
    /// What was concluded about the file that its owner should hear.
    pub notes: Vec<String>,
}

impl Import {
    /// Reads the whole file, calling `on_row` for each row so that the caller can show progress.
    pub fn check(input: Input, options: &ImportOptions, on_row: impl FnMut()) -> Result<Import, ImportError> {
        let mut notes = Vec::new();
        let encoding = choose_encoding(&input, options, &mut notes)?;
        let layout = choose_layout(&input, encoding, options, &mut notes)?;
        let mut import = Import { input, encoding, layout, is_worth_sorting: false, count: 0, notes };
        if import.is_export() && options.links.is_some() {
            return Err(ImportError::ExportAsEdgeList);
        }
        if import.is_export() && options.key.is_some() {
            import.notes.push("the file is an export, which names its own keys; --key is not used".to_owned());
        }
        let (mut last_key, mut is_in_order, mut largest) = (Bytes::new(), true, 0);
        let rows = import.numbered_rows()?.map(|row| {
            let (line, row) = row?;
            is_in_order &= std::mem::replace(&mut last_key, row.key.clone()) <= row.key;
            largest = largest.max(size_of_row(&row));
            check_limits(&row).map_err(|reason| at_line(line, reason))?;
            Ok((line, row))
        });
        let (count, notes) = match &options.links {
            Some(options) => links::check(rows, options, on_row)?,
            None => import.check_records(rows, on_row)?,
        };
        (import.count, import.is_worth_sorting) = (count, !is_in_order && largest <= LARGEST_SORTED_ROW);
        import.notes.extend(notes);
        Ok(import)
    }

    /// The rows in the file's order. They fail only if the disk does or the file has changed.
    pub fn rows(&mut self) -> Result<impl Iterator<Item = Result<Row, ImportError>>, ImportError> {
        Ok(self.numbered_rows()?.map(|row| row.map(|(_, row)| row)))
    }

    /// The rows in the order in which the store takes them best: that of their keys, which fills its pages one after
    /// another, where scattered keys would have each checkpoint write most of them again. Rows of one key keep their
    /// order. If there is no room to sort them, they all do.
    pub fn rows_to_store(&mut self) -> Result<Box<dyn Iterator<Item = Result<Row, ImportError>> + '_>, ImportError> {
        let sorted = match self.is_worth_sorting.then(|| self.sort()) {
            None | Some(Err(ImportError::Scratch(_))) => return Ok(Box::new(self.rows()?)),
            Some(sorted) => sorted?,
        };
        Ok(Box::new(sorted.map(|entry| {
            let Entry { key, rest, .. } = entry.map_err(ImportError::Scratch)?;
            let (content, ttl) = codec::decode(&rest).map_err(|error| ImportError::Scratch(io::Error::other(error)))?;
            Ok(Row { key: key.into(), content, ttl })
        })))
    }

    /// Each row's line and key.
    pub fn numbered_keys(&mut self) -> Result<impl Iterator<Item = Result<(u64, Bytes), ImportError>>, ImportError> {
        Ok(self.numbered_rows()?.map(|row| row.map(|(line, row)| (line, row.key))))
    }

    pub fn is_edge_list(&self) -> bool {
        matches!(self.layout, Layout::Json { links: Some(_), .. } | Layout::Delimited(Header { links: Some(_), .. }))
    }

    fn sort(&self) -> Result<Sorted, ImportError> {
        let mut sorter = Sorter::new();
        for row in self.numbered_rows()? {
            let (line, Row { key, content, ttl }) = row?;
            let entry = Entry { key: key.to_vec(), line, rest: codec::encode(&(content, ttl)) };
            sorter.add(entry).map_err(ImportError::Scratch)?;
        }
        sorter.finish().map_err(ImportError::Scratch)
    }

    fn is_export(&self) -> bool {
        matches!(self.layout, Layout::JsonExport | Layout::Delimited(Header { marked: true, .. }))
    }

    fn numbered_rows(&self) -> Result<impl Iterator<Item = Result<(u64, Row), ImportError>>, ImportError> {
        let mut lines = Lines::new(self.input.rewound()?, self.encoding);
        let mut next_row: Box<dyn FnMut() -> _> = match &self.layout {
            Layout::Delimited(header) => {
                let mut rows = DelimitedRows::new(lines, header.clone());
                Box::new(move || rows.next_row())
            }
            Layout::Json { key, links } => Box::new(move || {
                next_json_row(&mut lines, |line| json_lines::record(line, key.as_deref(), links.as_ref()))
            }),
            Layout::JsonExport => Box::new(move || next_json_row(&mut lines, json_lines::exported)),
        };
        Ok(std::iter::from_fn(move || next_row().transpose().or_else(|| self.input.check_unchanged().err().map(Err))))
    }

    /// Returns the number of keys, and notes on those that may not be what their owner meant.
    fn check_records(
        &self,
        rows: impl Iterator<Item = Result<(u64, Row), ImportError>>,
        mut on_row: impl FnMut(),
    ) -> Result<(u64, Vec<String>), ImportError> {
        let (mut keys, mut padded, mut total) = (0, None, None);
        let mut repeats = Repeats::new();
        let mut open_record: Option<Bytes> = None;
        for row in rows {
            let (line, row) = row?;
            if let Content::MoreFields(_) = row.content {
                if open_record.as_ref() != Some(&row.key) {
                    return Err(at_line(line, format!("more fields of {}, without its start above", excerpt(row.key))));
                }
                continue;
            }
            if padded.is_none() && row.key.trim_ascii() != row.key {
                padded = Some(format!("line {line}: the key {} keeps the space around it", excerpt(&row.key)));
            }
            total = names_a_total(&row.key).then(|| {
                format!("line {line}: the last row, {}, looks like a total; it is a key too", excerpt(&row.key))
            });
            repeats.add(&row.key, line).map_err(ImportError::Scratch)?;
            open_record = matches!(row.content, Content::Fields(_)).then_some(row.key);
            keys += 1;
            on_row();
        }
        let Some(Repeat { key, first_line, line, count }) = repeats.finish().map_err(ImportError::Scratch)? else {
            return Ok((keys, padded.into_iter().chain(total).filter(|_| !self.is_export()).collect()));
        };
        let others = if count > 1 { format!("; {count} rows in all repeat a key") } else { String::new() };
        let hint = if self.is_export() { "" } else { ". If the file is an edge list, use --link" };
        Err(at_line(line, format!("the key {} is repeated from line {first_line}{others}{hint}", excerpt(key))))
    }
}

fn names_a_total(key: &[u8]) -> bool {
    let word = key.strip_suffix(b":").unwrap_or(key).trim_ascii();
    ["total", "totals", "grand total", "sum"].iter().any(|total| word.eq_ignore_ascii_case(total.as_bytes()))
}

pub(super) fn choose_encoding(
    input: &Input,
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Result<&'static Encoding, ImportError> {
    let mut head = Vec::new();
    input.rewound()?.take(HEAD_BYTES as u64).read_to_end(&mut head)?;
    let evident = text::evident_encoding(&head)?;
    if let (Some((marked, _)), Some(named)) = (Encoding::for_bom(&head), options.encoding)
        && marked != named
    {
        notes.push(format!("the file's byte-order mark says {}; --encoding is not used", marked.name()));
        return Ok(marked);
    }
    if let Some(encoding) = options.encoding.or(evident) {
        return Ok(encoding);
    }
    let (encoding, note) = code_page::choose(input.rewound()?)?;
    notes.extend(note);
    Ok(encoding)
}

fn choose_layout(
    input: &Input,
    encoding: &'static Encoding,
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Result<Layout, ImportError> {
    let mut lines = Lines::new(input.rewound()?, encoding);
    let first = loop {
        match lines.next_line()? {
            Some(line) if line.text.trim().is_empty() => {}
            Some(line) => break line.text.trim(),
            // What an empty space exports.
            None if options.key.is_none() => return Ok(Layout::JsonExport),
            None => return Err(ImportError::Empty),
        }
    };
    let is_json = match (options.format, options.suggested_format) {
        (Some(format), _) => format == Format::Jsonl,
        (None, _) if options.delimiter.is_some() || options.header_line.is_some() => false,
        (None, Some(Format::Jsonl)) => true,
        (None, Some(_)) => json_lines::is_object(first),
        (None, None) => first.starts_with('{') || first.starts_with("[{") || first == "[",
    };
    Ok(if !is_json {
        Layout::Delimited(header::find(Lines::new(input.rewound()?, encoding), options, notes)?)
    } else if json_lines::is_export(first) {
        Layout::JsonExport
    } else {
        Layout::Json { key: options.key.clone(), links: options.links.clone() }
    })
}

fn next_json_row(
    lines: &mut Lines<impl BufRead>,
    parse: impl Fn(&str) -> Result<Row, String>,
) -> Result<Option<(u64, Row)>, ImportError> {
    while let Some(line) = lines.next_line()? {
        if !line.text.trim().is_empty() {
            return parse(line.text).map(|row| Some((line.number, row))).map_err(|reason| at_line(line.number, reason));
        }
    }
    Ok(None)
}

/// Refuses now what the cluster would refuse halfway through.
fn size_of_row(row: &Row) -> usize {
    row.key.len()
        + match &row.content {
            Content::Value(value) => value.len(),
            Content::Fields(fields) | Content::MoreFields(fields) => {
                fields.iter().map(|(name, value)| name.len() + value.len()).sum()
            }
        }
}

fn check_limits(row: &Row) -> Result<(), String> {
    let within = |what: &str, bytes: &Bytes, limit: Limit| {
        if bytes.len() as u64 <= limit.most {
            return Ok(());
        }
        Err(format!("{what} of {} bytes is over the limit of {}", bytes.len(), format_size(limit.most)))
    };
    within("a key", &row.key, KEY_BYTES)?;
    if row.ttl.is_some_and(|ttl| ttl > LONGEST_TIME_TO_LIVE) {
        return Err("a time to live must be at most 100 years".to_owned());
    }
    match &row.content {
        Content::Fields(fields) | Content::MoreFields(fields) if fields.is_empty() => {
            Err("a record needs at least one field".to_owned())
        }
        Content::Value(value) => within("a value", value, VALUE_BYTES),
        Content::Fields(fields) | Content::MoreFields(fields) => fields.iter().try_for_each(|(name, value)| {
            within("a field name", name, FIELD_NAME_BYTES).and_then(|()| within("a value", value, VALUE_BYTES))
        }),
    }
}
