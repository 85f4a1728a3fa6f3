//! How `memory.limit` is divided.
//!
//! Each size has a value at the smallest limit, and takes a share of what the limit has beyond that. The parts that
//! every node fills always have room. Those that only some work needs borrow theirs from the database cache, which
//! gives way to whatever else is resident (see `crate::memory`).

use super::units::{format_size, parse_share, parse_size};
use super::{CacheDir, Settings, memory};

pub(super) const LIMIT: &str = "memory.limit";
pub(super) const AUTO: &str = "auto";

const MIB: u64 = 1 << 20;

/// Any less would not hold the program, a cache, and the copies of a large value on its way through a node.
const LEAST_LIMIT: u64 = 128 * MIB;

/// The rest is left to the operating system, whose cache of files is behind redb's.
const DEFAULT_PERCENT_OF_MEMORY: u64 = 75;

/// The program's own pages, its threads, values while they are copied, and the allocator's rounding.
const UNCOUNTED: Size = Size::growing(48, 6);

/// A size in whole MiB that follows the limit.
#[derive(Clone, Copy)]
struct Size {
    at_least_limit: u64,
    percent_of_rest: u64,
    most: u64,
}

impl Size {
    const fn growing(at_least_limit: u64, percent_of_rest: u64) -> Self {
        Self { at_least_limit, percent_of_rest, most: u64::MAX }
    }

    const fn up_to(self, most: u64) -> Self {
        Self { most, ..self }
    }

    fn within(self, limit: u64) -> u64 {
        let rest = limit.saturating_sub(LEAST_LIMIT) / MIB;
        (self.at_least_limit + rest * self.percent_of_rest / 100).min(self.most) * MIB
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// The database cache.
    Lends,
    /// Any busy node fills it.
    Always,
    /// It is empty unless some feature is used.
    Borrows,
    /// It is a ceiling on something that another part counts.
    Within,
}

/// A setting whose `auto` follows the limit.
struct Part {
    name: &'static str,
    size: Size,
    usage: Use,
    /// The memory that it may take under some settings.
    bytes: fn(&Settings) -> u64,
}

const fn part(name: &'static str, size: Size, usage: Use, bytes: fn(&Settings) -> u64) -> Part {
    Part { name, size, usage, bytes }
}

const PARTS: [Part; 11] = [
    part("cache.db_cache_size", Size::growing(40, 35), Use::Lends, |it| it.db_cache_size * u64::from(it.db_cache)),
    part("server.max_call_memory", Size::growing(16, 13), Use::Always, |it| it.call_memory),
    // One layer fills while the other is written.
    part("store.write_buffer", Size::growing(4, 2).up_to(32), Use::Always, |it| 2 * it.write_buffer),
    part("feed.history", Size::growing(2, 1).up_to(16), Use::Always, |it| it.feed_history),
    part("query_cache.size", Size::growing(8, 13), Use::Borrows, |it| it.query_cache_size),
    part("query.max_memory", Size::growing(4, 4).up_to(128), Use::Borrows, |it| it.query_memory),
    part("transaction.max_memory", Size::growing(8, 13), Use::Borrows, |it| it.transaction_memory),
    part("objects.buffer_size", Size::growing(16, 6).up_to(256), Use::Borrows, |it| it.objects.buffer_size as u64),
    part("disk.index_size", Size::growing(4, 7), Use::Borrows, |it| it.disk.index_size),
    part(TIER_SIZE, TIER_IN_MEMORY, Use::Borrows, |it| {
        it.disk.size() * u64::from(it.disk.cache_dir == CacheDir::Memory)
    }),
    part("resp.max_waiting_replies", Size::growing(16, 13).up_to(128), Use::Within, |_| 0),
];

/// Its `auto` follows the limit only if the tier is kept in memory.
const TIER_SIZE: &str = "disk.cache_size";
const TIER_IN_MEMORY: Size = Size::growing(4, 10);

/// The ceilings that follow `memory.limit` and have no setting of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffers {
    /// redb's cache of the store's pages.
    pub store_cache: usize,
    /// redb's cache of the log's pages, and as much again for the newest entries.
    pub log_cache: usize,
    /// Entries that have come from the leader and are not yet durable.
    pub unsynced_log: usize,
    /// Entries that a leader has yet to send to one member.
    pub unsent_log: usize,
    /// Writes that wait for the log.
    pub queued_writes: usize,
    /// The calls of one connection.
    pub connection: usize,
    /// Each of the tables that can forget: leases on loads, cursors, and the keys that one Redis client tracks.
    pub table: usize,
    /// The threads that read the store. Each can hold a value, and the page that it is in.
    pub reading_threads: usize,
    /// The replies from the store that one connection may have in the making, or waiting to be sent.
    pub read_turns: usize,
}

impl Buffers {
    pub(super) const BLANK: Self = Self {
        store_cache: 0,
        log_cache: 0,
        unsynced_log: 0,
        unsent_log: 0,
        queued_writes: 0,
        connection: 0,
        table: 0,
        reading_threads: 0,
        read_turns: 0,
    };

    fn within(limit: u64) -> Self {
        let bytes = |at_least_limit, percent, most| Size::growing(at_least_limit, percent).up_to(most).within(limit);
        let count = |bytes_for_each: u64, most| (limit / bytes_for_each).clamp(2, most) as usize;
        Self {
            store_cache: bytes(4, 3, 64) as usize,
            log_cache: bytes(2, 1, 8) as usize,
            unsynced_log: bytes(4, 4, 128) as usize,
            unsent_log: bytes(1, 1, 4) as usize,
            queued_writes: bytes(16, 13, 256) as usize,
            connection: bytes(2, 3, 32) as usize,
            table: bytes(2, 1, 32) as usize,
            reading_threads: count(64 * MIB, 32),
            read_turns: count(128 * MIB, 8),
        }
    }
}

pub(super) fn parse_limit(text: &str) -> Result<u64, String> {
    let bytes = match text {
        _ if text.eq_ignore_ascii_case(AUTO) => return Ok(default_limit(memory::available())),
        // One share is given to nodes of any size, and the smallest must not fall back on a larger one.
        _ if text.ends_with('%') => match parse_share(text, memory::available())? {
            0 => 0,
            bytes => bytes.max(LEAST_LIMIT),
        },
        _ => parse_size(text)?,
    };
    let too_small = || format!("it must be at least {}, and is {}", format_size(LEAST_LIMIT), roughly(bytes));
    Some(bytes).filter(|&bytes| bytes >= LEAST_LIMIT).ok_or_else(too_small)
}

fn default_limit(available: u64) -> u64 {
    LEAST_LIMIT.max(available / MIB * DEFAULT_PERCENT_OF_MEMORY / 100 * MIB)
}

pub(super) fn set_limit(settings: &mut Settings, limit: u64) {
    (settings.memory_limit, settings.buffers) = (limit, Buffers::within(limit));
    settings.disk.size_in_memory = TIER_IN_MEMORY.within(limit);
    // There is always room for one block.
    settings.disk.queue_bytes = Size::growing(5, 2).up_to(64).within(limit);
}

/// What the text of a setting stands for, if it is an `auto` that follows the limit.
pub(super) fn automatic(name: &str, text: &str, limit: u64) -> Option<u64> {
    let part = PARTS.iter().find(|part| part.name == name && name != TIER_SIZE);
    let bytes = part.map(|part| part.size.within(limit)).or((name == LIMIT).then_some(limit));
    bytes.filter(|_| text.eq_ignore_ascii_case(AUTO))
}

/// A warning, if the sizes cannot all be had within the limit. It names those that are set above their `auto`.
pub fn excess(settings: &Settings) -> Option<String> {
    let (limit, needed) = (settings.memory_limit, needed(settings));
    let mut automatic = settings.clone();
    super::catalog::follow_limit(&mut automatic, PARTS.iter().map(|part| part.name));
    let raised = PARTS.iter().filter(|part| (part.bytes)(settings) > (part.bytes)(&automatic));
    let raised: Vec<_> = raised.map(|part| format!("{} ({})", part.name, roughly((part.bytes)(settings)))).collect();
    (needed > limit && !raised.is_empty()).then(|| {
        format!(
            "with {}, the node can need {}, and {LIMIT} is {}. The database cache will give way, which may not be \
             enough: raise the limit, or set them lower or to auto",
            raised.join(" and "),
            roughly(needed),
            roughly(limit),
        )
    })
}

fn needed(settings: &Settings) -> u64 {
    let of = |usage| PARTS.iter().filter(|part| part.usage == usage).map(|part| (part.bytes)(settings)).sum::<u64>();
    let files = (settings.buffers.store_cache + 2 * settings.buffers.log_cache) as u64;
    UNCOUNTED.within(settings.memory_limit) + files + of(Use::Always) + of(Use::Lends).max(of(Use::Borrows))
}

fn roughly(bytes: u64) -> String {
    format_size(if bytes < MIB { bytes } else { bytes - bytes % MIB })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::{Buffers, LEAST_LIMIT, MIB, Settings, default_limit, excess, needed};
    use crate::settings::{Startup, check};

    fn startup(sets: &str) -> Startup {
        Startup::load(None, [], &sets.split(' ').map(str::to_owned).collect::<Vec<_>>()).unwrap().0
    }

    fn with(sets: &str) -> Settings {
        startup(sets).resolve(&BTreeMap::new())
    }

    #[test]
    fn the_automatic_sizes_fit_in_every_limit() {
        for limit in (LEAST_LIMIT..8 << 30).step_by(37 << 20).chain([1 << 40, 1 << 60]) {
            for place in ["cache", "memory"] {
                let settings = with(&format!("memory.limit={limit} disk.cache_dir={place}"));
                assert!(needed(&settings) <= limit, "{} of {limit}", needed(&settings));
                assert!(settings.db_cache_size >= limit / 10 * 3);
            }
        }
    }

    #[test]
    fn a_large_limit_leaves_every_buffer_at_its_full_size() {
        let (large, huge) = (with("memory.limit=6GiB"), with("memory.limit=1TiB"));
        let capped = |it: &Settings| {
            let sizes = [it.write_buffer, it.feed_history, it.query_memory, it.disk.queue_bytes];
            (it.buffers, sizes, it.objects.buffer_size, it.resp_waiting_replies)
        };
        assert_eq!(capped(&large), capped(&huge));
        assert!(matches!(large.buffers, Buffers { reading_threads: 32, read_turns: 8, .. }));
    }

    #[test]
    fn the_default_leaves_a_quarter_of_memory_and_is_never_too_small() {
        assert_eq!([8 << 30, 100 * MIB].map(default_limit), [6 << 30, LEAST_LIMIT]);
    }

    #[test]
    fn a_limit_that_is_too_small_is_refused() {
        let refusal = check("memory.limit", "100MiB").unwrap_err().to_string();
        assert_eq!(refusal, "memory.limit cannot be \"100MiB\": it must be at least 128MiB, and is 100MiB");
        assert_eq!(super::parse_limit("0.001%"), Ok(super::LEAST_LIMIT));
        assert!(check("memory.limit", "0%").is_err() && check("memory.limit", "128MiB").is_ok());
    }

    #[test]
    fn sizes_follow_the_clusters_limit_unless_they_are_set() {
        let startup = startup("memory.limit=4GiB feed.history=3MiB query_cache.size=AUTO");
        let cluster = [("memory.limit".to_owned(), "228MiB".to_owned())].into();
        let settings = startup.resolve(&cluster);
        let sizes = [settings.db_cache_size, settings.query_cache_size, settings.feed_history];
        assert_eq!(sizes, [75, 21, 3].map(|size| size * MIB));
        assert_eq!(settings.buffers.store_cache as u64, 7 * MIB);
        let shown = startup.describe(&cluster).into_iter().find(|it| it.name == "cache.db_cache_size").unwrap();
        assert_eq!((&*shown.value, shown.resolved_bytes, &*shown.source), ("auto", Some(75 * MIB), "default"));
    }

    #[test]
    fn sizes_that_do_not_fit_are_named() {
        let too_much = "memory.limit=128MiB cache.db_cache_size=100MiB store.write_buffer=8MiB feed.history=1MiB";
        let warning = excess(&with(too_much)).unwrap();
        let start = "with cache.db_cache_size (100MiB) and store.write_buffer (16MiB), the node can need 189MiB, and";
        assert!(warning.starts_with(start), "{warning}");
        assert!(excess(&with("memory.limit=1GiB disk.cache_dir=memory disk.cache_size=1GiB")).is_some());
        assert_eq!(excess(&with("memory.limit=1GiB disk.cache_size=1GiB cache.db_cache_size=512MiB")), None);
    }
}
