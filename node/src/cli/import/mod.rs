//! `import`: check the whole file, then send its rows in batches, a few at a time. Or copy from a Redis.

mod batches;
mod load;
mod redis;
mod sources;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub(super) use load::Load;
use serde_json::{Value, json};

use self::redis::FromRedis;
use super::output::{self, Output, counted, escape, millis, rough_time};
use super::target::parse_positive_duration;
use super::{Failure, Target};
use crate::rows::{self, Format, ImportError, ImportOptions, Input, Label, LinkOptions, Row};

const DEFAULT_LABEL: &str = "link";

#[derive(clap::Args)]
pub(super) struct Import {
    /// The file, - for standard input, or redis://[USER:PASSWORD@]HOST:PORT[/DB]
    #[arg(value_name = "SOURCE")]
    file: PathBuf,
    // The parser would refuse these by quoting them, and one may hold a password.
    #[arg(hide = true)]
    surplus: Vec<PathBuf>,
    /// The column or JSON member that holds each row's key; an export needs none
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true)]
    key: Option<String>,
    /// Let keys expire after this long, unless the source gives them a time of their own
    #[arg(long, value_name = "TIME", value_parser = parse_positive_duration)]
    ttl: Option<Duration>,
    /// Check the source and write nothing; it needs no cluster
    #[arg(long)]
    dry_run: bool,
    /// In a dry run, print the first N rows as they would be stored
    #[arg(long, value_name = "N", requires = "dry_run", value_parser = clap::value_parser!(u16))]
    show: Option<u16>,
    #[command(flatten, next_help_heading = "Edge lists")]
    linking: Linking,
    #[command(flatten, next_help_heading = "When the file does not say")]
    reading: Reading,
}

#[derive(clap::Args)]
struct Linking {
    /// The column that holds the key linked to; each row then adds a field LABEL/TO to its key's record
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true, requires = "key")]
    link: Option<String>,
    /// The column that holds each link's label
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true, requires = "link")]
    label: Option<String>,
    /// One label for every link [default: link]
    #[arg(long, value_name = "NAME", value_parser = Label::fixed, requires = "link", conflicts_with = "label")]
    fixed_label: Option<Label>,
    /// Make a record for a key that has none, rather than refuse the file
    #[arg(long, requires = "link")]
    create_missing: bool,
}

impl Linking {
    fn options(&self) -> Option<LinkOptions> {
        let label = self.label.clone().map(Label::Column).or_else(|| self.fixed_label.clone());
        let label = label.unwrap_or_else(|| Label::Fixed(DEFAULT_LABEL.to_owned()));
        Some(LinkOptions { column: self.link.clone()?, label })
    }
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
        if !self.surplus.is_empty() {
            return Err(Failure::BadInput("import takes one file or address, and was given more".to_owned()));
        }
        if let Some(url) = redis::as_url(&self.file) {
            if let Some(flag) = self.flag_for_files() {
                return Err(Failure::BadInput(format!("{flag} is for files, and cannot be used with a Redis")));
            }
            return FromRedis { url, ttl: self.ttl, dry_run: self.dry_run }.run(target, out).await;
        }
        self.check_flags().map_err(|reason| Failure::BadInput(reason.to_owned()))?;
        let start = Instant::now();
        let path = if self.file == Path::new("-") { Path::new("standard input") } else { &self.file };
        let mut file = self.check().map_err(|error| Failure::in_file(path, error).advise("Nothing was written."))?;
        file.notes.iter().for_each(|note| output::note(format!("note: {note}")));
        let unit = unit(file.is_edge_list());
        let count = counted(file.count, unit);
        let mut document = json!({ format!("{unit}s"): file.count, "space": target.space, "notes": file.notes });
        document["dry_run"] = self.dry_run.into();
        if self.dry_run {
            let as_stored = |row: Row| Row { ttl: row.ttl.or(self.ttl), ..row }.to_json();
            let shown = file.rows().and_then(|rows| {
                rows.take(self.show.unwrap_or(0).into()).map(|row| row.map(as_stored)).collect::<Result<Vec<_>, _>>()
            });
            let shown: Vec<Value> = shown.map_err(|error| Failure::in_file(path, error))?;
            if !out.is_json() {
                shown.iter().try_for_each(|row| out.document(row))?;
            }
            document["rows"] = shown.into();
            return out.result(&document, format!("the file holds {count}; nothing was written"));
        }
        let load = Load { space: &target.open_space().await?, ttl: self.ttl, timeout: target.timeout };
        if file.is_edge_list() {
            load.check_sources(&mut file, path, self.linking.create_missing).await?;
        }
        load.send(&mut file, path).await?;
        let elapsed = start.elapsed();
        document["elapsed_ms"] = millis(elapsed).into();
        out.result(
            &document,
            format!("imported {count} into space {} in {}", escape(&target.space), rough_time(elapsed)),
        )
    }

    /// The other flags of edge lists need `--link`.
    fn flag_for_files(&self) -> Option<&'static str> {
        let Reading { format, encoding, delimiter, header_line, no_quotes } = self.reading;
        let flags = [
            ("--link", self.linking.link.is_some()),
            ("--key", self.key.is_some()),
            ("--show", self.show.is_some()),
            ("--format", format.is_some()),
            ("--encoding", encoding.is_some()),
            ("--delimiter", delimiter.is_some()),
            ("--header-line", header_line.is_some()),
            ("--no-quotes", no_quotes),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    fn check_flags(&self) -> Result<(), &'static str> {
        let Reading { format, delimiter, header_line, no_quotes, .. } = self.reading;
        if self.linking.link.is_some() && self.ttl.is_some() {
            return Err("--ttl cannot be used with --link: a link lives as long as its record");
        }
        if format == Some(Format::Jsonl) && (delimiter.is_some() || header_line.is_some() || no_quotes) {
            return Err("--delimiter, --header-line and --no-quotes are for tables, not for --format jsonl");
        }
        Ok(())
    }

    fn check(&self) -> Result<rows::Import, ImportError> {
        let input = if self.file == Path::new("-") {
            if io::stdin().is_terminal() {
                output::note("reading rows from the terminal; end them with Ctrl-D");
            }
            Input::spool(io::stdin())?
        } else {
            Input::open(&self.file)?
        };
        let Reading { format, encoding, delimiter, header_line, no_quotes } = self.reading;
        let (key, links, suggested_format) = (self.key.clone(), self.linking.options(), Format::of_path(&self.file));
        let options =
            ImportOptions { key, links, format, suggested_format, encoding, delimiter, header_line, no_quotes };
        let progress = counting_bar("checking", unit(options.links.is_some()), None);
        rows::Import::check(input, &options, || progress.inc(1))
    }
}

/// What an import counts.
fn unit(is_edge_list: bool) -> &'static str {
    if is_edge_list { "link" } else { "key" }
}

/// Counts keys.
pub(super) fn progress_bar(doing: &'static str, total: Option<u64>) -> ProgressBar {
    counting_bar(doing, "key", total)
}

/// It is drawn only on a terminal, and wiped when it is dropped.
fn counting_bar(doing: &'static str, unit: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{msg} {wide_bar} {human_pos}/{human_len} {prefix}s, {eta} left"),
        None => (ProgressBar::no_length(), "{msg}: {human_pos} {prefix}s"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_message(doing).with_prefix(unit).with_finish(ProgressFinish::AndClear)
}
