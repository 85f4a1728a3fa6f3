//! Commands on keys of either kind.

use freshbound_protocol::message::{About, Collection, Edit, Life, Look, Seen};

use super::call::{Timing, database, keyword, shown};
use super::{Call, Planned, ok_unless_misfit};
use crate::server::resp::SPACES;
use crate::server::resp::reply::Reply;

pub(super) fn exists(call: &Call<'_>) -> Planned {
    call.look(Look::Keys(call.all(0)), Reply::from)
}

fn about(call: &Call<'_>, shape: impl FnOnce(Option<About>) -> Reply + 'static) -> Planned {
    call.look(Look::Keys(call.all(0)), |seen| match seen {
        Seen::Keys(mut keys) => shape(keys.pop().flatten()),
        other => other.into(),
    })
}

pub(super) fn kind(call: &Call<'_>) -> Planned {
    about(call, |about| Reply::Status(about.map_or("none", |about| if about.is_record { "hash" } else { "string" })))
}

pub(super) fn ttl(call: &Call<'_>, Timing { millis_in_unit, is_absolute }: Timing) -> Planned {
    about(call, move |about| match about {
        None => Reply::Integer(-2),
        Some(About { deadline: None, .. }) => Reply::Integer(-1),
        Some(About { deadline: Some(deadline), now, .. }) => {
            let millis = deadline.millis() - if is_absolute { 0 } else { now.millis() };
            Reply::Integer(millis / millis_in_unit + i64::from(2 * (millis % millis_in_unit) >= millis_in_unit))
        }
    })
}

pub(super) fn expire(call: &Call<'_>, timing: Timing) -> Planned {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for word in &call.words[2..] {
        *match &*keyword(word) {
            "nx" => &mut nx,
            "xx" => &mut xx,
            "gt" => &mut gt,
            "lt" => &mut lt,
            _ => return Err(Reply::error(format_args!("Unsupported option {}", shown(word)))),
        } = true;
    }
    if nx && (xx || gt || lt) {
        return Err(Reply::error("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Reply::error("GT and LT options at the same time are not compatible"));
    }
    let (key, life) = (call.bytes(0), call.life(call.integer(1)?, timing)?);
    let (only_if_expiring, only_if_later) = ((nx || xx).then_some(xx), (gt || lt).then_some(gt));
    call.edit(Edit::Expire { key, life, only_if_expiring, only_if_later }, Reply::from)
}

pub(super) fn persist(call: &Call<'_>) -> Planned {
    let (key, life) = (call.bytes(0), Life::Endless);
    call.edit(Edit::Expire { key, life, only_if_expiring: Some(true), only_if_later: None }, Reply::from)
}

pub(super) fn del(call: &Call<'_>) -> Planned {
    call.edit(Edit::Delete(call.all(0)), Reply::from)
}

pub(super) fn rename(call: &Call<'_>, replaces: bool) -> Planned {
    let shape: fn(Seen) -> Reply = if replaces { ok_unless_misfit } else { Reply::from };
    call.edit(Edit::Rename { source: call.bytes(0), key: call.bytes(1), replaces }, shape)
}

pub(super) fn copy(call: &Call<'_>) -> Planned {
    let (mut target, mut replaces, mut options) = (call.database, false, call.words[2..].iter());
    while let Some(option) = options.next() {
        match &*keyword(option) {
            "replace" => replaces = true,
            "db" => target = database(options.next().ok_or_else(Reply::syntax_error)?)?,
            _ => return Err(Reply::syntax_error()),
        }
    }
    let (source_space, source, key) = (SPACES[call.database].to_owned(), call.bytes(0), call.bytes(1));
    if target == call.database && source == key {
        return Err(Reply::error("source and destination objects are the same"));
    }
    Call { database: target, ..*call }.edit(Edit::Copy { source_space, source, key, replaces }, Reply::from)
}

pub(super) fn dbsize(call: &Call<'_>) -> Planned {
    call.look(Look::Count(Collection::Keys), Reply::from)
}

/// Clearing takes the same time at any size, so `SYNC` and `ASYNC` are one.
pub(super) fn flush(call: &Call<'_>, is_of_all: bool) -> Planned {
    if call.words.len() > 1 || call.words.iter().any(|word| !matches!(&*keyword(word), "sync" | "async")) {
        return Err(Reply::syntax_error());
    }
    let others = SPACES.iter().filter(|&&space| is_of_all && space != SPACES[call.database]);
    call.edit(Edit::Clear { others: others.map(|&space| space.to_owned()).collect() }, ok_unless_misfit)
}
