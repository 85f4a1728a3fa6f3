//! Reading keys from Redis: their names, then their types and sizes, and then as much content as fits in memory.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use freshbound_protocol::limits::{FIELD_NAME_BYTES, KEY_BYTES, LONGEST_TIME_TO_LIVE, VALUE_BYTES};
use redis::Value;

use super::source::Source;
use super::tally::{Skip, Tally};
use crate::cli::Failure;
use crate::rows::Content;

const KEYS_PER_SCAN: usize = 1000;

/// One fetch asks for about this much, or for one larger value.
const FETCH_BYTES: u64 = 4 << 20;

/// A page of a hash ends at about either of these.
const PAGE_FIELDS: u64 = 4096;
const PAGE_BYTES: u64 = 512 << 10;

/// For a source that does not tell the size of a hash.
const GUESSED_FIELD_BYTES: u64 = 4 << 10;

/// Where a scan starts, and what it returns at its end.
pub(super) const NO_CURSOR: u64 = 0;

/// A string, or a page of a hash, that is yet to be fetched.
#[derive(Clone)]
pub(super) struct Wanted {
    pub key: Bytes,
    page: Option<Page>,
    bytes: u64,
}

#[derive(Clone, Copy)]
struct Page {
    cursor: u64,
    fields: u64,
}

pub(super) struct Fetched {
    pub key: Bytes,
    pub content: Content,
    pub life: Life,
    /// The next page of a hash.
    pub rest: Option<Wanted>,
}

/// A time to live. It counts from before Redis was asked, so the time that a copy takes is not added to it.
#[derive(Clone, Copy)]
pub(super) struct Life {
    ttl: Option<Duration>,
    asked: Instant,
}

impl Life {
    /// `None` for a key that does not expire.
    pub fn left(self) -> Result<Option<Duration>, Skip> {
        match self.ttl.map(|ttl| ttl.saturating_sub(self.asked.elapsed())) {
            Some(Duration::ZERO) => Err(Skip::Vanished),
            left => Ok(left.map(|left| left.min(LONGEST_TIME_TO_LIVE))),
        }
    }

    pub fn is_cut(self) -> bool {
        self.ttl.is_some_and(|ttl| ttl > LONGEST_TIME_TO_LIVE)
    }
}

/// The next cursor, and some keys. A key may come again in a later call.
pub(super) async fn scan(source: &mut Source, cursor: u64) -> Result<(u64, Vec<Bytes>), Failure> {
    let reply = source.ask(redis::pipe().cmd("SCAN").arg(cursor).arg("COUNT").arg(KEYS_PER_SCAN)).await?.pop();
    let (next, mut keys): (u64, Vec<Vec<u8>>) = source.require(reply)?;
    keys.sort_unstable();
    keys.dedup();
    Ok((next, keys.into_iter().map(Bytes::from).collect()))
}

/// Sorts the keys that can be copied into groups of one fetch each, and counts the others.
pub(super) async fn plan(
    source: &mut Source,
    keys: Vec<Bytes>,
    tally: &mut Tally,
) -> Result<Vec<Vec<Wanted>>, Failure> {
    let (keys, too_long): (Vec<_>, Vec<_>) = keys.into_iter().partition(|key| KEY_BYTES.check(key.len()).is_ok());
    too_long.iter().for_each(|_| tally.skip(Skip::LongKey));
    let mut types = redis::pipe();
    for key in &keys {
        types.cmd("TYPE").arg(&key[..]);
    }
    let (mut sizes, mut typed) = (redis::pipe(), Vec::new());
    for (key, reply) in keys.into_iter().zip(source.ask(&mut types).await?) {
        match source.require::<String>(Some(reply))?.as_str() {
            "string" => {
                sizes.cmd("STRLEN").arg(&key[..]);
                typed.push((key, false));
            }
            "hash" => {
                sizes.cmd("HLEN").arg(&key[..]).cmd("MEMORY").arg("USAGE").arg(&key[..]);
                typed.push((key, true));
            }
            "none" => tally.skip(Skip::Vanished),
            other => tally.skip_type(other),
        }
    }

    let mut sizes = source.ask(&mut sizes).await?.into_iter();
    let (mut groups, mut room) = (Vec::<Vec<Wanted>>::new(), 0);
    for (key, is_hash) in typed {
        let length = source.read::<u64>(sizes.next().unwrap_or_default())?;
        let memory = if is_hash { sizes.next().and_then(|reply| source.require(Some(reply)).ok()) } else { None };
        match size_up(key, is_hash, length, memory) {
            Ok(wanted) => match groups.last_mut() {
                Some(group) if wanted.bytes <= room => {
                    room -= wanted.bytes;
                    group.push(wanted);
                }
                _ => {
                    room = FETCH_BYTES.saturating_sub(wanted.bytes);
                    groups.push(vec![wanted]);
                }
            },
            Err(reason) => tally.skip(reason),
        }
    }
    Ok(groups)
}

/// `length` counts the bytes of a string or the fields of a hash.
fn size_up(key: Bytes, is_hash: bool, length: Option<u64>, memory: Option<u64>) -> Result<Wanted, Skip> {
    let length = length.ok_or(Skip::Changed)?;
    if !is_hash {
        return (length <= VALUE_BYTES.most)
            .then_some(Wanted { key, page: None, bytes: length })
            .ok_or(Skip::LargeValue);
    }
    let field_bytes = memory.and_then(|memory| memory.checked_div(length)).unwrap_or(GUESSED_FIELD_BYTES).max(1);
    let fields = (PAGE_BYTES / field_bytes).clamp(1, PAGE_FIELDS);
    Ok(Wanted { key, page: Some(Page { cursor: NO_CURSOR, fields }), bytes: fields.min(length) * field_bytes })
}

/// It is one transaction, so no value is paired with the time to live of the one that replaced it.
pub(super) async fn fetch(source: &mut Source, group: Vec<Wanted>) -> Result<Vec<Result<Fetched, Skip>>, Failure> {
    let mut commands = redis::pipe();
    for Wanted { key, page, .. } in &group {
        match page {
            // Of a string that has grown since it was measured, one byte too many is enough to tell.
            None => commands.cmd("GETRANGE").arg(&key[..]).arg(0).arg(VALUE_BYTES.most),
            Some(page) => commands.cmd("HSCAN").arg(&key[..]).arg(page.cursor).arg("COUNT").arg(page.fields),
        };
        commands.cmd("PTTL").arg(&key[..]);
    }
    let asked = Instant::now();
    let mut replies = source.ask(commands.atomic()).await?.into_iter();
    let decode = |wanted: Wanted| {
        let (content, ttl) = (replies.next().unwrap_or_default(), source.require::<i64>(replies.next())?);
        let content = content_of(source, &wanted, content)?;
        // -1 is a key that does not expire, and -2 is no key.
        if ttl < -1 {
            return Ok(Err(Skip::Vanished));
        }
        let life = Life { ttl: ttl.try_into().ok().map(Duration::from_millis), asked };
        Ok(content.map(|(content, cursor)| {
            let page = wanted.page.filter(|_| cursor != NO_CURSOR).map(|page| Page { cursor, ..page });
            let rest = page.map(|page| Wanted { page: Some(page), ..wanted.clone() });
            Fetched { key: wanted.key, content, life, rest }
        }))
    };
    group.into_iter().map(decode).collect()
}

/// With the cursor of the next page.
fn content_of(source: &Source, wanted: &Wanted, reply: Value) -> Result<Result<(Content, u64), Skip>, Failure> {
    let fits = |value: &[u8]| VALUE_BYTES.check(value.len()).map_err(|_| Skip::LargeValue);
    if wanted.page.is_none() {
        let value = source.read::<Vec<u8>>(reply)?.ok_or(Skip::Changed);
        return Ok(value.and_then(|value| fits(&value).map(|()| (Content::Value(value.into()), NO_CURSOR))));
    }
    // A map, since a scan may repeat a field.
    let Some((cursor, fields)) = source.read::<(u64, BTreeMap<Vec<u8>, Vec<u8>>)>(reply)? else {
        return Ok(Err(Skip::Changed));
    };
    let checked = fields.into_iter().map(|(name, value)| {
        FIELD_NAME_BYTES.check(name.len()).map_err(|_| Skip::LongFieldName)?;
        fits(&value).map(|()| (name.into(), value.into()))
    });
    Ok(checked.collect::<Result<_, _>>().map(|fields| (Content::Fields(fields), cursor)))
}
