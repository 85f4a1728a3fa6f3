//! Asking the cluster, before any link is written, whether each key that links start at holds a record.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::{Entry, Error as ClientError, Refusal, Slice, Space};
use indicatif::HumanCount;

use super::counting_bar;
use crate::cli::Failure;
use crate::cli::output::{counted, escape};
use crate::rows::{self, excerpt};

/// A look-up closes at either of these.
const LOOKUP_KEYS: usize = 4096;
const LOOKUP_BYTES: usize = 512 << 10;

/// A key that links start at.
#[derive(Debug, PartialEq, Eq)]
struct Source {
    key: Bytes,
    first_line: u64,
    links: u64,
}

pub(super) struct SourceCheck<'a> {
    pub space: &'a Space,
    pub timeout: Duration,
    pub create_missing: bool,
}

impl SourceCheck<'_> {
    pub async fn run(&self, file: &mut rows::Import, path: &Path) -> Result<(), Failure> {
        let (total, space) = (file.count, escape(self.space.name()));
        let progress = counting_bar("finding records", "link", Some(total));
        let mut keys = file.numbered_keys().map_err(|error| Failure::in_file(path, error))?;
        let (mut first_missing, mut links_of_missing) = (None, 0);
        while let Some(sources) = next_lookup(&mut keys).map_err(|error| Failure::in_file(path, error))? {
            for (entry, source) in self.read(&sources).await?.into_iter().zip(sources) {
                if entry.value().is_some() {
                    let (line, key) = (source.first_line, excerpt(source.key));
                    let reason = format!("line {line}: the key {key} holds a plain value, and links need a record");
                    return Err(Failure::in_file(path, reason));
                }
                progress.inc(source.links);
                if !entry.exists() && !self.create_missing {
                    links_of_missing += source.links;
                    first_missing.get_or_insert(source);
                }
            }
        }
        let Some(Source { key, first_line, .. }) = first_missing else { return Ok(()) };
        let (key, share) = (excerpt(key), format!("{} of {}", HumanCount(links_of_missing), counted(total, "link")));
        let reason = format!(
            "line {first_line}: the key {key} has no record in space {space}; such keys have {share}. \
             Import the records first, or use --create-missing"
        );
        Err(Failure::in_file(path, reason))
    }

    /// An entry for each source, or at least for those up to the first plain value.
    async fn read(&self, sources: &[Source]) -> Result<Vec<Entry>, ClientError> {
        match self.read_together(sources).await {
            // A plain value is read whole, so a few large ones overfill a reply.
            Err(ClientError::Refused(Refusal::OverLimit { .. })) => {}
            entries => return entries,
        }
        let mut entries: Vec<Entry> = Vec::new();
        for source in sources.chunks(1) {
            entries.extend(self.read_together(source).await?);
            if entries.last().is_some_and(|entry| entry.value().is_some()) {
                break;
            }
        }
        Ok(entries)
    }

    /// It is strong because the records may have been imported a moment ago, through another node.
    async fn read_together(&self, sources: &[Source]) -> Result<Vec<Entry>, ClientError> {
        let keys = sources.iter().map(|source| &source.key);
        self.space.get_many(keys).slice(Slice::ALL.limit(0)).strong().timeout(self.timeout).await
    }
}

/// The next distinct keys, in the order of their first lines.
fn next_lookup<E>(keys: &mut impl Iterator<Item = Result<(u64, Bytes), E>>) -> Result<Option<Vec<Source>>, E> {
    let (mut sources, mut positions, mut bytes) = (Vec::new(), HashMap::new(), 0);
    while sources.len() < LOOKUP_KEYS && bytes < LOOKUP_BYTES {
        let Some((first_line, key)) = keys.next().transpose()? else { break };
        let position = *positions.entry(key).or_insert_with_key(|key| {
            bytes += key.len();
            sources.push(Source { key: key.clone(), first_line, links: 0 });
            sources.len() - 1
        });
        sources[position].links += 1;
    }
    Ok((!sources.is_empty()).then_some(sources))
}

#[cfg(test)]
mod tests {
    use super::{LOOKUP_KEYS, Source, next_lookup};

    #[test]
    fn a_lookup_asks_once_for_each_key_and_reads_no_further_than_it_must() {
        let mut endless = (1..).map(|line: u64| Ok::<_, ()>((line, (line / 2).to_string().into())));
        let sources = next_lookup(&mut endless).unwrap().unwrap();
        assert_eq!(sources.len(), LOOKUP_KEYS);
        assert_eq!(sources[1], Source { key: "1".into(), first_line: 2, links: 2 });
        assert_eq!(endless.next().unwrap().unwrap().0, 2 * LOOKUP_KEYS as u64 - 1);
    }
}
