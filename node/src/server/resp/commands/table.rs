//! Every command that is offered, in one table.

use std::collections::HashMap;
use std::sync::LazyLock;

use foldhash::fast::RandomState;

use super::call::Timing;
use super::{
    Call, Control, Planned, auth, client, connection, hashes, keys, listing, server, strings, unknown_subcommand,
    wrong_arity,
};
use crate::server::resp::reply::Reply;

const LONGEST_NAME: usize = 16;

pub(in crate::server::resp) struct Command {
    pub name: &'static str,
    pub run: Run,
    /// Its words, with its name. A negative number is the least of them.
    pub(super) arity: i64,
    pub(super) flag: Option<&'static str>,
    pub(super) keys: Keys,
}

/// The first word that is a key, the last, and the step between them.
type Keys = (i64, i64, i64);

const NONE: Keys = (0, 0, 0);
const ONE: Keys = (1, 1, 1);
const TWO: Keys = (1, 2, 1);
const ALL: Keys = (1, -1, 1);
const PAIRS: Keys = (1, -1, 2);

#[derive(Clone, Copy)]
pub(in crate::server::resp) enum Run {
    Data(fn(&Call<'_>) -> Planned),
    /// It waits for the commands before it.
    Control(Control),
    /// The same, and it is not queued in a transaction.
    Immediate(Control),
    Multi,
    Exec,
    Discard,
    Watch,
}

const fn read(name: &'static str, arity: i64, keys: Keys, plan: fn(&Call<'_>) -> Planned) -> Command {
    Command { name, run: Run::Data(plan), arity, flag: Some("readonly"), keys }
}

const fn write(name: &'static str, arity: i64, keys: Keys, plan: fn(&Call<'_>) -> Planned) -> Command {
    Command { flag: Some("write"), ..read(name, arity, keys, plan) }
}

const fn other(name: &'static str, arity: i64, run: Run) -> Command {
    Command { name, run, arity, flag: None, keys: NONE }
}

pub(super) static COMMANDS: &[Command] = &[
    read("get", 2, ONE, strings::get),
    read("mget", -2, ALL, strings::mget),
    read("strlen", 2, ONE, strings::strlen),
    read("getrange", 4, ONE, strings::getrange),
    read("substr", 4, ONE, strings::getrange),
    write("set", -3, ONE, strings::set),
    write("setnx", 3, ONE, strings::setnx),
    write("setex", 4, ONE, |call| strings::setex(call, Timing::SECONDS)),
    write("psetex", 4, ONE, |call| strings::setex(call, Timing::MILLIS)),
    write("getset", 3, ONE, strings::getset),
    write("getdel", 2, ONE, strings::getdel),
    write("getex", -2, ONE, strings::getex),
    write("mset", -3, PAIRS, strings::mset),
    write("msetnx", -3, PAIRS, strings::setnx),
    write("append", 3, ONE, strings::append),
    write("setrange", 4, ONE, strings::setrange),
    write("incr", 2, ONE, |call| strings::add(call, 1)),
    write("decr", 2, ONE, |call| strings::add(call, -1)),
    write("incrby", 3, ONE, |call| strings::add(call, call.integer(1)?)),
    write("decrby", 3, ONE, strings::decrby),
    write("incrbyfloat", 3, ONE, strings::incrbyfloat),
    read("hget", 3, ONE, |call| hashes::field(call, Reply::from)),
    read("hmget", -3, ONE, hashes::hmget),
    read("hexists", 3, ONE, hashes::hexists),
    read("hlen", 2, ONE, hashes::hlen),
    read("hstrlen", 3, ONE, hashes::hstrlen),
    read("hkeys", 2, ONE, hashes::hkeys),
    read("hvals", 2, ONE, hashes::hvals),
    read("hgetall", 2, ONE, hashes::hgetall),
    read("hscan", -3, ONE, listing::hscan),
    read("hrandfield", -2, ONE, listing::hrandfield),
    write("hset", -4, ONE, |call| hashes::hset(call, false)),
    write("hsetnx", 4, ONE, |call| hashes::hset(call, true)),
    write("hmset", -4, ONE, hashes::hmset),
    write("hdel", -3, ONE, hashes::hdel),
    write("hincrby", 4, ONE, hashes::hincrby),
    write("hincrbyfloat", 4, ONE, hashes::hincrbyfloat),
    read("exists", -2, ALL, keys::exists),
    read("touch", -2, ALL, keys::exists),
    read("type", 2, ONE, keys::kind),
    read("ttl", 2, ONE, |call| keys::ttl(call, Timing::SECONDS)),
    read("pttl", 2, ONE, |call| keys::ttl(call, Timing::MILLIS)),
    read("expiretime", 2, ONE, |call| keys::ttl(call, Timing::AT_SECONDS)),
    read("pexpiretime", 2, ONE, |call| keys::ttl(call, Timing::AT_MILLIS)),
    read("scan", -2, NONE, listing::scan),
    read("keys", 2, NONE, listing::keys),
    read("randomkey", 1, NONE, listing::randomkey),
    read("dbsize", 1, NONE, keys::dbsize),
    write("del", -2, ALL, keys::del),
    write("unlink", -2, ALL, keys::del),
    write("rename", 3, TWO, |call| keys::rename(call, true)),
    write("renamenx", 3, TWO, |call| keys::rename(call, false)),
    write("copy", -3, TWO, keys::copy),
    write("expire", -3, ONE, |call| keys::expire(call, Timing::SECONDS)),
    write("pexpire", -3, ONE, |call| keys::expire(call, Timing::MILLIS)),
    write("expireat", -3, ONE, |call| keys::expire(call, Timing::AT_SECONDS)),
    write("pexpireat", -3, ONE, |call| keys::expire(call, Timing::AT_MILLIS)),
    write("persist", 2, ONE, keys::persist),
    write("flushdb", -1, NONE, |call| keys::flush(call, false)),
    write("flushall", -1, NONE, |call| keys::flush(call, true)),
    other("multi", 1, Run::Multi),
    other("exec", 1, Run::Exec),
    other("discard", 1, Run::Discard),
    Command { keys: ALL, ..other("watch", -2, Run::Watch) },
    other("unwatch", 1, Run::Control(connection::unwatch)),
    other("ping", -1, Run::Data(connection::ping)),
    other("echo", 2, Run::Data(connection::echo)),
    other("hello", -1, Run::Control(connection::hello)),
    other("auth", -2, Run::Control(auth::auth)),
    other("select", 2, Run::Control(connection::select)),
    other("quit", -1, Run::Immediate(connection::quit)),
    other("reset", 1, Run::Immediate(connection::reset)),
    other("subscribe", -2, Run::Immediate(|session, channels| connection::subscribe(session, channels, true))),
    other("unsubscribe", -1, Run::Immediate(|session, channels| connection::subscribe(session, channels, false))),
    other("freshbound", -1, Run::Control(connection::freshbound)),
    other("client", -2, Run::Control(client::client)),
    other("command", -1, Run::Control(server::command)),
    other("config", -2, Run::Control(server::config)),
    other("info", -1, Run::Control(server::info)),
    other("time", 1, Run::Control(server::time)),
];

/// The command, its subcommand and the arity of the two. A misfit is found before it can be queued.
const SUBCOMMANDS: &[(&str, &str, i64)] = &[
    ("client", "caching", 3),
    ("client", "getname", 2),
    ("client", "getredir", 2),
    ("client", "id", 2),
    ("client", "info", 2),
    ("client", "list", -2),
    ("client", "setinfo", 4),
    ("client", "setname", 3),
    ("client", "tracking", -3),
    ("client", "trackinginfo", 2),
    ("command", "count", 2),
    ("command", "getkeys", -4),
    ("command", "info", -2),
    ("command", "list", 2),
    ("config", "get", -3),
];

static BY_NAME: LazyLock<HashMap<&[u8], &Command, RandomState>> =
    LazyLock::new(|| COMMANDS.iter().map(|command| (command.name.as_bytes(), command)).collect());

pub(super) fn find(name: &[u8]) -> Option<&'static Command> {
    let mut buffer = [0; LONGEST_NAME];
    let lowered = buffer.get_mut(..name.len())?;
    lowered.copy_from_slice(name);
    lowered.make_ascii_lowercase();
    BY_NAME.get(&*lowered).copied()
}

impl Command {
    /// Whether this many words may follow its name.
    pub(super) fn takes(&self, words: usize) -> bool {
        fits(self.arity, words)
    }

    /// Whether these words may follow its name.
    pub(super) fn check(&self, words: &[&[u8]]) -> Result<(), Reply> {
        if !self.takes(words.len()) {
            return Err(wrong_arity(self.name));
        }
        let (Run::Control(_), [word, ..]) = (self.run, words) else { return Ok(()) };
        match subcommand(self.name, words) {
            Some((name, arity)) if !fits(arity, words.len()) => Err(wrong_arity(&format!("{}|{name}", self.name))),
            None if SUBCOMMANDS.iter().any(|(command, ..)| *command == self.name) => Err(unknown_subcommand(word)),
            _ => Ok(()),
        }
    }
}

/// The name and arity of the subcommand that `words` start with.
pub(super) fn subcommand(command: &str, words: &[&[u8]]) -> Option<(&'static str, i64)> {
    let word = words.first()?;
    let found = SUBCOMMANDS.iter().find(|(of, name, _)| *of == command && word.eq_ignore_ascii_case(name.as_bytes()));
    found.map(|&(_, name, arity)| (name, arity))
}

fn fits(arity: i64, words_after_name: usize) -> bool {
    let all = words_after_name as i64 + 1;
    if arity < 0 { all >= -arity } else { all == arity }
}
