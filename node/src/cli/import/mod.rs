//! `import`: check the whole file, then send its rows in batches, a few at a time.

mod batches;
mod load;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub(super) use load::Load;
use serde_json::{Value, json};

use super::output::{self, Output, counted, escape, millis, rough_time};
use super::target::parse_positive_duration;
use super::{Failure, Target};
use crate::table::{self, Format, ImportError, ImportOptions, Input};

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

/// Counts keys. It is drawn only on a terminal, and wiped when it is dropped.
pub(super) fn progress_bar(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{msg} {wide_bar} {human_pos}/{human_len} keys, {eta} left"),
        None => (ProgressBar::no_length(), "{msg}: {human_pos} keys"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear)
}
