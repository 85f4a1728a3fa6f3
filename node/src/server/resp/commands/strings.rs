//! Commands on strings, which are plain values.

use bytes::Bytes;
use freshbound_protocol::message::{Edit, Life, Look, Seen};

use super::call::{Timing, keyword};
use super::{Call, Planned, ok_unless_misfit};
use crate::server::resp::reply::Reply;

/// Redis has its own error past this. A value that is shorter can still be past our limit.
const LONGEST_IN_REDIS: u64 = 512 << 20;

/// Of `SET` and `GETEX`.
#[derive(Default)]
struct Options<'a> {
    only_if_exists: Option<bool>,
    sees_old: bool,
    life: Option<Given<'a>>,
}

enum Given<'a> {
    Plain(Life),
    Timed(Timing, &'a [u8]),
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not joined by one that rules it out.
    fn parse(mut words: &[&'a [u8]], is_set: bool) -> Result<Self, Reply> {
        let mut options = Self::default();
        while let [word, rest @ ..] = words {
            words = rest;
            let timing = match (&*keyword(word), is_set, &options.life) {
                (name @ ("nx" | "xx"), true, _) if options.only_if_exists.is_none_or(|it| it == (name == "xx")) => {
                    options.only_if_exists = Some(name == "xx");
                    continue;
                }
                ("get", true, _) => {
                    options.sees_old = true;
                    continue;
                }
                ("keepttl", true, None | Some(Given::Plain(_))) | ("persist", false, None | Some(Given::Plain(_))) => {
                    options.life = Some(Given::Plain(if is_set { Life::Unchanged } else { Life::Endless }));
                    continue;
                }
                ("ex", ..) => Timing::SECONDS,
                ("px", ..) => Timing::MILLIS,
                ("exat", ..) => Timing::AT_SECONDS,
                ("pxat", ..) => Timing::AT_MILLIS,
                _ => return Err(Reply::syntax_error()),
            };
            let is_allowed = options.life.is_none_or(|given| matches!(given, Given::Timed(it, _) if it == timing));
            let ([count, rest @ ..], true) = (words, is_allowed) else { return Err(Reply::syntax_error()) };
            (options.life, words) = (Some(Given::Timed(timing, count)), rest);
        }
        Ok(options)
    }

    fn life(&self, call: &Call<'_>) -> Result<Option<Life>, Reply> {
        match self.life {
            None => Ok(None),
            Some(Given::Plain(life)) => Ok(Some(life)),
            Some(Given::Timed(timing, count)) => call.positive_life(count, timing).map(Some),
        }
    }
}

pub(super) fn get(call: &Call<'_>) -> Planned {
    call.look(Look::Value(call.bytes(0)), Reply::from)
}

pub(super) fn mget(call: &Call<'_>) -> Planned {
    call.look(Look::Values(call.all(0)), Reply::from)
}

pub(super) fn strlen(call: &Call<'_>) -> Planned {
    call.look(Look::Value(call.bytes(0)), |seen| match seen {
        Seen::Value(value) => Reply::Integer(value.unwrap_or_default().len() as i64),
        other => other.into(),
    })
}

pub(super) fn getrange(call: &Call<'_>) -> Planned {
    let (first, last) = (call.integer(1)?, call.integer(2)?);
    call.look(Look::Value(call.bytes(0)), move |seen| match seen {
        Seen::Value(value) => between(&value.unwrap_or_default(), first, last).into(),
        other => other.into(),
    })
}

/// A negative place counts from the end, and one before the start stands for the first byte. It is a copy, as a
/// slice would keep the whole value alive while it counted for its own length among the waiting replies.
fn between(value: &[u8], first: i64, last: i64) -> Bytes {
    let length = value.len() as i64;
    let place = |given: i64| if given < 0 { (length + given).max(0) } else { given };
    let (start, end) = (place(first), place(last).min(length - 1));
    if start > end || (last < first && first < 0) {
        Bytes::new()
    } else {
        Bytes::copy_from_slice(&value[start as usize..=end as usize])
    }
}

pub(super) fn set(call: &Call<'_>) -> Planned {
    let options = Options::parse(&call.words[2..], true)?;
    let (life, Options { only_if_exists, sees_old, .. }) = (options.life(call)?.unwrap_or(Life::Endless), options);
    call.edit(Edit::Set { key: call.bytes(0), value: call.bytes(1), only_if_exists, life, sees_old }, |seen| match seen
    {
        Seen::Number(0) => Reply::Nil,
        Seen::Number(_) => Reply::OK,
        other => other.into(),
    })
}

pub(super) fn setnx(call: &Call<'_>) -> Planned {
    call.edit(Edit::SetAll { pairs: call.pairs(0)?, only_if_all_absent: true }, Reply::from)
}

pub(super) fn mset(call: &Call<'_>) -> Planned {
    call.edit(Edit::SetAll { pairs: call.pairs(0)?, only_if_all_absent: false }, ok_unless_misfit)
}

pub(super) fn setex(call: &Call<'_>, timing: Timing) -> Planned {
    let (key, life, value) = (call.bytes(0), call.positive_life(call.words[1], timing)?, call.bytes(2));
    call.edit(Edit::Set { key, value, only_if_exists: None, life, sees_old: false }, ok_unless_misfit)
}

pub(super) fn getset(call: &Call<'_>) -> Planned {
    let (key, value) = (call.bytes(0), call.bytes(1));
    call.edit(Edit::Set { key, value, only_if_exists: None, life: Life::Endless, sees_old: true }, Reply::from)
}

pub(super) fn getdel(call: &Call<'_>) -> Planned {
    call.edit(Edit::Renew { key: call.bytes(0), life: Life::Until(0) }, Reply::from)
}

pub(super) fn getex(call: &Call<'_>) -> Planned {
    match Options::parse(&call.words[1..], false)?.life(call) {
        Ok(None) => get(call),
        Ok(Some(life)) => call.edit(Edit::Renew { key: call.bytes(0), life }, Reply::from),
        Err(error) => call.fail_if_exists(false, error, Reply::Nil),
    }
}

pub(super) fn append(call: &Call<'_>) -> Planned {
    call.edit(Edit::Splice { key: call.bytes(0), offset: None, bytes: call.bytes(1) }, Reply::from)
}

pub(super) fn setrange(call: &Call<'_>) -> Planned {
    let offset = u64::try_from(call.integer(1)?).map_err(|_| Reply::error("offset is out of range"))?;
    let bytes = call.bytes(2);
    if !bytes.is_empty() && offset + bytes.len() as u64 > LONGEST_IN_REDIS {
        let error = Reply::error("string exceeds maximum allowed size (proto-max-bulk-len)");
        return call.fail_if_exists(false, error.clone(), error);
    }
    call.edit(Edit::Splice { key: call.bytes(0), offset: Some(offset), bytes }, Reply::from)
}

pub(super) fn add(call: &Call<'_>, by: i64) -> Planned {
    call.edit(Edit::Add { key: call.bytes(0), field: None, by }, Reply::from)
}

pub(super) fn decrby(call: &Call<'_>) -> Planned {
    add(call, call.integer(1)?.checked_neg().ok_or_else(|| Reply::error("decrement would overflow"))?)
}

pub(super) fn incrbyfloat(call: &Call<'_>) -> Planned {
    call.edit(Edit::AddFloat { key: call.bytes(0), field: None, by: call.bytes(1) }, Reply::from)
}
