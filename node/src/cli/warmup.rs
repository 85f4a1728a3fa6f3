//! `warmup`: filling the disk tier of each node that is named, ahead of the reads.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use freshbound_client::{ByteRange, Bytes, Client, Error, Query, Refusal, Space, SpaceSource, Span, Warming};
use freshbound_protocol::message::Role;
use freshbound_protocol::range::successor;
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::import::progress_bar;
use super::output::{self, Output, rough_size};
use super::{Failure, Target};
use crate::rows::{ImportError, Input, KeyList};

const KEYS_IN_BATCH: usize = 1000;

/// A batch of large values takes far longer than a usual call.
const DEFAULT_BATCH_TIMEOUT: Duration = Duration::from_secs(300);
const COUNT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(super) struct Warmup {
    /// The keys or objects whose names start with this; "" is all of them
    #[arg(required_unless_present = "file")]
    prefix: Option<OsString>,
    /// Those that this file names, one a line; - is standard input
    #[arg(long, conflicts_with = "prefix")]
    file: Option<PathBuf>,
    /// Only report what is cached
    #[arg(long)]
    check: bool,
    /// Drop them from the cache
    #[arg(long, conflicts_with = "check")]
    evict: bool,
}

/// The work on one node.
struct Job {
    client: Client,
    space: Space,
    has_objects: bool,
    warming: Warming,
    tally: Tally,
}

#[derive(Default)]
struct Tally {
    keys: u64,
    /// Of objects, those that are cached whole.
    cached: u64,
    cached_bytes: u64,
}

impl Warmup {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let mut list = self.file.as_deref().map(|path| read_list(path).map(|list| (list, path))).transpose()?;
        let prefix = ByteRange::prefix(self.prefix.clone().unwrap_or_default().into_encoded_bytes());
        let mut tallies = Vec::new();
        for (address, mut job) in self.jobs(target).await? {
            match &mut list {
                Some((list, path)) => job.run_on_list(list, path).await?,
                None => job.run_on_range(prefix.clone()).await?,
            }
            job.client.objects(&target.space).release_leases().await;
            tallies.push((address, job.tally));
        }

        let (verb, heading) = if self.evict { ("evicted", "EVICTED") } else { ("cached", "CACHED") };
        let document = |(address, tally): &(&str, Tally)| json!({ "address": address, "keys": tally.keys, verb: tally.cached, "bytes": tally.cached_bytes });
        let row = |(address, tally): &(&str, Tally)| {
            vec![address.to_string(), tally.keys.to_string(), tally.cached.to_string(), rough_size(tally.cached_bytes)]
        };
        if self.warming() == Warming::Fill && tallies.iter().any(|(_, tally)| tally.cached < tally.keys) {
            output::note("note: the rest is absent, changed meanwhile, or found no room; `status` shows the disk tier");
        }
        let table = output::table(&["ADDRESS", "KEYS", heading, "SIZE"], tallies.iter().map(row));
        out.result(&json!({ "nodes": tallies.iter().map(document).collect::<Value>() }), table)
    }

    fn warming(&self) -> Warming {
        match (self.check, self.evict) {
            (true, _) => Warming::Check,
            (_, true) => Warming::Evict,
            _ => Warming::Fill,
        }
    }

    /// One for each address at which the space would cross the network.
    async fn jobs<'a>(&self, target: &'a Target) -> Result<Vec<(&'a str, Job)>, Failure> {
        let spaces = target.connect().await?.spaces().await?;
        let space = spaces.iter().find(|space| space.name == target.space);
        let source = space.ok_or_else(|| Error::from(Refusal::NoSuchSpace(target.space.clone())))?.options.source;
        if source == SpaceSource::Loader {
            return Err(Failure::BadInput("only an application can load the values of a loader space".to_owned()));
        }
        let (has_objects, timeout) = (source == SpaceSource::Objects, target.timeout.unwrap_or(DEFAULT_BATCH_TIMEOUT));
        let mut jobs = Vec::new();
        for address in target.addresses() {
            // A node that is down is found within the usual time.
            if target.builder()?.connect([address]).await?.status().await?.role == Role::Edge || has_objects {
                let client = target.builder()?.timeout(timeout).connect([address]).await?;
                let (space, warming, tally) = (client.space(&target.space), self.warming(), Tally::default());
                jobs.push((address, Job { client, space, has_objects, warming, tally }));
            }
        }
        if jobs.is_empty() {
            let cause = "members read a store space from their own disks, so there is nothing to warm";
            return Err(Failure::BadInput(cause.to_owned()).advise("Name an edge with --addr."));
        }
        Ok(jobs)
    }
}

impl Job {
    async fn run_on_list(&mut self, list: &mut KeyList, path: &Path) -> Result<(), Failure> {
        let progress = self.progress(Some(list.count));
        let mut keys = list.keys().map_err(|error| Failure::in_file(path, error))?;
        loop {
            let batch: Result<Vec<_>, _> = keys.by_ref().take(KEYS_IN_BATCH).collect();
            match batch.map_err(|error| Failure::in_file(path, error))? {
                batch if batch.is_empty() => return Ok(()),
                batch => self.warm(batch, &progress).await?,
            }
        }
    }

    async fn run_on_range(&mut self, mut range: ByteRange) -> Result<(), Failure> {
        let query = |ByteRange { start, end }: ByteRange| match end {
            Some(end) => Query::range(Span::range(start..end)),
            None => Query::range(Span::range(start..)),
        };
        // The total is only for the bar, so it may be more than can be counted in time.
        let total = self.space.query(&query(range.clone()).count()).cache(false).strong().timeout(COUNT_TIMEOUT).await;
        let progress = self.progress(total.ok().map(|total| total.count()));
        loop {
            let page = query(range.clone()).limit(KEYS_IN_BATCH as u64).keys_only();
            let page = self.space.query(&page).cache(false).strong().await?;
            let Some(last) = page.rows().last() else { return Ok(()) };
            range.start = successor(&last.key);
            self.warm(page.rows().iter().map(|row| row.key.clone()).collect(), &progress).await?;
        }
    }

    async fn warm(&mut self, keys: Vec<Bytes>, progress: &ProgressBar) -> Result<(), Error> {
        if !self.has_objects {
            for size in self.space.warm(keys, self.warming).await? {
                self.tally.add(size.is_some(), size.unwrap_or(0), progress);
            }
            return Ok(());
        }
        let objects = self.client.objects(self.space.name());
        for name in keys {
            match objects.warm(&String::from_utf8_lossy(&name), self.warming).await {
                Ok(warmth) => self.tally.add(warmth.warm_bytes == warmth.bytes, warmth.warm_bytes, progress),
                Err(Error::Refused(Refusal::NoSuchObject(_))) => self.tally.add(false, 0, progress),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn progress(&self, total: Option<u64>) -> ProgressBar {
        let doing = match self.warming {
            Warming::Fill => "warming",
            Warming::Check => "checking",
            Warming::Evict => "evicting",
        };
        progress_bar(doing, total)
    }
}

impl Tally {
    fn add(&mut self, is_cached: bool, bytes: u64, progress: &ProgressBar) {
        self.keys += 1;
        self.cached += u64::from(is_cached);
        self.cached_bytes += bytes;
        progress.inc(1);
    }
}

fn read_list(path: &Path) -> Result<KeyList, Failure> {
    let input: Result<_, ImportError> =
        if path == Path::new("-") { Input::spool(io::stdin()) } else { Input::open(path) };
    let list = input.and_then(KeyList::check).map_err(|error| Failure::in_file(path, error))?;
    list.notes.iter().for_each(|note| output::note(format!("note: {note}")));
    Ok(list)
}
