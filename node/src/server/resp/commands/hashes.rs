//! Commands on hashes, which are records.

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::message::{Collection, Edit, Look, Misfit, Seen};

use super::{Call, Planned, ok_unless_misfit};
use crate::server::resp::reply::Reply;
use crate::store::check_float;

/// `shape` is given the one field's value.
pub(super) fn field(call: &Call<'_>, shape: fn(Option<Bytes>) -> Reply) -> Planned {
    call.look(Look::Fields { key: call.bytes(0), names: call.all(1) }, move |seen| match seen {
        Seen::Values(mut values) => shape(values.pop().flatten()),
        other => other.into(),
    })
}

pub(super) fn hexists(call: &Call<'_>) -> Planned {
    field(call, |value| Reply::Integer(value.is_some().into()))
}

pub(super) fn hstrlen(call: &Call<'_>) -> Planned {
    field(call, |value| Reply::Integer(value.unwrap_or_default().len() as i64))
}

pub(super) fn hmget(call: &Call<'_>) -> Planned {
    call.look(Look::Fields { key: call.bytes(0), names: call.all(1) }, Reply::from)
}

pub(super) fn hlen(call: &Call<'_>) -> Planned {
    call.look(Look::Count(Collection::Fields(call.bytes(0))), Reply::from)
}

pub(super) fn hkeys(call: &Call<'_>) -> Planned {
    call.look(Look::Record(call.bytes(0)), Reply::from)
}

pub(super) fn hvals(call: &Call<'_>) -> Planned {
    call.look(Look::Record(call.bytes(0)), |seen| match seen {
        Seen::Items { items, .. } => Reply::array(items.into_iter().map(|field| field.value)),
        other => other.into(),
    })
}

pub(super) fn hgetall(call: &Call<'_>) -> Planned {
    call.look(Look::Record(call.bytes(0)), |seen| match seen {
        Seen::Items { items, .. } => Reply::Map(pairs(items)),
        other => other.into(),
    })
}

pub(super) fn pairs(fields: Vec<Field>) -> Vec<(Reply, Reply)> {
    fields.into_iter().map(|Field { name, value }| (name.into(), value.into())).collect()
}

pub(super) fn hset(call: &Call<'_>, only_if_absent: bool) -> Planned {
    call.edit(Edit::SetFields { key: call.bytes(0), fields: call.pairs(1)?, only_if_absent }, Reply::from)
}

pub(super) fn hmset(call: &Call<'_>) -> Planned {
    call.edit(Edit::SetFields { key: call.bytes(0), fields: call.pairs(1)?, only_if_absent: false }, ok_unless_misfit)
}

pub(super) fn hdel(call: &Call<'_>) -> Planned {
    call.edit(Edit::DeleteFields { key: call.bytes(0), names: call.all(1) }, Reply::from)
}

pub(super) fn hincrby(call: &Call<'_>) -> Planned {
    call.edit(Edit::Add { key: call.bytes(0), field: Some(call.bytes(1)), by: call.integer(2)? }, |seen| match seen {
        Seen::Misfit(Misfit::NotAnInteger) => Reply::error("hash value is not an integer"),
        other => other.into(),
    })
}

pub(super) fn hincrbyfloat(call: &Call<'_>) -> Planned {
    check_float(call.words[2]).map_err(|misfit| match misfit {
        Misfit::NotFinite => Reply::error("value is NaN or Infinity"),
        other => other.into(),
    })?;
    call.edit(Edit::AddFloat { key: call.bytes(0), field: Some(call.bytes(1)), by: call.bytes(2) }, |seen| match seen {
        Seen::Misfit(Misfit::NotAFloat) => Reply::error("hash value is not a float"),
        other => other.into(),
    })
}
