//! The ceilings on what a client may send or ask for. Each refusal names the limit that it met.

use std::time::Duration;

use crate::refusal::Refusal;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// A named ceiling.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub name: &'static str,
    pub most: u64,
}

impl Limit {
    pub fn check(self, actual: usize) -> Result<(), Refusal> {
        if actual as u64 <= self.most { Ok(()) } else { Err(self.refusal(actual)) }
    }

    pub fn refusal(self, actual: usize) -> Refusal {
        Refusal::OverLimit { limit: self.name.to_owned(), most: self.most, actual: actual as u64 }
    }
}

pub const KEY_BYTES: Limit = Limit { name: "bytes in a key", most: 16 * KIB };
pub const FIELD_NAME_BYTES: Limit = Limit { name: "bytes in a field name", most: 16 * KIB };
/// One more than a key, as the range that starts just after a key is that key and a zero byte.
pub const RANGE_BOUND_BYTES: Limit = Limit { name: "bytes in the bound of a range", most: 16 * KIB + 1 };
pub const VALUE_BYTES: Limit = Limit { name: "bytes in a value", most: 8 * MIB };
pub const REQUEST_BYTES: Limit = Limit { name: "bytes in a request", most: 32 * MIB };
pub const REQUEST_ITEMS: Limit = Limit { name: "keys and fields in a request", most: 1 << 18 };
pub const REPLY_BYTES: Limit = Limit { name: "bytes in a reply (read fewer keys, or a slice)", most: 32 * MIB };
pub const SPACE_NAME_BYTES: Limit = Limit { name: "bytes in the name of a space or an index", most: 128 };
pub const SPACES: Limit = Limit { name: "spaces in a cluster", most: 4096 };
pub const INDEXES: Limit = Limit { name: "indexes in a space", most: 16 };
pub const INDEXED_VALUE_BYTES: Limit = Limit { name: "bytes in an indexed value", most: KIB };
pub const QUERY_BYTES: Limit = Limit { name: "bytes in a query", most: MIB };
pub const QUERY_STEPS: Limit = Limit { name: "steps, terms and parameters in a query", most: 256 };
/// A key, and the names of its type and its value's.
pub const SLOT_BYTES: Limit = Limit { name: "bytes in the key and type names of a loaded value", most: 40 * KIB };
pub const TAGS: Limit = Limit { name: "tags on a value", most: 1024 };
pub const DEPENDENCY_GROUPS: Limit = Limit { name: "spaces and slices that a memoized value reads", most: 1024 };
pub const POSTGRES_SPACES: Limit = Limit { name: "PostgreSQL spaces in a cluster", most: 64 };
pub const SQL_PARAMETERS: Limit = Limit { name: "parameters of a statement", most: i16::MAX as u64 };
pub const URL_BYTES: Limit = Limit { name: "bytes in the URL of a database", most: 4 * KIB };
pub const SETTING_BYTES: Limit = Limit { name: "bytes in a setting", most: 256 };
pub const ADDRESS_BYTES: Limit = Limit { name: "bytes in an address", most: 300 };

/// What each key or field adds to the size of a request or reply, beside its own bytes.
pub const ITEM_OVERHEAD: usize = 8;

/// The calls that one connection may have in flight. Further ones wait.
pub const CALLS_IN_FLIGHT: usize = 1024;

pub const LONGEST_TIME_TO_LIVE: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
pub const LONGEST_SPACE_BOUND: Duration = Duration::from_secs(24 * 3600);
/// Of an intent or a clean-up wait.
pub const LONGEST_HOLD: Duration = Duration::from_secs(24 * 3600);
