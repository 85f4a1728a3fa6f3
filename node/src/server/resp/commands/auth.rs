//! `AUTH`. The password is a token, and the user is `default` or that token's name.

use super::{Call, Command};
use crate::access::Denial;
use crate::server::resp::identity::Identity;
use crate::server::resp::job::not_done;
use crate::server::resp::reply::Reply;
use crate::server::resp::session::Session;

pub(in crate::server::resp) fn is_for_strangers(command: &Command) -> bool {
    matches!(command.name, "auth" | "hello" | "quit" | "reset")
}

/// Judging a token takes a proof, so the connection does it before the command is run.
pub(in crate::server::resp) fn token_in<'a>(call: &Call<'a>) -> Option<&'a [u8]> {
    match (call.name, call.words) {
        ("auth", [token] | [_, token]) => Some(token),
        ("hello", [_, option, _, token, ..] | [_, _, _, option, _, token, ..])
            if option.eq_ignore_ascii_case(b"auth") =>
        {
            Some(token)
        }
        _ => None,
    }
}

pub(super) fn auth(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let wrong = || Reply::Error("WRONGPASS invalid username-password pair or user is disabled.".to_owned());
    let user = match (words, session.server.node.doorkeeper.needs_token()) {
        ([_], true) => b"default",
        ([user, _], true) => *user,
        // As in a Redis that has no password.
        ([_], false) => {
            return Err(Reply::error(
                "AUTH <password> called without any password configured for the default user. Are you sure your \
                 configuration is correct?",
            ));
        }
        ([user, _], false) => return if *user == b"default" { Ok(Reply::OK) } else { Err(wrong()) },
        _ => return Err(Reply::syntax_error()),
    };
    let pass = match session.identity.verdict.take() {
        Some(Ok(pass)) if user == b"default" || pass.name().is_some_and(|name| name.as_bytes() == user) => pass,
        Some(Err(denial @ Denial::Unconfirmed)) => return Err(not_done(&denial.to_string())),
        Some(_) => return Err(wrong()),
        None => return Err(Reply::error("AUTH is offered once in a command, and not in a transaction")),
    };
    session.choices.tracking.iter_mut().for_each(|tracking| tracking.set_rights(&pass.rights));
    session.identity = Identity::of(pass);
    session.publish();
    Ok(Reply::OK)
}
