//! Using a loading cache and changing its origin, and recording both.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_client::{Cache, Error, tag};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};

use super::{Session, failure};
use crate::chaos::history::{Call, Errand, Notice, Outcome, Revision, Sequel, Served, Visit};
use crate::chaos::origin::Origin;
use crate::chaos::victim::{self, Fate};
use crate::chaos::workload::loaders::INTENT_TIME;
use crate::wait::PATIENCE;

/// The first cache to be built makes it.
const LOADER_SPACE: &str = "loaded";

const WRITE_TIMEOUT: Duration = Duration::from_secs(3);

type Revisions = Cache<String, Revision, String>;

/// Where a client works. Its victims work there too.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Site {
    /// Of the run.
    pub directory: PathBuf,
    pub client: usize,
    pub addresses: Vec<String>,
}

/// One client's loading cache, which all of its sessions share.
#[derive(Clone, Default)]
pub struct Loading {
    pub site: Arc<Site>,
    /// What is still to befall this process, if it is a victim.
    pub fate: Arc<Mutex<Option<Fate>>>,
    cache: Arc<OnceCell<Revisions>>,
    turns: Arc<AtomicUsize>,
}

impl Loading {
    pub fn at(site: Site) -> Self {
        Self { site: Arc::new(site), ..Self::default() }
    }

    pub fn next_turn(&self) -> usize {
        self.turns.fetch_add(1, Relaxed)
    }

    fn origin(&self) -> Origin {
        Origin::of_run(&self.site.directory)
    }

    fn meets(&self, fate: Fate) -> bool {
        self.fate.lock().take_if(|own| *own == fate).is_some()
    }
}

impl Session {
    /// Says whether it got a value.
    pub async fn get_or_load(&mut self, key: &str) -> bool {
        let errand = Errand::Get(self.bound);
        let Some(cache) = self.loading_cache(key, errand).await else { return false };
        let limit = self.read_timeout.clone().map_or(PATIENCE, |range| Duration::from_millis(self.random.u64(range)));
        let start = self.stopwatch.now();
        let outcome = match timeout(limit, cache.get_entry(key)).await {
            Ok(Ok(entry)) => {
                let revision = Revision::clone(&entry.value);
                Outcome::Served(Served { revision, tier: entry.tier.to_string(), age: entry.age })
            }
            // Trouble with the cluster sends a read to the loader, so no fault explains an error.
            Ok(Err(error)) => Outcome::Unexpected(error.to_string()),
            Err(_) => Outcome::NotFresh,
        };
        let is_served = matches!(outcome, Outcome::Served(_));
        self.record(key, start, Call::Loading(errand), outcome);
        is_served
    }

    pub async fn change_origin(&mut self, key: &str, notice: Notice) {
        let errand = Errand::Change(notice);
        let Some(cache) = self.loading_cache(key, errand).await else { return };
        let text = self.unique_value();
        let limit = if self.one_in(20) { Duration::from_millis(self.random.u64(1..150)) } else { WRITE_TIMEOUT };
        let (start, mut made) = (self.stopwatch.now(), None);
        let change = async {
            if notice == Notice::Update {
                // This offers the old value to its home, under the intent.
                self.get_or_load(key).await;
            }
            let (changed, at) = (self.loading.origin().change(key, text), self.stopwatch.now());
            if let Ok(revision) = &changed
                && self.loading.meets(Fate::KilledInUpdate)
            {
                self.record_visit(key, start, errand, Visit { revision: revision.clone(), at, sequel: Sequel::Killed });
            }
            made = Some(changed.map(|revision| (revision, at)));
        };
        let told = timeout(limit, tell(&cache, key, notice, change)).await;
        let outcome = match (made, told) {
            (_, Ok(Err(error))) if matches!(failure(&error), Outcome::Unexpected(_)) => failure(&error),
            (None, _) => Outcome::NotApplied,
            (Some(Err(error)), _) => Outcome::Unexpected(format!("the origin cannot be changed: {error}")),
            (Some(Ok((revision, at))), Ok(Ok(()))) => {
                Outcome::Visited(Visit { revision, at, sequel: Sequel::Finished })
            }
            (Some(Ok((revision, at))), _) => Outcome::Visited(Visit { revision, at, sequel: Sequel::Failed }),
        };
        self.record(key, start, Call::Loading(errand), outcome);
    }

    /// If the key has to be loaded, changes and invalidates it in the middle of that load. The call has no time limit,
    /// as a change that was dropped halfway would not be recorded.
    pub async fn overtake_a_load(&mut self, key: &str, notice: Notice) {
        let Some(cache) = self.loading_cache(key, Errand::Load).await else { return };
        let (start, loader) = (self.stopwatch.now(), Session { random: self.random.fork(), ..self.clone() });
        let load = async {
            let revision = loader.load(key.to_owned()).await;
            self.change_origin(key, notice).await;
            revision
        };
        if let Err(error) = cache.get_with(key, Box::pin(load)).await {
            self.record(key, start, Call::Loading(Errand::Load), Outcome::Unexpected(error.to_string()));
        }
    }

    /// The loader. It reads first and is slow afterwards, so what it returns may have been invalidated meanwhile.
    async fn load(mut self, key: String) -> Result<Revision, String> {
        let start = self.stopwatch.now();
        let revision = self.loading.origin().read(&key).map_err(|error| error.to_string())?;
        let at = self.stopwatch.now();
        tag(tag_of(&key));
        if !self.is_audit {
            let longest = if self.one_in(5) { 300 } else { 50 };
            sleep(Duration::from_millis(self.random.u64(..longest))).await;
        }
        let sequel = if self.loading.meets(Fate::KilledInLoad) {
            Sequel::Killed
        } else if self.loading.meets(Fate::StoppedInLoad) {
            Sequel::Stopped
        } else {
            Sequel::Finished
        };
        self.record_visit(&key, start, Errand::Load, Visit { revision: revision.clone(), at, sequel });
        Ok(revision)
    }

    /// If the sequel is that this process is killed or stopped, that happens here.
    fn record_visit(&self, key: &str, start: Duration, errand: Errand, visit: Visit) {
        let sequel = visit.sequel;
        self.record(key, start, Call::Loading(errand), Outcome::Visited(visit));
        victim::undergo(sequel, &self.journal);
    }

    /// Builds it if need be. If that fails, the errand is recorded as having failed.
    async fn loading_cache(&mut self, key: &str, errand: Errand) -> Option<Revisions> {
        let (start, cell) = (self.stopwatch.now(), self.loading.cache.clone());
        let outcome = match cell.get_or_try_init(|| self.build_cache()).await {
            Ok(cache) => return Some(cache.clone()),
            Err(error @ Error::Refused(_)) => Outcome::Unexpected(error.to_string()),
            Err(_) => Outcome::NotApplied,
        };
        self.record(key, start, Call::Loading(errand), outcome);
        None
    }

    async fn build_cache(&mut self) -> Result<Revisions, Error> {
        // A loader that held its own cache would keep it, and its client, for ever.
        let loading = Loading { cache: Arc::default(), ..self.loading.clone() };
        let loader = Mutex::new(Session { random: self.random.fork(), loading, ..self.clone() });
        let builder = self.client.cache(LOADER_SPACE).max_staleness(self.bound).intent_time(INTENT_TIME);
        let load = move |key| {
            let mut loader = loader.lock();
            Session { random: loader.random.fork(), ..loader.clone() }.load(key)
        };
        builder.build(load).await
    }
}

async fn tell(cache: &Revisions, key: &str, notice: Notice, change: impl Future<Output = ()>) -> Result<(), Error> {
    match notice {
        Notice::Update => cache.update(key, change).await,
        Notice::Invalidate => {
            change.await;
            cache.invalidate(key).await
        }
        Notice::InvalidateTag => {
            change.await;
            cache.invalidate_tag(tag_of(key)).await
        }
        Notice::Stream => unreachable!("only PostgreSQL streams its changes"),
    }
}

/// The keys of a generation share two tags.
fn tag_of(key: &str) -> String {
    let (generation, number) = key.split_at(key.len() - 1);
    format!("{generation}/{}", number.as_bytes()[0] % 2)
}
