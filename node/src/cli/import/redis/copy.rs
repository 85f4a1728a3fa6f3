//! Writing what is fetched from Redis: small keys in batches, and a large hash part by part.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::{Error as ClientError, Field, Mutation, Space, Version};
use freshbound_protocol::message::{Action, Condition};
use indicatif::ProgressBar;

use super::fetch::{self, Fetched, Life, NO_CURSOR};
use super::source::Source;
use super::tally::{Skip, Tally};
use crate::cli::Failure;
use crate::cli::import::batches::{BATCH_BYTES, BATCH_ITEMS, Batches};
use crate::cli::output::{escape, note};
use crate::rows::{Content, Row};

pub(super) struct Copier {
    pub source: Source,
    /// `None` in a dry run.
    pub space: Option<Space>,
    /// For the keys that have none.
    pub ttl: Option<Duration>,
    pub timeout: Duration,
    pub progress: ProgressBar,
    pub tally: Tally,
}

impl Copier {
    pub async fn copy_all(&mut self) -> Result<(), Failure> {
        let mut cursor = NO_CURSOR;
        loop {
            let (next, keys) = fetch::scan(&mut self.source, cursor).await?;
            for group in fetch::plan(&mut self.source, keys, &mut self.tally).await? {
                let (mut small, mut large) = (Vec::new(), Vec::new());
                for fetched in fetch::fetch(&mut self.source, group).await? {
                    match fetched {
                        Ok(fetched) if fits_one_batch(&fetched) => small.push(fetched),
                        Ok(fetched) => large.push(fetched),
                        Err(reason) => self.tally.skip(reason),
                    }
                }
                self.copy_small(small).await?;
                for first_page in large {
                    self.copy_large(first_page).await?;
                }
            }
            self.show_progress();
            if next == NO_CURSOR {
                return Ok(());
            }
            cursor = next;
        }
    }

    async fn copy_small(&mut self, keys: Vec<Fetched>) -> Result<(), Failure> {
        let (mut keys, mut batches) = (keys.into_iter(), Batches::new(self.ttl));
        loop {
            let mut in_batch = Vec::new();
            // What is left of each life is worked out as late as can be.
            let mut rows = keys.by_ref().filter_map(|Fetched { key, content, life, .. }| {
                let ttl = life.left().map_err(|reason| self.tally.skip(reason)).ok()?;
                in_batch.push((matches!(content, Content::Fields(_)), life));
                Some(Ok::<_, Infallible>(Row { key, content, ttl }))
            });
            let Ok(Some(batch)) = batches.next(&mut rows) else { return Ok(()) };
            self.write(batch).await?;
            in_batch.into_iter().for_each(|(is_hash, life)| self.count(is_hash, life));
        }
    }

    /// A hash that cannot be finished is taken out again, since part of one would pass for all of it.
    async fn copy_large(&mut self, first_page: Fetched) -> Result<(), Failure> {
        let (key, mut written) = (first_page.key.clone(), None);
        let mut page = Ok(first_page);
        let reason = loop {
            let Fetched { content, life, rest, .. } = match page {
                Ok(page) => page,
                Err(reason) => break reason,
            };
            if let Err(reason) = self.write_page(&key, content, life, &mut written).await? {
                break reason;
            }
            let Some(rest) = rest else {
                self.count(true, life);
                return Ok(());
            };
            page = fetch::fetch(&mut self.source, vec![rest]).await?.pop().unwrap_or(Err(Skip::Vanished));
        };
        self.tally.skip(reason);
        let Some(condition) = written.map(Condition::Version) else { return Ok(()) };
        match self.write(vec![Mutation { key: key.clone(), condition, ttl: None, action: Action::Delete }]).await {
            Ok(_) | Err(ClientError::Conflict { current: None, .. }) => {}
            // That write was acknowledged, and is not ours to delete.
            Err(ClientError::Conflict { .. }) => self.progress.suspend(|| {
                note(format!("something wrote the hash {} while it was copied, so it may be incomplete", escape(&key)));
            }),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Each part is added only to the version that the one before it made, so none revives a record that has expired.
    async fn write_page(
        &self,
        key: &Bytes,
        content: Content,
        life: Life,
        written: &mut Option<Version>,
    ) -> Result<Result<(), Skip>, Failure> {
        for part in (Row { key: key.clone(), content, ttl: None }).split(BATCH_ITEMS, BATCH_BYTES) {
            let (Content::Fields(pairs) | Content::MoreFields(pairs)) = part.content else { continue };
            if pairs.is_empty() {
                continue;
            }
            let fields = pairs.into_iter().map(|(name, value)| Field { name, value }).collect();
            let ttl = match life.left() {
                Ok(ttl) => ttl.or(self.ttl),
                Err(reason) => return Ok(Err(reason)),
            };
            let mutation = |condition, action| Mutation { key: key.clone(), condition, ttl, action };
            let batch = match *written {
                None => vec![mutation(Condition::Always, Action::PutRecord(fields))],
                // The second lifts a time to live that the source has lifted since the last page.
                Some(version) => vec![
                    mutation(Condition::Version(version), Action::SetFields(fields)),
                    mutation(Condition::Always, Action::Expire),
                ],
            };
            match self.write(batch).await {
                Ok(version) => *written = version,
                Err(ClientError::Conflict { current, .. }) => {
                    return Ok(Err(current.map_or(Skip::Vanished, |_| Skip::Changed)));
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Ok(()))
    }

    async fn write(&self, batch: Vec<Mutation>) -> Result<Option<Version>, ClientError> {
        let Some(space) = &self.space else { return Ok(None) };
        Ok(Some(space.mutate(batch).timeout(self.timeout).await?.version))
    }

    fn count(&mut self, is_hash: bool, life: Life) {
        *if is_hash { &mut self.tally.hashes } else { &mut self.tally.strings } += 1;
        self.tally.cut_lives += u64::from(life.is_cut());
        self.show_progress();
    }

    fn show_progress(&self) {
        self.progress.set_position(self.tally.copied() + self.tally.skipped());
    }
}

fn fits_one_batch(fetched: &Fetched) -> bool {
    let Content::Fields(fields) = &fetched.content else { return true };
    let bytes: usize = fields.iter().map(|(name, value)| name.len() + value.len()).sum();
    fetched.rest.is_none() && (1..=BATCH_ITEMS).contains(&fields.len()) && bytes <= BATCH_BYTES
}
