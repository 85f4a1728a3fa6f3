//! Commands that set a connection up.

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::resp;

use super::auth::auth;
use super::call::{database, keyword, shown};
use super::client::plain_word;
use super::server::REDIS_VERSION;
use super::{Call, Plan, Planned, table, wrong_arity};
use crate::server::resp::identity::Identity;
use crate::server::resp::reply::{Protocol, Reply};
use crate::server::resp::session::{CHANNEL, Choices, Session};
use crate::settings::units::parse_bound;

pub(super) fn ping(call: &Call<'_>) -> Planned {
    match call.words {
        [] => Ok(Plan::Reply(Reply::Status("PONG"))),
        [_] => echo(call),
        _ => Err(wrong_arity(call.name)),
    }
}

pub(super) fn echo(call: &Call<'_>) -> Planned {
    Ok(Plan::Reply(call.bytes(0).into()))
}

pub(super) fn hello(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let protocol = match words.first().map(|version| resp::integer(version)) {
        None => session.choices.protocol,
        Some(Some(2)) => Protocol::Two,
        Some(Some(3)) => Protocol::Three,
        Some(Some(_)) => return Err(Reply::Error("NOPROTO unsupported protocol version".to_owned())),
        Some(None) => return Err(Reply::error("Protocol version is not an integer or out of range")),
    };
    let mut options = words.get(1..).unwrap_or_default();
    while let [option, rest @ ..] = options {
        options = match (&*keyword(option), rest) {
            ("auth", [user, password, rest @ ..]) => auth(session, &[user, password]).map(|_| rest)?,
            ("setname", [name, rest @ ..]) => {
                session.client.profile.lock().name = plain_word(name, "Client names")?;
                rest
            }
            _ => return Err(Reply::error(format_args!("Syntax error in HELLO option '{}'", shown(option)))),
        };
    }
    if session.identity.is_stranger() {
        return Err(Reply::Error(
            "NOAUTH HELLO needs AUTH default TOKEN, or a connection that has sent AUTH".to_owned(),
        ));
    }
    session.choices.protocol = protocol;
    session.publish();
    Ok(Reply::map([
        ("server", "redis".into()),
        ("version", REDIS_VERSION.into()),
        ("proto", (protocol as i64).into()),
        ("id", session.client.id.into()),
        ("mode", "standalone".into()),
        ("role", "master".into()),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub(super) fn select(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    session.choices.database = database(words[0])?;
    session.publish();
    Ok(Reply::OK)
}

/// The database of the commands that are queued behind this one.
pub(in crate::server::resp) fn database_after(call: &Call<'_>) -> usize {
    if call.name == "select" { database(call.words[0]).unwrap_or(call.database) } else { call.database }
}

pub(super) fn unwatch(session: &mut Session<'_>, _: &[&[u8]]) -> Result<Reply, Reply> {
    session.choices.watches = Default::default();
    Ok(Reply::OK)
}

pub(super) fn quit(session: &mut Session<'_>, _: &[&[u8]]) -> Result<Reply, Reply> {
    session.is_quitting = true;
    Ok(Reply::OK)
}

pub(super) fn reset(session: &mut Session<'_>, _: &[&[u8]]) -> Result<Reply, Reply> {
    session.choices = Choices::default();
    // A stranger gets no more time by this.
    if !session.identity.is_stranger() {
        session.identity = Identity::new(&session.server.node.doorkeeper, None);
    }
    session.client.profile.lock().name.clear();
    session.publish();
    Ok(Reply::Status("RESET"))
}

/// Chooses the bound of the connection's reads, or says what it is.
pub(super) fn freshbound(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let describe = |bound: Duration| if bound.is_zero() { "strong".to_owned() } else { format!("{bound:?}") };
    session.choices.bound = match words {
        [] => return Ok(session.choices.bound.map_or_else(|| "default".to_owned(), describe).into()),
        [word] => match &*keyword(word) {
            "strong" => Some(Duration::ZERO),
            "default" => None,
            time => Some(parse_bound(time).map_err(|cause| {
                Reply::error(format_args!("FRESHBOUND takes STRONG, DEFAULT or a time such as 250ms: {cause}"))
            })?),
        },
        _ => return Err(wrong_arity("freshbound")),
    };
    Ok(Reply::OK)
}

pub(super) fn subscribe(session: &mut Session<'_>, channels: &[&[u8]], is_joining: bool) -> Result<Reply, Reply> {
    if session.choices.queue.is_some() {
        return Err(Reply::error("subscribing in a transaction is not offered by Freshbound"));
    }
    if !(channels.is_empty() || channels == [CHANNEL.as_bytes()]) {
        return Err(Reply::error(format_args!("channels are not offered by Freshbound, except {CHANNEL}")));
    }
    let was_subscribed = std::mem::replace(&mut session.choices.is_subscribed, is_joining);
    let channel = if was_subscribed || !channels.is_empty() { CHANNEL.into() } else { Reply::Nil };
    let kind = if is_joining { "subscribe" } else { "unsubscribe" };
    Ok(Reply::Push(vec![kind.into(), channel, Reply::Integer(is_joining.into())]))
}

/// In RESP2 a subscriber could not tell most replies from messages. This gives what it gets in their place.
pub(in crate::server::resp) fn while_subscribed(call: &Call<'_>) -> Option<Reply> {
    match call.name {
        "subscribe" | "unsubscribe" | "quit" | "reset" => None,
        "ping" if call.words.len() > 1 => None,
        "ping" => Some(Reply::array([Bytes::from("pong"), call.all(0).pop().unwrap_or_default()])),
        other => {
            let name = table::subcommand(other, call.words).map_or(other.to_owned(), |(it, _)| format!("{other}|{it}"));
            Some(Reply::error(format_args!(
                "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in \
                 this context"
            )))
        }
    }
}
