//! `import redis://…`: copy the strings and hashes of one database of a running Redis.
//!
//! It makes one pass and holds a few megabytes at a time. The source may change meanwhile, so the copy is not of one
//! moment. A key that cannot be copied is counted and skipped, since nobody can fix a live server as they would a file.

mod copy;
mod fetch;
mod source;
mod tally;

use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::HumanCount;
use serde_json::json;

use self::copy::Copier;
use self::source::{Address, Source, Survey};
use self::tally::Tally;
use super::load::{DEFAULT_BATCH_TIMEOUT, advise};
use super::progress_bar;
use crate::cli::output::{self, Output, counted, escape, millis, rough_time};
use crate::cli::{Failure, Target};

/// A mistyped address counts too: the error for a missing file would print it, password and all.
pub(super) fn as_url(source: &Path) -> Option<String> {
    let text = source.to_string_lossy();
    let is_url = text.contains("://") || (text.contains(':') && text.contains('@'));
    (is_url && !source.exists()).then(|| text.into_owned())
}

pub(super) struct FromRedis {
    pub url: String,
    pub ttl: Option<Duration>,
    pub dry_run: bool,
}

impl FromRedis {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let start = Instant::now();
        let mut source = Source::connect(Address::parse(&self.url)?, target.timeout).await?;
        let (survey, database) = (source.survey().await?, source.address.database());
        let space = if self.dry_run { None } else { Some(target.open_space().await?) };
        let doing = if self.dry_run { "checking" } else { "importing" };
        let progress = progress_bar(doing, survey.keys.get(&database).copied());
        let timeout = target.timeout.unwrap_or(DEFAULT_BATCH_TIMEOUT);
        let mut copier = Copier { source, space, ttl: self.ttl, timeout, progress, tally: Tally::default() };
        let copied = copier.copy_all().await;
        let Copier { tally, progress, .. } = copier;
        drop(progress);
        let count = counted(tally.copied(), "key");
        copied.map_err(|failure| match self.dry_run {
            true => failure,
            false => {
                advise(failure, &format!("The import stopped with at least {count} written. It is safe to repeat."))
            }
        })?;

        let (notes, elapsed) = (notes(&survey, database, &tally), start.elapsed());
        notes.iter().for_each(|note| output::note(format!("note: {note}")));
        let document = json!({
            "keys": tally.copied(),
            "strings": tally.strings,
            "hashes": tally.hashes,
            "skipped": tally.skipped_as_json(),
            "space": target.space,
            "notes": notes,
            "dry_run": self.dry_run,
            "elapsed_ms": millis(elapsed),
        });
        let headline = if self.dry_run {
            format!("database {database} holds {count} to import; nothing was written")
        } else {
            format!("imported {count} into space {} in {}", escape(&target.space), rough_time(elapsed))
        };
        out.result(&document, [headline].into_iter().chain(tally.skipped_as_lines()).collect::<Vec<_>>().join("\n"))
    }
}

fn notes(survey: &Survey, database: i64, tally: &Tally) -> Vec<String> {
    let others = survey.keys.iter().filter(|&(&other, &keys)| other != database && keys > 0);
    let mention = |(other, &keys): (&i64, &u64)| {
        format!("database {other} holds {}; to import it, end the address with /{other}", counted(keys, "key"))
    };
    let mut notes: Vec<String> = others.map(mention).collect();
    if tally.cut_lives > 0 {
        notes.push(format!("the time to live of {} is cut to 100 years", counted(tally.cut_lives, "key")));
    }
    if survey.hashes_with_expiring_fields > 0 {
        let hashes = HumanCount(survey.hashes_with_expiring_fields);
        notes.push(format!("in {hashes} of the hashes, fields that expire on their own now live as long as their key"));
    }
    notes
}
