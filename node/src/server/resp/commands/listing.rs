//! Commands that list keys or fields, or draw them at random.

use bytes::Bytes;
use freshbound_protocol::limits::REQUEST_ITEMS;
use freshbound_protocol::message::{Collection, Look, Seen};

use super::call::{integer, keyword, shown};
use super::hashes::pairs;
use super::{Call, Planned};
use crate::server::resp::reply::Reply;

const DEFAULT_PAGE: u32 = 10;
const LARGEST_PAGE: u32 = 100_000;

/// Redis gives a hash of up to this many fields in one page, whatever count is asked for.
const SMALLEST_PAGE_OF_FIELDS: u32 = 128;

struct Options {
    most: u32,
    pattern: Option<Bytes>,
    kind: Option<String>,
}

impl Options {
    fn parse(words: &[&[u8]], takes_kind: bool) -> Result<Self, Reply> {
        let mut options = Self { most: DEFAULT_PAGE, pattern: None, kind: None };
        for option in words.chunks(2) {
            match (&*keyword(option[0]), option) {
                ("count", [_, count]) if let count @ 1.. = integer(count)? => {
                    options.most = count.min(LARGEST_PAGE.into()) as u32;
                }
                ("match", [_, pattern]) => options.pattern = Some(Bytes::copy_from_slice(pattern)),
                ("type", [_, kind]) if takes_kind => options.kind = Some(keyword(kind)),
                _ => return Err(Reply::syntax_error()),
            }
        }
        Ok(options)
    }
}

pub(super) fn keys(call: &Call<'_>) -> Planned {
    let (from, pattern) = (Bytes::new(), Some(call.bytes(0)));
    call.look(Look::List { of: Collection::Keys, from, most: u32::MAX, pattern, is_record: None }, Reply::from)
}

pub(super) fn scan(call: &Call<'_>) -> Planned {
    let (from, Options { most, pattern, kind }) = (resume(call, 0)?, Options::parse(&call.words[1..], true)?);
    let is_record = match kind.as_deref() {
        None => None,
        Some("string") => Some(false),
        Some("hash") => Some(true),
        Some(_) => return Ok(super::Plan::Reply(page(0, Vec::new()))),
    };
    paged(call, Look::List { of: Collection::Keys, from, most, pattern, is_record }, false)
}

pub(super) fn hscan(call: &Call<'_>) -> Planned {
    let (of, from) = (Collection::Fields(call.bytes(0)), resume(call, 1)?);
    match Options::parse(&call.words[2..], false) {
        Ok(Options { most, pattern, .. }) => paged(
            call,
            Look::List { of, from, most: most.max(SMALLEST_PAGE_OF_FIELDS), pattern, is_record: None },
            true,
        ),
        Err(error) => call.fail_if_exists(true, error, page(0, Vec::new())),
    }
}

/// The name that a cursor stands for.
fn resume(call: &Call<'_>, at: usize) -> Result<Bytes, Reply> {
    // As C's `strtoul` reads it.
    let cursor = match &*shown(call.words[at]) {
        "" => Some(0),
        text => text.parse().or_else(|_| text.parse().map(i64::cast_unsigned)).ok(),
    };
    let unknown =
        || Reply::error("invalid cursor: this node did not give it out, or has forgotten it. Start again at 0");
    call.cursors.name(call.database, cursor.ok_or_else(|| Reply::error("invalid cursor"))?).ok_or_else(unknown)
}

fn paged(call: &Call<'_>, look: Look, has_values: bool) -> Planned {
    let (cursors, database) = (call.cursors.clone(), call.database);
    call.look(look, move |seen| match seen {
        Seen::Items { items, next } => {
            let words =
                items.into_iter().flat_map(|item| [Some(item.name), has_values.then_some(item.value)]).flatten();
            page(next.map_or(0, |name| cursors.open(database, &name)), words.collect())
        }
        other => other.into(),
    })
}

fn page(cursor: u64, words: Vec<Bytes>) -> Reply {
    Reply::Array(vec![cursor.to_string().into(), Reply::array(words)])
}

pub(super) fn randomkey(call: &Call<'_>) -> Planned {
    draw_one(call, Collection::Keys)
}

pub(super) fn hrandfield(call: &Call<'_>) -> Planned {
    let of = Collection::Fields(call.bytes(0));
    if call.words.len() == 1 {
        return draw_one(call, of);
    }
    let count = call.integer(1)?;
    if count == i64::MIN {
        return Err(Reply::error(format_args!("value is out of range, value must between -{0} and {0}", i64::MAX)));
    }
    let has_values = match call.words[2..] {
        [] => false,
        [option] if keyword(option) == "withvalues" => true,
        _ => return Err(Reply::syntax_error()),
    };
    if has_values && count.abs() > i64::MAX / 2 {
        return Err(Reply::error("value is out of range"));
    }
    if let Err(refusal) = REQUEST_ITEMS.check((-count).try_into().unwrap_or(0)) {
        return call.fail_if_exists(true, refusal.into(), Reply::Array(Vec::new()));
    }
    let (may_repeat, count) = (count < 0, count.abs().try_into().unwrap_or(u32::MAX));
    call.look(Look::Sample { of, count, may_repeat, seed: fastrand::u64(..) }, move |seen| match seen {
        Seen::Items { items, .. } if has_values => Reply::Pairs(pairs(items)),
        other => other.into(),
    })
}

fn draw_one(call: &Call<'_>, of: Collection) -> Planned {
    call.look(Look::Sample { of, count: 1, may_repeat: false, seed: fastrand::u64(..) }, |seen| match seen {
        Seen::Items { mut items, .. } => items.pop().map(|item| item.name).into(),
        other => other.into(),
    })
}
