//! The commands. Their replies, their errors and the order in which they find those are Redis's.

mod auth;
mod call;
mod client;
mod connection;
mod hashes;
mod keys;
mod listing;
mod server;
mod strings;
mod table;

use freshbound_protocol::message::{Seen, Step};

pub(super) use self::auth::{is_for_strangers, token_in};
pub(super) use self::call::Call;
use self::call::shown;
pub(super) use self::connection::{database_after, while_subscribed};
pub(super) use self::table::{Command, Run};
use super::reply::Reply;
use super::session::Session;

/// What it takes to answer a command about keys.
pub(super) enum Plan {
    Reply(Reply),
    Step(Step, Shape),
}

pub(super) type Shape = Box<dyn FnOnce(Seen) -> Reply>;

/// The error is a reply too.
type Planned = Result<Plan, Reply>;

/// A command about the connection or the node, given the words after its name.
pub(super) type Control = fn(&mut Session<'_>, &[&[u8]]) -> Result<Reply, Reply>;

/// The command of this name, if it takes these words.
pub(super) fn find(name: &[u8], words: &[&[u8]]) -> Result<&'static Command, Reply> {
    // Clients look for the first words, to do without a command that a server lacks.
    let unknown = || Reply::error(format_args!("unknown command '{}': it is not offered by Freshbound", shown(name)));
    let command = table::find(name).ok_or_else(unknown)?;
    command.check(words).map(|()| command)
}

/// Whether it is a subcommand of `CLIENT`, which leaves what `CLIENT CACHING` said to the next command.
pub(super) fn is_of_client(name: &[u8], words: &[&[u8]]) -> bool {
    name.eq_ignore_ascii_case(b"client") && (words.is_empty() || table::subcommand("client", words).is_some())
}

fn wrong_arity(name: &str) -> Reply {
    Reply::error(format_args!("wrong number of arguments for '{name}' command"))
}

fn unknown_subcommand(word: &[u8]) -> Reply {
    Reply::error(format_args!("unknown subcommand '{}': it is not offered by Freshbound", shown(word)))
}

fn ok_unless_misfit(seen: Seen) -> Reply {
    if let Seen::Misfit(misfit) = seen { misfit.into() } else { Reply::OK }
}
