//! `import`: check the whole file, then send its rows in batches, a few at a time.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use encoding_rs::Encoding;
use freshbound_client::{Action, Condition, Error as ClientError, Field, Mutation, Refusal, Space};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::output::{self, Output, counted, escape, millis, rough_time};
use super::target::parse_positive_duration;
use super::{Failure, Target};
use crate::table::{self, Content, Format, ImportError, ImportOptions, Input, Row};

/// A batch closes at either of these, so that other writers never wait long behind one.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 512 << 10;
const BATCHES_IN_FLIGHT: usize = 4;

/// Long enough to outlast an election, with the batches ahead still to be written.
const DEFAULT_BATCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(super) struct Import {
    /// The file, or - for standard input
    file: PathBuf,
    /// The column or JSON member that holds each row's key; an export needs none
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true)]
    key: Option<String>,
    /// Let keys expire after this long, unless the file gives them a time of their own
    #[arg(long, value_name = "TIME", value_parser = parse_positive_duration)]
    ttl: Option<Duration>,
    /// Check the file and write nothing; it needs no cluster
    #[arg(long)]
    dry_run: bool,
    /// In a dry run, print the first N rows as they would be stored
    #[arg(long, value_name = "N", requires = "dry_run", value_parser = clap::value_parser!(u16))]
    show: Option<u16>,
    #[command(flatten, next_help_heading = "When the file does not say")]
    reading: Reading,
}

#[derive(clap::Args)]
struct Reading {
    /// How the file is laid out
    #[arg(long)]
    format: Option<Format>,
    /// Its encoding, such as utf-8, utf-16le, windows-1251 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// The character between cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<char>,
    /// The line that names the columns, counted from 1
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// Read quotes as plain text
    #[arg(long)]
    no_quotes: bool,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("expected a name such as utf-8 or windows-1252")
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    let delimiter = if matches!(text, "tab" | "\\t") { Some('\t') } else { text.parse().ok() };
    delimiter.filter(|c| !matches!(c, '"' | '\r' | '\n')).ok_or("expected one character other than a quote, or `tab`")
}

impl Import {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let start = Instant::now();
        let path = if self.file == Path::new("-") { Path::new("standard input") } else { &self.file };
        let mut file = self.check().map_err(|error| Failure::in_file(path, error).advise("Nothing was written."))?;
        file.notes.iter().for_each(|note| output::note(format!("note: {note}")));
        let keys = counted(file.keys, "key");
        let mut document = json!({ "keys": file.keys, "space": target.space, "notes": file.notes });
        document["dry_run"] = self.dry_run.into();
        if self.dry_run {
            let shown = file.rows().and_then(|rows| {
                rows.take(self.show.unwrap_or(0).into()).map(|row| Ok(row?.to_json())).collect::<Result<Vec<_>, _>>()
            });
            let shown: Vec<Value> = shown.map_err(|error| Failure::in_file(path, error))?;
            if !out.is_json() {
                shown.iter().try_for_each(|row| out.document(row))?;
            }
            document["rows"] = shown.into();
            return out.result(&document, format!("the file holds {keys}; nothing was written"));
        }
        let load = Load { space: &target.open_space().await?, ttl: self.ttl, timeout: target.timeout };
        load.send(&mut file, path).await?;
        let elapsed = start.elapsed();
        document["elapsed_ms"] = millis(elapsed).into();
        out.result(
            &document,
            format!("imported {keys} into space {} in {}", escape(&target.space), rough_time(elapsed)),
        )
    }

    fn check(&self) -> Result<table::Import, ImportError> {
        let input = if self.file == Path::new("-") {
            if io::stdin().is_terminal() {
                output::note("reading rows from the terminal; end them with Ctrl-D");
            }
            Input::spool(io::stdin())?
        } else {
            Input::open(&self.file)?
        };
        let Reading { format, encoding, delimiter, header_line, no_quotes } = self.reading;
        let (key, suggested_format) = (self.key.clone(), Format::of_path(&self.file));
        let options = ImportOptions { key, format, suggested_format, encoding, delimiter, header_line, no_quotes };
        let progress = progress_bar("checking", None);
        table::Import::check(input, &options, || progress.inc(1))
    }
}

/// The writing half of an import.
pub(super) struct Load<'a> {
    pub space: &'a Space,
    pub ttl: Option<Duration>,
    pub timeout: Option<Duration>,
}

impl Load<'_> {
    /// The client applies writes in the order of their first polls, so a large record's parts arrive in order.
    pub async fn send(&self, file: &mut table::Import, path: &Path) -> Result<(), Failure> {
        let total = file.keys;
        let progress = progress_bar("importing", Some(total));
        let mut rows = file.rows().map_err(|error| Failure::in_file(path, error))?;
        let mut batches = Batches { ttl: self.ttl, parts: Vec::new().into_iter() };
        let mut sent = stream::iter(std::iter::from_fn(|| batches.next(&mut rows).transpose()))
            .map(|batch| async {
                let batch = batch.map_err(|error| Failure::in_file(path, error))?;
                let keys = batch.iter().filter(|mutation| !matches!(mutation.action, Action::SetFields(_))).count();
                self.space.mutate(batch).timeout(self.timeout.unwrap_or(DEFAULT_BATCH_TIMEOUT)).await?;
                Ok(keys as u64)
            })
            .buffered(BATCHES_IN_FLIGHT);
        let explain = |failure: Failure| {
            if let Failure::Client(ClientError::Refused(Refusal::NoSuchSpace(_))) = failure {
                return failure.advise("Make it with `freshbound space create`.");
            }
            // Batches that were still in flight may have been applied too.
            let (done, total) = (HumanCount(progress.position()), counted(total, "key"));
            failure.advise(format!("The import stopped with at least {done} of {total} written. It is safe to repeat."))
        };
        while let Some(keys) = sent.try_next().await.map_err(explain)? {
            progress.inc(keys);
        }
        Ok(())
    }
}

/// Turns rows into batches of mutations.
struct Batches {
    ttl: Option<Duration>,
    /// What is left of a row that is larger than a batch.
    parts: std::vec::IntoIter<Row>,
}

impl Batches {
    fn next<E>(&mut self, rows: &mut impl Iterator<Item = Result<Row, E>>) -> Result<Option<Vec<Mutation>>, E> {
        let (mut batch, mut items, mut bytes) = (Vec::new(), 0, 0);
        while items < BATCH_ITEMS && bytes < BATCH_BYTES {
            let Some(Row { key, content, ttl }) = self.parts.next() else {
                let Some(row) = rows.next().transpose()? else { break };
                self.parts = row.split(BATCH_ITEMS, BATCH_BYTES).into_iter();
                continue;
            };
            let fields = |pairs: Vec<_>| pairs.into_iter().map(|(name, value)| Field { name, value }).collect();
            let (count, action) = match content {
                Content::Value(value) => (0, Action::Put(value)),
                Content::Fields(pairs) => (pairs.len(), Action::PutRecord(fields(pairs))),
                Content::MoreFields(pairs) => (pairs.len(), Action::SetFields(fields(pairs))),
            };
            let mutation = Mutation { key, condition: Condition::Always, ttl: ttl.or(self.ttl), action };
            items += 1 + count;
            bytes += mutation.weight();
            batch.push(mutation);
        }
        Ok((!batch.is_empty()).then_some(batch))
    }
}

/// Counts keys. It is drawn only on a terminal, and wiped when it is dropped.
pub(super) fn progress_bar(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{msg} {wide_bar} {human_pos}/{human_len} keys, {eta} left"),
        None => (ProgressBar::no_length(), "{msg}: {human_pos} keys"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use freshbound_protocol::message::Command;

    use super::{Action, BATCH_ITEMS, Batches, Content, Row};

    fn batches() -> Batches {
        Batches { ttl: None, parts: Vec::new().into_iter() }
    }

    #[test]
    fn a_batch_reads_no_further_than_its_own_rows() {
        let read = Cell::new(0);
        let row = Row { key: "k".into(), content: Content::Value("v".into()), ttl: None };
        let mut endless = std::iter::repeat(Ok::<_, ()>(row)).inspect(|_| read.set(read.get() + 1));
        assert_eq!(batches().next(&mut endless).unwrap().unwrap().len(), BATCH_ITEMS);
        assert_eq!(read.get(), BATCH_ITEMS);
    }

    #[test]
    fn a_record_larger_than_a_request_is_replaced_once_and_then_added_to() {
        let value = bytes::Bytes::from(vec![0; 8 << 20]);
        let fields = (0..5u8).map(|name| (vec![name].into(), value.clone())).collect();
        let mut rows = [Ok::<_, ()>(Row { key: "k".into(), content: Content::Fields(fields), ttl: None })].into_iter();
        let (mut batches, mut replaces) = (batches(), Vec::new());
        while let Some(mutations) = batches.next(&mut rows).unwrap() {
            replaces.extend(mutations.iter().map(|mutation| matches!(mutation.action, Action::PutRecord(_))));
            assert_eq!(Command::Mutate { space: "default".to_owned(), mutations }.check(), Ok(()));
        }
        assert_eq!(replaces, [true, false, false, false, false]);
    }
}
