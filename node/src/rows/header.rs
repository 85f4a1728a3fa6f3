//! Finding a table's header and delimiter.
//!
//! The key column's name is the evidence: the header is the first line that, split by some delimiter, has a cell of
//! that name. Lines above it are a title only if they are narrower. One that is as full as the header may be the real
//! header, with the name merely occurring in the data, so then the user decides.

use std::collections::HashSet;
use std::io::BufRead;

use super::cells::{Cells, Dialect, Splitter};
use super::links::LinkColumns;
use super::{Format, ImportError, ImportOptions, at_line, excerpt, marked_table};
use crate::text::{Line, Lines};

const DELIMITERS: [char; 4] = [',', '\t', ';', '|'];

/// How far down a header is looked for.
const MAX_SEARCH_LINES: usize = 100;
const MAX_SEARCH_BYTES: usize = 1 << 20;

const MAX_NAMES_LISTED: usize = 20;

#[derive(Clone, Debug)]
pub(super) struct Header {
    pub line: u64,
    pub dialect: Dialect,
    pub names: Vec<String>,
    pub key_column: usize,
    /// Present in an edge list.
    pub links: Option<LinkColumns>,
    /// Whether `export` wrote the file.
    pub marked: bool,
}

/// The position of the column or member that `flag` names: by that very name, or else in another letter case.
pub(super) fn column_position<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    flag: &str,
    wanted: &str,
) -> Result<Option<usize>, String> {
    if let Some(position) = names.clone().position(|name| name == wanted) {
        return Ok(Some(position));
    }
    let folded = fold(wanted);
    let mut alike = names.enumerate().filter(|(_, name)| fold(name) == folded);
    match (alike.next(), alike.next()) {
        (Some((_, one)), Some((_, other))) => Err(format!(
            "{flag} {} could mean {} or {}; spell it exactly",
            excerpt(wanted),
            excerpt(one),
            excerpt(other)
        )),
        (only, _) => Ok(only.map(|(position, _)| position)),
    }
}

/// Says that the `wanted` column is missing, or that no key column is named, and what there is to choose from.
pub(super) fn no_such_column<'a>(names: impl Iterator<Item = &'a str>, wanted: Option<&str>) -> String {
    let mut listed: Vec<String> = names.take(MAX_NAMES_LISTED + 1).map(excerpt).collect();
    if let Some(last) = listed.get_mut(MAX_NAMES_LISTED) {
        *last = "…".to_owned();
    }
    match wanted {
        Some(name) => format!("no column is called {}; there are {}", excerpt(name), listed.join(", ")),
        None => format!("name the key column with --key; there are {}", listed.join(", ")),
    }
}

pub(super) fn repeated_name<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let mut seen = HashSet::new();
    names.find(|name| !seen.insert(*name))
}

fn fold(name: &str) -> String {
    name.trim().to_lowercase()
}

pub(super) fn find(
    lines: Lines<impl BufRead>,
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Result<Header, ImportError> {
    let sample = Sample::read(lines, options)?;
    let readings = sample.readings(options);
    let names_key = |row: &Cells| {
        let key = options.key.as_deref().map(fold);
        marked_table::is_header(&row.cells) || row.cells.iter().any(|cell| Some(fold(cell)) == key)
    };
    let mut candidates: Vec<&Reading> = readings.iter().filter(|reading| names_key(&reading.row)).collect();
    // A line that holds the name alone is a title if a wider one has it too.
    if candidates.iter().any(|reading| reading.row.filled() > 1) {
        candidates.retain(|reading| reading.row.filled() > 1);
    }
    let Some(&first) = candidates.first() else { return Err(sample.no_header(&readings, options)) };
    candidates.retain(|reading| reading.row.line == first.row.line && reading.row.cells.len() > 1);
    if let [one, other, ..] = candidates[..] {
        let (one, other) = (one.dialect.delimiter, other.dialect.delimiter);
        return Err(at_line(first.row.line, format!("the delimiter could be {one:?} or {other:?}; use --delimiter")));
    }
    let chosen = candidates.first().unwrap_or(&first);
    notes.extend(title_note(&readings, chosen)?);
    if let Reading { dialect: Dialect { delimiter, spaced: true, .. }, row } = chosen {
        notes.push(format!("line {}: a space follows each {delimiter:?}, so it is not part of the values", row.line));
    }
    chosen.to_header(options)
}

fn title_note(readings: &[Reading], header: &Reading) -> Result<Option<String>, ImportError> {
    let line = header.row.line;
    let is_above =
        |reading: &&Reading| reading.dialect.delimiter == header.dialect.delimiter && reading.row.line < line;
    let mut above = readings.iter().filter(is_above);
    if let Some(rival) = above.clone().find(|reading| reading.row.filled() >= header.row.filled()) {
        let reason = format!(
            "the key column is named here, but line {} could be the header too, and has no such column. \
             If this line is the header, use --header-line {line}",
            rival.row.line
        );
        return Err(at_line(line, reason));
    }
    let title = above.next().and_then(|title| title.row.cells.iter().find(|cell| !cell.trim().is_empty()));
    Ok(title.map(|title| format!("line {line}: taken as the header; skipped the title above it, {}", excerpt(title))))
}

/// One line, read as the start of a row in one dialect.
struct Reading {
    dialect: Dialect,
    row: Cells,
}

impl Reading {
    fn to_header(&self, options: &ImportOptions) -> Result<Header, ImportError> {
        let Cells { line, cells } = &self.row;
        let marked = marked_table::is_header(cells);
        let clean = |cell: &String| if marked { marked_table::unguard(cell) } else { cell.trim() }.to_owned();
        let names: Vec<String> = cells.iter().map(clean).collect();
        if let Some(name) = repeated_name(names.iter().map(String::as_str).filter(|name| !name.is_empty())) {
            return Err(at_line(*line, format!("two columns are called {}", excerpt(name))));
        }
        let (columns, key) = (names.iter().map(String::as_str), options.key.as_deref().unwrap_or_default());
        let position = if marked { Ok(None) } else { column_position(columns.clone(), "--key", key) };
        let key_column = position.map_err(|reason| at_line(*line, reason))?.unwrap_or(0);
        let links = options.links.as_ref().filter(|_| !marked);
        let links = links.map(|links| LinkColumns::find(columns, key_column, links));
        let links = links.transpose().map_err(|reason| at_line(*line, reason))?;
        Ok(Header { line: *line, dialect: self.dialect, names, key_column, links, marked })
    }
}

/// The lines that may hold the header.
struct Sample {
    /// Number, text and ending.
    lines: Vec<(u64, String, String)>,
    dialects: Vec<Dialect>,
}

impl Sample {
    fn read(mut lines: Lines<impl BufRead>, options: &ImportOptions) -> Result<Sample, ImportError> {
        let mut delimiter = options.delimiter.or((options.format == Some(Format::Tsv)).then_some('\t'));
        let (mut kept, mut bytes) = (Vec::new(), 0);
        while kept.len() < MAX_SEARCH_LINES && bytes < MAX_SEARCH_BYTES {
            let Some(line) = lines.next_line()? else { break };
            if let Some(declared) = declared_delimiter(line) {
                delimiter.get_or_insert(declared);
            } else if options.header_line.map_or(!kept.is_empty() || !line.text.is_empty(), |at| line.number >= at) {
                bytes += line.text.len();
                kept.push((line.number, line.text.to_owned(), line.ending.to_owned()));
            }
        }
        let mut delimiters = delimiter.map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
        // A table of one column reads alike in every dialect and gets the first, so the file's name decides.
        if options.suggested_format == Some(Format::Tsv) {
            delimiters.sort_by_key(|&delimiter| delimiter != '\t');
        }
        let dialect = |delimiter| Dialect { delimiter, quotes: !options.no_quotes, spaced: false };
        Ok(Sample { lines: kept, dialects: delimiters.into_iter().map(dialect).collect() })
    }

    /// Every way in which a row that is not blank can start, from the top down. Each line is tried afresh, because a
    /// title need not keep the rules of quoting.
    fn readings(&self, options: &ImportOptions) -> Vec<Reading> {
        let starts = if options.header_line.is_some() { 1 } else { self.lines.len() };
        let tries = (0..starts).flat_map(|start| self.dialects.iter().map(move |&dialect| (start, dialect)));
        tries
            .filter_map(|(start, dialect)| self.reading(start, dialect))
            .filter(|reading| reading.row.filled() > 0)
            .collect()
    }

    /// A header with a space after every delimiter shows that whoever wrote the file puts one there.
    fn reading(&self, start: usize, dialect: Dialect) -> Option<Reading> {
        let plain = Reading { dialect, row: self.row_at(start, dialect).ok()? };
        if dialect.delimiter == '\t' || !plain.row.cells.iter().skip(1).all(|cell| cell.starts_with(' ')) {
            return Some(plain);
        }
        let dialect = Dialect { spaced: true, ..dialect };
        // If the cells come out the same, their spaces were inside quotes.
        let spaced = self.row_at(start, dialect).ok().filter(|row| row.cells != plain.row.cells);
        Some(spaced.map_or(plain, |row| Reading { dialect, row }))
    }

    fn row_at(&self, start: usize, dialect: Dialect) -> Result<Cells, ImportError> {
        let mut splitter = Splitter::new(dialect);
        for (number, text, ending) in self.lines.iter().skip(start) {
            if let Some(row) = splitter.push(Line { number: *number, text, ending })? {
                return Ok(row);
            }
        }
        splitter.finish().map(|()| Cells::default())
    }

    /// Lists the columns of the likeliest header: the first of the fullest lines.
    fn no_header(&self, readings: &[Reading], options: &ImportOptions) -> ImportError {
        let likeliest = readings.iter().rev().max_by_key(|reading| reading.row.filled());
        match (likeliest, self.row_at(0, self.dialects[0]), options.header_line) {
            (Some(Reading { row, .. }), ..) => {
                let hint = if row.cells.len() == 1 { ". If that is several, use --delimiter" } else { "" };
                at_line(
                    row.line,
                    no_such_column(row.cells.iter().map(|cell| cell.trim()), options.key.as_deref()) + hint,
                )
            }
            (None, Err(error), _) => error,
            (None, _, Some(line)) => at_line(line, "--header-line points at a blank line or past the end"),
            (None, _, None) => ImportError::Empty,
        }
    }
}

/// Excel's `sep=;` on the first line.
fn declared_delimiter(line: Line) -> Option<char> {
    (line.number == 1).then_some(line.text)?.trim_matches('"').strip_prefix("sep=")?.parse().ok()
}
