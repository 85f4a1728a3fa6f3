//! Commands about the node. They need no proof, so they work when nothing else does.

use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::limits::{Limit, VALUE_BYTES};
use freshbound_protocol::message::{Right, Rights, WhenFull};
use freshbound_protocol::pattern;

use super::call::keyword;
use super::table::{self, COMMANDS, Command};
use super::unknown_subcommand;
use crate::consensus::wall_time;
use crate::server::node::Node;
use crate::server::resp::reply::Reply;
use crate::server::resp::session::Session;
use crate::server::resp::{SPACES, Server};
use crate::source::Source;

/// redis-py caches on its own side only for a server that says at least this.
pub(super) const REDIS_VERSION: &str = "7.4.0";

const DESCRIBED: Limit = Limit { name: "commands that are described at once", most: 1024 };

type Section = (&'static str, Vec<(String, String)>);

/// Log time, which deadlines are measured against.
pub(super) fn time(session: &mut Session<'_>, _: &[&[u8]]) -> Result<Reply, Reply> {
    let (freshness, now) = (session.server.node.holder.cache.freshness(), clock::now());
    let time = freshness.age_within(now, Duration::MAX).map_or_else(wall_time, |_| freshness.latest_log_time(now));
    Ok(Reply::array([time.0 / 1_000_000, time.0 % 1_000_000].map(|number| number.to_string())))
}

pub(super) fn info(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let is_wanted = |title: &str| {
        let names = [title, "all", "everything", "default"];
        words.is_empty() || words.iter().any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
    };
    let print = |(title, lines): Section| {
        lines.iter().fold(format!("# {title}\r\n"), |mut text, (name, value)| {
            write!(text, "{name}:{value}\r\n").expect("a string grows");
            text
        })
    };
    let sections: Vec<String> = sections(session.server, session.identity.rights())
        .into_iter()
        .filter(|(title, _)| is_wanted(title))
        .map(print)
        .collect();
    Ok(Reply::Text(sections.join("\r\n")))
}

fn sections(Server { node, clients, port, started, .. }: &Server, rights: &Rights) -> [Section; 9] {
    let lines =
        |lines: &[(&str, &dyn ToString)]| lines.iter().map(|(name, it)| (name.to_string(), it.to_string())).collect();
    let (cache, (open, ever), settings) = (node.reader.status(), clients.counts(), &node.holder.schema().settings);
    let proof_age = node.holder.cache.freshness().age_within(clock::now(), Duration::MAX);
    let keyspace = match &node.source {
        Source::Member(replica) => {
            let spaces = replica.store.view().catalog.spaces.clone();
            let keys = SPACES.iter().map(|name| spaces.get(*name).map_or(0, |space| space.keys)).enumerate();
            keys.filter(|&(number, keys)| keys > 0 && rights.allows(Right::Read, SPACES[number]))
                .map(|(number, keys)| (format!("db{number}"), format!("keys={keys}")))
                .collect()
        }
        Source::Edge(_) => Vec::new(),
    };
    [
        (
            "Server",
            lines(&[
                ("redis_version", &REDIS_VERSION),
                ("redis_mode", &"standalone"),
                ("arch_bits", &usize::BITS),
                ("process_id", &std::process::id()),
                ("tcp_port", port),
                ("uptime_in_seconds", &started.elapsed().as_secs()),
            ]),
        ),
        ("Clients", lines(&[("connected_clients", &open), ("maxclients", &settings.max_connections)])),
        ("Memory", lines(&[("used_memory", &cache.bytes), ("maxmemory", &0), ("maxmemory_policy", &eviction(node))])),
        ("Persistence", lines(&[("loading", &0), ("aof_enabled", &1)])),
        ("Stats", lines(&[("total_connections_received", &ever)])),
        ("Replication", lines(&[("role", &"master"), ("connected_slaves", &0)])),
        ("Cluster", lines(&[("cluster_enabled", &0)])),
        (
            "Freshbound",
            lines(&[
                ("freshbound_version", &env!("CARGO_PKG_VERSION")),
                ("position", &node.holder.cache.index()),
                ("proof_age_ms", &proof_age.map_or(-1, |age| age.as_millis() as i64)),
                ("db_cache_hits", &cache.hits),
                ("db_cache_misses", &cache.misses),
            ]),
        ),
        ("Keyspace", keyspace),
    ]
}

/// The nearest of Redis's policies to what database 0 does when it is full.
fn eviction(node: &Node) -> &'static str {
    let evicts = node.holder.schema().space(SPACES[0]).is_ok_and(|space| space.options.when_full == WhenFull::Evict);
    if evicts { "allkeys-lru" } else { "noeviction" }
}

/// `GET` is its only subcommand.
pub(super) fn config(session: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let node = &session.server.node;
    let parameters = [
        ("appendfsync", "always".to_owned()),
        ("appendonly", "yes".to_owned()),
        ("cluster-enabled", "no".to_owned()),
        ("databases", SPACES.len().to_string()),
        ("maxclients", node.holder.schema().settings.max_connections.to_string()),
        ("maxmemory", "0".to_owned()),
        ("maxmemory-policy", eviction(node).to_owned()),
        ("notify-keyspace-events", String::new()),
        ("port", session.server.port.to_string()),
        ("proto-max-bulk-len", VALUE_BYTES.most.to_string()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
    ];
    let wanted = parameters.into_iter().filter_map(|(name, value)| {
        let word = words[1..].iter().find(|word| pattern::matches(keyword(word).as_bytes(), name.as_bytes()))?;
        // A name comes back as the client spelt it.
        let spelt = if word.eq_ignore_ascii_case(name.as_bytes()) { word } else { name.as_bytes() };
        Some((Bytes::copy_from_slice(spelt).into(), value.into()))
    });
    Ok(Reply::Map(wanted.collect()))
}

pub(super) fn command(_: &mut Session<'_>, words: &[&[u8]]) -> Result<Reply, Reply> {
    let Some((subcommand, rest)) = words.split_first() else { return Ok(Reply::array(COMMANDS.iter().map(describe))) };
    match (&*keyword(subcommand), rest) {
        ("count", []) => Ok(Reply::Integer(COMMANDS.len() as i64)),
        ("list", []) => Ok(Reply::array(COMMANDS.iter().map(|command| command.name))),
        ("info", []) => Ok(Reply::array(COMMANDS.iter().map(describe))),
        ("info", names) => {
            DESCRIBED.check(names.len())?;
            Ok(Reply::array(names.iter().map(|name| table::find(name).map_or(Reply::Nil, describe))))
        }
        ("getkeys", [name, words @ ..]) => {
            let command = table::find(name).ok_or_else(|| Reply::error("Invalid command specified"))?;
            let (first, last, step) = command.keys;
            if first == 0 {
                return Err(Reply::error("The command has no key arguments"));
            }
            if !command.takes(words.len()) {
                return Err(Reply::error("Invalid number of arguments specified for command"));
            }
            let keys = words[..usize::try_from(last).unwrap_or(words.len())].iter().step_by(step as usize);
            Ok(Reply::array(keys.map(|key| Bytes::copy_from_slice(key))))
        }
        _ => Err(unknown_subcommand(subcommand)),
    }
}

/// Its categories, tips, key specifications and subcommands are left empty.
fn describe(&Command { name, arity, flag, keys: (first, last, step), .. }: &Command) -> Reply {
    let flags = Reply::Set(flag.into_iter().map(Reply::Status).collect());
    let known = [name.into(), arity.into(), flags, first.into(), last.into(), step.into()];
    Reply::array(known.into_iter().chain(std::iter::repeat_n(Reply::Set(Vec::new()), 4)))
}
