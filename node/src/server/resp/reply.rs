//! Replies, and their bytes in each version of the protocol.

use std::fmt::Display;

use bytes::Bytes;
use freshbound_protocol::message::{Misfit, Refusal, Seen};

use super::outbox::Outbox;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Protocol {
    #[default]
    Two = 2,
    Three = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Reply {
    Status(&'static str),
    /// It starts with its prefix.
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    /// For people to read.
    Text(String),
    Nil,
    NilArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    /// Like a map, whose keys may repeat.
    Pairs(Vec<(Reply, Reply)>),
    Push(Vec<Reply>),
    /// Part of a transaction that may change the protocol, in the one that held at its turn.
    In(Protocol, Box<Reply>),
}

impl Reply {
    pub const OK: Reply = Reply::Status("OK");

    pub fn error(cause: impl Display) -> Self {
        Reply::Error(format!("ERR {cause}"))
    }

    pub fn syntax_error() -> Self {
        Reply::error("syntax error")
    }

    pub fn map<const N: usize>(pairs: [(&'static str, Reply); N]) -> Self {
        Reply::Map(pairs.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    pub fn array(items: impl IntoIterator<Item = impl Into<Reply>>) -> Self {
        Reply::Array(items.into_iter().map(Into::into).collect())
    }

    pub fn write(self, protocol: Protocol, out: &mut Outbox) {
        let is_three = protocol == Protocol::Three;
        let (mark, length, items): (_, _, Vec<Reply>) = match self {
            Reply::In(protocol, reply) => return reply.write(protocol, out),
            Reply::Status(status) => return out.status(status),
            // An error can quote a client's words, which must not end it.
            Reply::Error(error) => {
                return out.line('-', error.trim_end_matches(['\r', '\n']).replace(['\r', '\n'], " "));
            }
            Reply::Integer(number) => return out.line(':', number),
            Reply::Bulk(bytes) => return out.bulk('$', bytes),
            Reply::Text(text) if is_three => return out.bulk('=', format!("txt:{text}").into()),
            Reply::Text(text) => return out.bulk('$', text.into()),
            Reply::Nil | Reply::NilArray if is_three => return out.line('_', ""),
            Reply::Nil => return out.line('$', -1),
            Reply::NilArray => return out.line('*', -1),
            Reply::Set(items) if is_three => ('~', items.len(), items),
            Reply::Push(items) if is_three => ('>', items.len(), items),
            Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => ('*', items.len(), items),
            Reply::Pairs(pairs) if is_three => {
                ('*', pairs.len(), pairs.into_iter().map(|(first, second)| Reply::Array(vec![first, second])).collect())
            }
            Reply::Map(pairs) | Reply::Pairs(pairs) => {
                let (mark, length) = if is_three { ('%', pairs.len()) } else { ('*', 2 * pairs.len()) };
                (mark, length, pairs.into_iter().flat_map(<[Reply; 2]>::from).collect())
            }
        };
        out.line(mark, length);
        items.into_iter().for_each(|item| item.write(protocol, out));
    }
}

impl From<i64> for Reply {
    fn from(number: i64) -> Self {
        Reply::Integer(number)
    }
}

impl From<&'static str> for Reply {
    fn from(text: &'static str) -> Self {
        Reply::Bulk(text.into())
    }
}

impl From<String> for Reply {
    fn from(text: String) -> Self {
        Reply::Bulk(text.into())
    }
}

impl From<Bytes> for Reply {
    fn from(bytes: Bytes) -> Self {
        Reply::Bulk(bytes)
    }
}

impl From<Option<Bytes>> for Reply {
    fn from(value: Option<Bytes>) -> Self {
        value.map_or(Reply::Nil, Reply::Bulk)
    }
}

/// The shape that most commands give it.
impl From<Seen> for Reply {
    fn from(seen: Seen) -> Self {
        match seen {
            Seen::Number(number) => number.into(),
            Seen::Value(value) => value.into(),
            Seen::Values(values) => Reply::array(values),
            Seen::Keys(keys) => Reply::Integer(keys.iter().flatten().count() as i64),
            Seen::Items { items, .. } => Reply::array(items.into_iter().map(|item| item.name)),
            Seen::Misfit(misfit) => misfit.into(),
        }
    }
}

impl From<Misfit> for Reply {
    fn from(misfit: Misfit) -> Self {
        Reply::Error(String::from(match misfit {
            Misfit::WrongKind => "WRONGTYPE Operation against a key holding the wrong kind of value",
            Misfit::NotAnInteger => "ERR value is not an integer or out of range",
            Misfit::Overflow => "ERR increment or decrement would overflow",
            Misfit::NotAFloat => "ERR value is not a valid float",
            Misfit::NotFinite => "ERR increment would produce NaN or Infinity",
            Misfit::NoSuchKey => "ERR no such key",
        }))
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::SpaceFull { .. } => Reply::Error(format!("OOM {refusal}")),
            Refusal::NotPermitted { .. } => Reply::Error(format!("NOPERM {refusal}")),
            _ => Reply::error(refusal),
        }
    }
}
