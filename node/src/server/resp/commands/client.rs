//! `CLIENT` and its subcommands.

use bytes::Bytes;
use freshbound_protocol::limits::{KEY_BYTES, Limit};

use super::call::{integer, keyword, shown};
use super::unknown_subcommand;
use crate::server::resp::clients::Client;
use crate::server::resp::reply::Reply;
use crate::server::resp::session::Session;
use crate::server::resp::tracking::{Mode, Options, Tracking};

const NAME_BYTES: Limit = Limit { name: "bytes in the name of a client or its library", most: 1024 };

/// Each is compared with every key that changes.
const PREFIXES: Limit = Limit { name: "prefixes that a connection tracks", most: 256 };

pub(super) fn client(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let (subcommand, profile) = (keyword(words[0]), &session.client.profile);
    match (&*subcommand, &words[1..]) {
        ("id", []) => return Ok(session.client.id.into()),
        ("info", []) => return Ok(Reply::Text(session.client.describe())),
        ("list", []) => {
            let visible = session.server.clients.all().into_iter().filter(|it| is_visible(session, it));
            return Ok(Reply::Text(visible.map(|it| it.describe()).collect()));
        }
        ("list", _) => return Err(Reply::error("filters of CLIENT LIST are not offered by Freshbound")),
        ("getname", []) => {
            return Ok(Some(Bytes::from(profile.lock().name.clone())).filter(|it| !it.is_empty()).into());
        }
        ("getredir", []) => return Ok(redirect(session)),
        ("trackinginfo", []) => return Ok(tracking_info(session)),
        ("setname", [name]) => profile.lock().name = plain_word(name, "Client names")?,
        ("setinfo", [attribute, value]) => match &*keyword(attribute) {
            "lib-name" => profile.lock().library = plain_word(value, "lib-name")?,
            "lib-ver" => profile.lock().library_version = plain_word(value, "lib-ver")?,
            _ => return Err(Reply::error(format_args!("Unrecognized option '{}'", shown(attribute)))),
        },
        ("tracking", [switch, options @ ..]) => tracking(session, switch, options)?,
        ("caching", [answer]) => caching(session, answer)?,
        _ => return Err(unknown_subcommand(words[0])),
    }
    Ok(Reply::OK)
}

fn is_visible(session: &Session<'_>, other: &Client) -> bool {
    session.identity.may_see(other.profile.lock().user.as_deref())
}

/// A word that can stand in a line of `CLIENT LIST`.
pub(super) fn plain_word(word: &[u8], what: &str) -> Result<String, Reply> {
    NAME_BYTES.check(word.len())?;
    let text = str::from_utf8(word).ok().filter(|_| word.iter().all(u8::is_ascii_graphic));
    let misfit = || Reply::error(format_args!("{what} cannot contain spaces, newlines or special characters."));
    text.map(str::to_owned).ok_or_else(misfit)
}

fn tracking(session: &mut Session<'_>, switch: &[u8], words: &[&[u8]]) -> Result<(), Reply> {
    let (mut options, mut modes, mut words) = (Options::default(), [false; 3], words.iter());
    while let Some(word) = words.next() {
        match &*keyword(word) {
            "bcast" => modes[0] = true,
            "optin" => modes[1] = true,
            "optout" => modes[2] = true,
            "noloop" => options.skips_own_writes = true,
            "prefix" if let Some(prefix) = words.next() => {
                KEY_BYTES.check(prefix.len()).and(PREFIXES.check(options.prefixes.len() + 1))?;
                options.prefixes.push(Bytes::copy_from_slice(prefix));
            }
            "redirect" if let Some(id) = words.next() => {
                if options.redirect.is_some() {
                    return Err(Reply::error("A client can only redirect to a single other client"));
                }
                let client = session.server.clients.find(integer(id)?).filter(|it| is_visible(session, it));
                let client = client.ok_or_else(|| Reply::error("The client ID you want redirect to does not exist"))?;
                options.redirect = Some(client.id);
            }
            _ => return Err(Reply::syntax_error()),
        }
    }
    match &*keyword(switch) {
        "on" => turn_on(session, options, modes),
        "off" => {
            (session.choices.tracking, session.choices.is_excepted) = (None, false);
            Ok(())
        }
        _ => Err(Reply::syntax_error()),
    }
}

fn turn_on(session: &mut Session<'_>, mut options: Options, modes: [bool; 3]) -> Result<(), Reply> {
    let old = session.choices.tracking.as_ref().map(|tracking| &tracking.options);
    let no_switch = |what| {
        format!(
            "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a \
             different mode."
        )
    };
    options.mode = match (modes, old.map(|old| old.mode)) {
        ([false, ..], _) if !options.prefixes.is_empty() => {
            Err("PREFIX option requires BCAST mode to be enabled".to_owned())
        }
        ([broadcasts, ..], Some(old)) if broadcasts != (old == Mode::Broadcast) => Err(no_switch("BCAST mode on/off")),
        ([true, false, false], _) => Ok(Mode::Broadcast),
        ([true, ..], _) => Err("OPTIN and OPTOUT are not compatible with BCAST".to_owned()),
        ([_, true, true], _) => Err("You can't specify both OPTIN mode and OPTOUT mode".to_owned()),
        ([_, true, _], Some(Mode::OptOut)) | ([.., true], Some(Mode::OptIn)) => Err(no_switch("OPTIN/OPTOUT mode")),
        ([_, true, _], _) => Ok(Mode::OptIn),
        ([.., true], _) => Ok(Mode::OptOut),
        _ => Ok(Mode::Reads),
    }
    .map_err(Reply::error)?;

    let mut prefixes = old.map(|old| old.prefixes.clone()).unwrap_or_default();
    check_overlaps(&prefixes, &options.prefixes)?;
    if options.mode == Mode::Broadcast && options.prefixes.is_empty() {
        prefixes.push(Bytes::new());
    }
    prefixes.append(&mut options.prefixes);
    prefixes.sort();
    prefixes.dedup();
    PREFIXES.check(prefixes.len())?;
    let options = Options { prefixes, ..options };
    match &mut session.choices.tracking {
        Some(tracking) => tracking.options = options,
        off => *off = Some(Tracking::start(&session.server.node, session.writer, session.identity.rights(), options)),
    }
    Ok(())
}

fn check_overlaps(existing: &[Bytes], provided: &[Bytes]) -> Result<(), Reply> {
    for (at, new) in provided.iter().enumerate() {
        for (which, others) in [("an existing", existing), ("another provided", &provided[at + 1..])] {
            if let Some(other) = others.iter().find(|other| other.starts_with(new) || new.starts_with(other)) {
                let (new, other) = (shown(new), shown(other));
                return Err(Reply::error(format_args!(
                    "Prefix '{new}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not \
                     overlap."
                )));
            }
        }
    }
    Ok(())
}

fn caching(session: &mut Session<'_>, answer: &[u8]) -> Result<(), Reply> {
    let misfit = match (session.choices.tracking.as_ref().map(|tracking| tracking.options.mode), &*keyword(answer)) {
        (None, _) => {
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
        }
        (Some(Mode::OptIn), "yes") | (Some(Mode::OptOut), "no") => {
            session.choices.is_excepted = true;
            return Ok(());
        }
        (_, "yes") => "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
        (_, "no") => "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
        _ => "syntax error",
    };
    Err(Reply::error(misfit))
}

fn redirect(session: &Session<'_>) -> Reply {
    session.choices.tracking.as_ref().map_or(-1, |tracking| tracking.options.redirect.unwrap_or(0)).into()
}

fn tracking_info(session: &Session<'_>) -> Reply {
    let (options, is_excepted) = (session.choices.tracking.as_ref().map(|it| &it.options), session.choices.is_excepted);
    let flags = options.map_or(vec![("off", true)], |options| {
        vec![
            ("on", true),
            ("bcast", options.mode == Mode::Broadcast),
            ("optin", options.mode == Mode::OptIn),
            ("caching-yes", options.mode == Mode::OptIn && is_excepted),
            ("optout", options.mode == Mode::OptOut),
            ("caching-no", options.mode == Mode::OptOut && is_excepted),
            ("noloop", options.skips_own_writes),
            ("broken_redirect", options.redirect.is_some_and(|id| session.server.clients.find(id).is_none())),
        ]
    });
    Reply::map([
        ("flags", Reply::Set(flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag.into()).collect())),
        ("redirect", redirect(session)),
        ("prefixes", Reply::array(options.map(|options| options.prefixes.clone()).unwrap_or_default())),
    ])
}
