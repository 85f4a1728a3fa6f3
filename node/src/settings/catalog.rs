//! Every setting, in one table. A new setting is a field of [`Settings`] and an entry here,
//! from which the manual gets its row.

use std::time::Duration;

use freshbound_protocol::limits::REQUEST_BYTES;
use freshbound_protocol::message::{AUDIT_SAMPLES, QueryCacheMode};

use super::budget::{self, AUTO, Buffers};
use super::disk::{self, CacheDir, DiskSettings};
use super::objects::{self, ObjectSettings};
use super::units::{format_size, parse_bound, parse_bytes, parse_duration, parse_share, parse_size, parse_switch};
use super::{SettingError, Settings, memory};

const LARGEST_COUNT: usize = 10_000_000;
const LONGEST_TIME_LIMIT: Duration = Duration::from_secs(24 * 3600);

/// Changing one of these for the cluster clears every query cache.
pub const QUERY_CACHE_SETTINGS: [&str; 3] = ["query_cache.mode", "query_cache.size", budget::LIMIT];

/// The one setting that is a list.
pub(super) const CACHE_DIR: &str = "disk.cache_dir";
const MACHINE_CREDENTIALS: &str = "objects.machine_credentials";

/// These say what a node may use of its machine, which is not for a client to decide with `config set`.
pub(super) const ONLY_AT_START: [&str; 2] = [CACHE_DIR, MACHINE_CREDENTIALS];

pub(super) struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    /// For `config get`, and for the table in the manual.
    pub meaning: &'static str,
    /// Parses a text into its field, which stays as it was if the text is refused.
    assign: fn(&mut Settings, &str) -> Result<(), String>,
}

pub(super) const CATALOG: &[Definition] = &[
    // It comes first, as the sizes that are `auto` follow it.
    Definition {
        name: budget::LIMIT,
        default: AUTO,
        meaning: "resident memory of the process, in bytes or as a share of memory, at least 128MiB; auto is 75%, and \
                  the sizes that are auto follow it",
        assign: |settings, text| budget::parse_limit(text).map(|bytes| budget::set_limit(settings, bytes)),
    },
    Definition {
        name: "cache.db_cache",
        default: "true",
        meaning: "whether a node keeps what it reads in memory, and shares loaded values",
        assign: |settings, text| parse_switch(text).map(|on| settings.db_cache = on),
    },
    Definition {
        name: "cache.db_cache_size",
        default: AUTO,
        meaning: "size of the database cache with keys and overhead, in bytes or as a share of memory; entries and \
                  loaded values are each sure of half",
        assign: |settings, text| size_or_share(text).map(|bytes| settings.db_cache_size = bytes),
    },
    Definition {
        name: "cache.db_cache_time",
        default: "0",
        meaning: "longest that a node holds an entry or shares a loaded value; 0 is until invalidated or evicted",
        assign: |settings, text| parse_duration(text).map(|time| settings.db_cache_time = time),
    },
    Definition {
        name: "cache.db_cache_clean_wait",
        default: "0",
        meaning: "how long after its invalidation a value is loaded but not kept, at most 24h, in a loader space that \
                  sets none",
        assign: |settings, text| parse_bound(text).map(|wait| settings.clean_wait = wait),
    },
    Definition {
        name: "cache.max_staleness",
        default: "1s",
        meaning: "bound of a space that sets none, at most 24h; 0 makes every read strong",
        assign: |settings, text| parse_bound(text).map(|bound| settings.max_staleness = bound),
    },
    Definition {
        name: "cache.tx_cache_size",
        default: "20000",
        meaning: "records that each transaction caches; half of it is the weight of its index cache",
        assign: |settings, text| count(0, text).map(|count| settings.tx_cache_size = count),
    },
    Definition {
        name: "query_cache.mode",
        default: "demand",
        meaning: "which queries are cached: off, on (unless they ask not to be) or demand (if they ask)",
        assign: |settings, text| query_cache_mode(text).map(|mode| settings.query_cache_mode = mode),
    },
    Definition {
        name: "query_cache.size",
        default: AUTO,
        meaning: "size of a node's query cache over all spaces, in bytes or as a share of memory; each space has \
                  limits too",
        assign: |settings, text| size_or_share(text).map(|bytes| settings.query_cache_size = bytes),
    },
    Definition {
        name: "query.max_time",
        default: "60s",
        meaning: "longest that a query or one batch of a stream may run, whatever its call allows",
        assign: |settings, text| time_limit(text).map(|time| settings.query_time = time),
    },
    Definition {
        name: "query.max_memory",
        default: AUTO,
        meaning: "memory that one query may hold to sort, sample or be distinct",
        assign: |settings, text| parse_size(text).map(|bytes| settings.query_memory = bytes),
    },
    Definition {
        name: "postgres.pool_size",
        default: "8",
        meaning: "statements that a member runs at once in the database of one PostgreSQL space",
        assign: |settings, text| count(1, text).map(|count| settings.postgres_pool_size = count),
    },
    Definition {
        name: "transaction.idle_timeout",
        default: "30s",
        meaning: "how long a transaction or a streamed result may go unused",
        assign: |settings, text| time_limit(text).map(|time| settings.idle_timeout = time),
    },
    Definition {
        name: "transaction.max_size",
        default: "32MiB",
        meaning: "what one transaction may write, pin and have to validate, at most 32MiB",
        assign: |settings, text| transaction_size(text).map(|bytes| settings.transaction_size = bytes),
    },
    Definition {
        name: "transaction.max_memory",
        default: AUTO,
        meaning: "memory of all of a node's transactions, in bytes or as a share of memory",
        assign: |settings, text| size_or_share(text).map(|bytes| settings.transaction_memory = bytes),
    },
    Definition {
        name: "transaction.max_open",
        default: "10000",
        meaning: "transactions that a node has open at once",
        assign: |settings, text| count(1, text).map(|count| settings.max_transactions = count),
    },
    Definition {
        name: CACHE_DIR,
        default: "cache",
        meaning: "directories of the disk tier, or memory; a relative path is inside the data directory",
        assign: |settings, text| CacheDir::parse(text).map(|place| settings.disk.cache_dir = place),
    },
    Definition {
        name: "disk.cache_size",
        default: AUTO,
        meaning: "size of the disk tier over all its directories; 0 turns it off, and auto is 10GiB, or follows \
                  memory.limit if the tier is in memory",
        assign: |settings, text| disk::parse_cache_size(text).map(|bytes| settings.disk.cache_size = bytes),
    },
    Definition {
        name: "disk.free_space_ratio",
        default: "0.1",
        meaning: "share of each disk that the disk tier leaves free, from 0 to 1",
        assign: |settings, text| disk::parse_ratio(text).map(|ratio| settings.disk.free_space_ratio = ratio),
    },
    Definition {
        name: "disk.partial_only",
        default: "false",
        meaning: "whether the disk tier keeps only small and random reads of objects, not blocks read in sequence",
        assign: |settings, text| parse_switch(text).map(|on| settings.disk.partial_only = on),
    },
    Definition {
        name: "disk.timeout",
        default: "3s",
        meaning: "how long one operation may take before its directory is taken out of the disk tier",
        assign: |settings, text| time_limit(text).map(|time| settings.disk.timeout = time),
    },
    Definition {
        name: "disk.index_size",
        default: AUTO,
        meaning: "memory of the disk tier's index, in bytes or as a share of memory, at least 64KiB; the tier evicts \
                  when that is full",
        assign: |settings, text| index_size(text).map(|bytes| settings.disk.index_size = bytes),
    },
    Definition {
        name: "edge.reachable",
        default: "true",
        meaning: "whether other nodes can call an edge, so that it may be a home of loaded values and stage blocks",
        assign: |settings, text| parse_switch(text).map(|on| settings.is_reachable = on),
    },
    Definition {
        name: "objects.buffer_size",
        default: AUTO,
        meaning: "memory for the blocks that a node fetches, keeps, sends and uploads, at least 16MiB",
        assign: |settings, text| objects::parse_buffer_size(text).map(|bytes| settings.objects.buffer_size = bytes),
    },
    Definition {
        name: "objects.readahead",
        default: "64MiB",
        meaning: "how far a node fetches ahead of a sequential reader; 0 turns it off",
        assign: |settings, text| parse_bytes(text).map(|bytes| settings.objects.readahead = bytes),
    },
    Definition {
        name: "objects.prefetch",
        default: "1",
        meaning: "whole blocks that a node fetches at once behind random reads; 0 turns it off",
        assign: |settings, text| count(0, text).map(|count| settings.objects.prefetch = count),
    },
    Definition {
        name: "objects.max_uploads",
        default: "20",
        meaning: "blocks that a node uploads at once",
        assign: |settings, text| count(1, text).map(|count| settings.objects.max_uploads = count),
    },
    Definition {
        name: "objects.writeback",
        default: "false",
        meaning: "whether a node acknowledges blocks that only its own disk has, and uploads them later; losing that \
                  disk loses them",
        assign: |settings, text| parse_switch(text).map(|on| settings.objects.writeback = on),
    },
    Definition {
        name: "objects.upload_delay",
        default: "0",
        meaning: "how long a staged block waits for its upload",
        assign: |settings, text| parse_duration(text).map(|time| settings.objects.upload_delay = time),
    },
    Definition {
        name: MACHINE_CREDENTIALS,
        default: "false",
        meaning: "whether a node without keys for S3 may ask the cloud's metadata service for some",
        assign: |settings, text| parse_switch(text).map(|on| settings.objects.machine_credentials = on),
    },
    Definition {
        name: "access.revocation_bound",
        default: "60s",
        meaning: "how long a node that cannot reach a quorum goes on honouring issued tokens, at least 1s",
        assign: |settings, text| revocation_bound(text).map(|time| settings.revocation_bound = time),
    },
    Definition {
        name: "audit.interval",
        default: "5m",
        meaning: "pause between a node's audits of its own caches; 0 turns them off",
        assign: |settings, text| parse_bound(text).map(|time| settings.audit_interval = time),
    },
    Definition {
        name: "audit.samples",
        default: "1000",
        meaning: "keys of each tier that one of those audits compares with the store, at most 10,000",
        assign: |settings, text| parse_samples(text).map(|count| settings.audit_samples = count),
    },
    Definition {
        name: "resp.timeout",
        default: "5s",
        meaning: "how long a Redis command may wait for a proof or for the log",
        assign: |settings, text| time_limit(text).map(|time| settings.resp_timeout = time),
    },
    Definition {
        name: "resp.max_waiting_replies",
        default: AUTO,
        meaning: "replies that a Redis client may leave unread before it is closed",
        assign: |settings, text| parse_bytes(text).map(|bytes| settings.resp_waiting_replies = bytes),
    },
    Definition {
        name: "store.write_buffer",
        default: AUTO,
        meaning: "writes held in memory before a checkpoint to the store file, at least 16KiB",
        assign: |settings, text| size_of_at_least(16 << 10, text).map(|bytes| settings.write_buffer = bytes),
    },
    Definition {
        name: "log.retain",
        default: "64MiB",
        meaning: "log kept behind the last checkpoint",
        assign: |settings, text| parse_size(text).map(|bytes| settings.log_retain = bytes),
    },
    Definition {
        name: "log.max_size",
        default: "1GiB",
        meaning: "how far the log may grow to spare a lagging member another snapshot",
        assign: |settings, text| parse_size(text).map(|bytes| settings.log_max_size = bytes),
    },
    Definition {
        name: "feed.history",
        default: AUTO,
        meaning: "invalidations kept for subscribers that resume, at least 4KiB",
        assign: |settings, text| size_of_at_least(4 << 10, text).map(|bytes| settings.feed_history = bytes),
    },
    Definition {
        name: "server.max_connections",
        default: "10000",
        meaning: "connections that a node serves at once",
        assign: |settings, text| count(1, text).map(|count| settings.max_connections = count),
    },
    Definition {
        name: "server.max_calls",
        default: "16384",
        meaning: "calls that a node works on at once; it refuses further ones as overloaded",
        assign: |settings, text| count(1, text).map(|count| settings.max_calls = count),
    },
    Definition {
        name: "server.max_call_memory",
        default: AUTO,
        meaning: "memory of requests and replies over all connections, in bytes or as a share of memory",
        assign: |settings, text| size_or_share(text).map(|bytes| settings.call_memory = bytes),
    },
];

/// What the catalog's defaults are written over.
const BLANK: Settings = Settings {
    memory_limit: 0,
    buffers: Buffers::BLANK,
    db_cache: false,
    db_cache_size: 0,
    db_cache_time: Duration::ZERO,
    max_staleness: Duration::ZERO,
    clean_wait: Duration::ZERO,
    tx_cache_size: 0,
    query_cache_mode: QueryCacheMode::Off,
    query_cache_size: 0,
    query_time: Duration::ZERO,
    query_memory: 0,
    postgres_pool_size: 0,
    idle_timeout: Duration::ZERO,
    transaction_size: 0,
    transaction_memory: 0,
    max_transactions: 0,
    disk: DiskSettings::BLANK,
    is_reachable: false,
    objects: ObjectSettings::BLANK,
    audit_interval: Duration::ZERO,
    audit_samples: 0,
    write_buffer: 0,
    log_retain: 0,
    log_max_size: 0,
    feed_history: 0,
    max_connections: 0,
    max_calls: 0,
    call_memory: 0,
    revocation_bound: Duration::ZERO,
    resp_timeout: Duration::ZERO,
    resp_waiting_replies: 0,
};

impl Definition {
    pub fn apply(&self, settings: &mut Settings, value: &str) -> Result<(), SettingError> {
        let automatic = budget::automatic(self.name, value.trim(), settings.memory_limit);
        let automatic = automatic.filter(|_| self.name != budget::LIMIT).map(format_size);
        (self.assign)(settings, automatic.as_deref().unwrap_or(value.trim())).map_err(|reason| SettingError::BadValue {
            name: self.name,
            value: value.to_owned(),
            reason,
        })
    }

    pub fn check(&self, value: &str) -> Result<(), SettingError> {
        self.apply(&mut BLANK.clone(), value)
    }

    /// The environment variable that carries this setting.
    pub fn variable(&self) -> String {
        format!("FRESHBOUND_{}", self.name.replace('.', "_").to_ascii_uppercase())
    }
}

/// Refuses a name that is no setting, naming the nearest one that is.
pub fn check_name(name: &str) -> Result<(), SettingError> {
    find(name).map(drop)
}

/// Refuses an unknown name, or a value that the setting cannot take for a whole cluster.
pub fn check(name: &str, value: &str) -> Result<(), SettingError> {
    if let Some(name) = ONLY_AT_START.into_iter().find(|&local| local == name) {
        return Err(SettingError::OnlyAtStart(name));
    }
    find(name)?.check(value)
}

/// What a setting is for, in a phrase.
pub fn meaning(name: &str) -> Option<&'static str> {
    find(name).ok().map(|definition| definition.meaning)
}

pub(super) fn defaults() -> Settings {
    let mut settings = BLANK;
    for definition in CATALOG {
        definition.apply(&mut settings, definition.default).expect("every default is valid");
    }
    settings
}

/// Sets each of these to `auto`.
pub(super) fn follow_limit<'a>(settings: &mut Settings, names: impl Iterator<Item = &'a str>) {
    for name in names {
        find(name).and_then(|definition| definition.apply(settings, AUTO)).expect("each is a size that can be auto");
    }
}

pub(super) fn find(name: &str) -> Result<&'static Definition, SettingError> {
    CATALOG
        .iter()
        .find(|definition| definition.name == name)
        .ok_or_else(|| SettingError::Unknown { name: name.to_owned(), nearest: nearest(name).name })
}

/// People also leave the section out or choose the wrong one, so the part after it is compared too.
pub(super) fn nearest(name: &str) -> &'static Definition {
    const LONGEST_COMPARED: usize = 64;
    fn leaf(name: &str) -> &str {
        name.rsplit('.').next().unwrap_or(name)
    }
    let name = name.chars().take(LONGEST_COMPARED).collect::<String>().to_lowercase();
    let distance = |known: &str| strsim::levenshtein(&name, known).min(strsim::levenshtein(leaf(&name), leaf(known)));
    CATALOG.iter().min_by_key(|definition| distance(definition.name)).expect("the catalog is not empty")
}

fn size_or_share(text: &str) -> Result<u64, String> {
    if text.ends_with('%') { parse_share(text, memory::available()) } else { parse_size(text) }
}

fn size_of_at_least(least: u64, text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)?;
    if bytes < least { Err(format!("it must be at least {}", format_size(least))) } else { Ok(bytes) }
}

fn index_size(text: &str) -> Result<u64, String> {
    let bytes = Some(size_or_share(text)?).filter(|bytes| *bytes >= 64 << 10);
    bytes.ok_or_else(|| "it must be at least 64KiB".to_owned())
}

fn count(least: usize, text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (least..=LARGEST_COUNT).contains(count));
    count.ok_or_else(|| format!("expected a whole number from {least} to {LARGEST_COUNT}"))
}

pub fn parse_samples(text: &str) -> Result<u32, String> {
    let count = text.parse().ok().filter(|&count| (1..=AUDIT_SAMPLES.most).contains(&u64::from(count)));
    count.ok_or_else(|| format!("expected a whole number from 1 to {}", AUDIT_SAMPLES.most))
}

fn time_limit(text: &str) -> Result<Duration, String> {
    let time = Some(parse_duration(text)?).filter(|time| !time.is_zero() && *time <= LONGEST_TIME_LIMIT);
    time.ok_or_else(|| "it must be more than zero, and at most 24h".to_owned())
}

/// Proofs are renewed several times a second, and a shorter bound would close connections between two of them.
fn revocation_bound(text: &str) -> Result<Duration, String> {
    let time = Some(time_limit(text)?).filter(|time| time.as_secs() > 0);
    time.ok_or_else(|| "it must be at least 1s".to_owned())
}

/// A commit is one request.
fn transaction_size(text: &str) -> Result<u64, String> {
    let bytes = Some(parse_size(text)?).filter(|bytes| *bytes <= REQUEST_BYTES.most);
    bytes.ok_or_else(|| format!("it must be at most {}", format_size(REQUEST_BYTES.most)))
}

fn query_cache_mode(text: &str) -> Result<QueryCacheMode, String> {
    let mode = QueryCacheMode::ALL.into_iter().find(|mode| mode.name().eq_ignore_ascii_case(text));
    mode.ok_or_else(|| "expected off, on or demand".to_owned())
}

#[cfg(test)]
mod tests {
    use super::{check, check_name, defaults, find, memory};

    #[test]
    fn a_share_is_of_the_machines_memory_whatever_the_limit() {
        let mut settings = defaults();
        find("cache.db_cache_size").unwrap().apply(&mut settings, "25%").unwrap();
        assert_eq!(settings.db_cache_size, memory::available() / 4);
    }

    #[test]
    fn an_unknown_name_gets_the_nearest_known_one() {
        for (typed, meant) in [
            ("cache.db_cache_sise", "cache.db_cache_size"),
            ("max_staleness", "cache.max_staleness"),
            ("store.retain", "log.retain"),
            ("Feed.History", "feed.history"),
        ] {
            let message = check_name(typed).unwrap_err().to_string();
            assert!(message.ends_with(meant), "{message}");
        }
    }

    #[test]
    fn a_value_out_of_range_is_refused_with_the_limit() {
        for (name, value, limit) in [
            ("cache.max_staleness", "25h", "24h"),
            ("cache.db_cache_size", "101%", "100%"),
            ("store.write_buffer", "15KiB", "16KiB"),
            ("feed.history", "0", "4KiB"),
            ("objects.machine_credentials", "true", "read when it starts"),
            ("disk.free_space_ratio", "10", "from 0 to 1"),
            ("disk.index_size", "0", "64KiB"),
            ("disk.cache_dir", "/mnt/a", "when it starts"),
            ("server.max_connections", "0", "from 1"),
        ] {
            let message = check(name, value).unwrap_err().to_string();
            assert!(message.contains(name) && message.contains(limit), "{message}");
        }
    }
}
