//! The `freshbound` command.
//!
//! Each command is a struct of arguments with a `run` method. Those that talk to a cluster use the client crate, as
//! any application would. Results go to standard output, as text or as JSON; notes, progress and errors go to
//! standard error. A `Failure` decides the exit code.

mod access;
mod backup;
mod bench;
mod completions;
mod config;
mod dev;
mod export;
mod failure;
mod import;
mod index;
mod inspect;
mod invalidate;
mod layers;
mod member;
mod object;
mod output;
mod postgres;
mod query;
mod query_cache;
mod range;
mod read;
mod recover;
mod serve;
mod signals;
mod space;
mod sql;
mod status;
mod target;
mod token;
mod warmup;
mod watch;
mod write;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::failure::Failure;
use self::output::Output;
use self::target::Target;

const EXIT_CODES: &str =
    "Exit codes: 0 done, 1 no such key, 2 bad input or refused, 3 unavailable or freshness not provable.";

/// A distributed cache whose hits are never staler than a bound that you choose
#[derive(Parser)]
#[command(name = "freshbound", version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
    /// Print one JSON document, or one a line for a stream
    #[arg(long, global = true, help_heading = target::HEADING)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Start a cluster on this machine, to try things out
    Dev(dev::Dev),
    /// Run one node
    Serve(serve::Serve),
    /// Read keys
    Get(read::Get),
    /// Write a value, or fields of a record
    Put(write::Put),
    /// Delete keys, or fields of a record
    Del(write::Delete),
    /// Add to a counter
    Incr(write::Increment),
    /// Change a key's time to live
    Expire(write::Expire),
    /// Drop values of a loader space from every cache
    Invalidate(invalidate::Invalidate),
    /// List keys in order, with what they hold
    Scan(read::Scan),
    /// Print changes to keys as they happen
    Watch(watch::Watch),
    /// Filter, traverse, join, sort and aggregate keys
    Query(Box<query::QueryCommand>),
    /// Run a SELECT, or look up a row, in a PostgreSQL space
    Sql(sql::Sql),
    /// Create, list and drop indexes on fields
    #[command(subcommand)]
    Index(index::IndexCommand),
    /// List and clear cached results, and set what is cached
    #[command(subcommand)]
    QueryCache(query_cache::QueryCacheCommand),
    /// Load a CSV, TSV or JSON Lines file, or the strings and hashes of a running Redis
    Import(import::Import),
    /// Write the keys of a space to a file that import reads back
    Export(export::Export),
    /// Upload, download, list and delete large objects
    #[command(subcommand)]
    Object(object::ObjectCommand),
    /// Fill the disk tier of a node with keys or objects, check it, or evict from it
    Warmup(warmup::Warmup),
    /// Create, list, change, clear and drop spaces
    #[command(subcommand)]
    Space(space::SpaceCommand),
    /// Read settings, and change them on every node
    #[command(subcommand)]
    Config(config::ConfigCommand),
    /// Show what each node says of itself, with or without a quorum
    Status,
    /// Show which nodes hold a key, in which tier and at what version, and its last invalidation
    Explain(inspect::Explain),
    /// Compare a sample of what each node has cached with the store
    Audit(inspect::Audit),
    /// List, add and remove members, and move leadership
    #[command(subcommand)]
    Member(member::MemberCommand),
    /// Save all of a running cluster, as of one moment, to a file
    Backup(backup::Backup),
    /// Load a backup into an empty cluster
    Restore(backup::Restore),
    /// Create, list and revoke access tokens
    #[command(subcommand)]
    Token(token::TokenCommand),
    /// Make a new cluster from one survivor, when a majority is lost for good
    Recover(recover::Recover),
    /// Measure a running cluster
    Bench(bench::Bench),
    /// Print a script that lets a shell complete commands and flags
    Completions(completions::Completions),
}

/// Runs a command line, whose first word is the program's name.
pub fn run(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let args: Vec<OsString> = args.into_iter().collect();
    let Arguments { command, target, json } = match parse(&args) {
        Ok(arguments) => arguments,
        Err(usage) => {
            match without_passwords(&usage.to_string(), &args) {
                Some(redacted) => output::note(redacted.trim_end()),
                None => drop(usage.print()),
            }
            return if usage.use_stderr() { ExitCode::from(failure::BAD_INPUT) } else { ExitCode::SUCCESS };
        }
    };
    let out = &mut Output::new(json);
    match command.run(&target, out).and_then(|()| out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(out),
    }
}

fn parse(args: &[OsString]) -> Result<Arguments, clap::Error> {
    let mut grammar = Arguments::command();
    let matches = grammar.try_get_matches_from_mut(args)?;
    // Every command takes it, and a node that passed over it would listen where it was not told to.
    if matches.subcommand_name() == Some("serve") && matches.value_source("addr") == Some(ValueSource::CommandLine) {
        let advice = "a node takes its own address in --listen, and others' in --peers or --join, not in --addr";
        return Err(grammar.error(ErrorKind::ArgumentConflict, advice));
    }
    Arguments::from_arg_matches(&matches).map_err(|error| error.format(&mut grammar))
}

/// clap quotes an argument that is out of place. `None` if none that `text` quotes can hold a password.
fn without_passwords(text: &str, args: &[OsString]) -> Option<String> {
    let may_hold_one = |arg: &&str| arg.contains("password=") || (arg.contains("://") && arg.contains('@'));
    // Of `--flag=VALUE`, it may quote only the value.
    let value =
        |arg| str::strip_prefix(arg, "--").and_then(|flag| flag.split_once('=')).map_or(arg, |(_, value)| value);
    let secrets = args.iter().filter_map(|arg| arg.to_str()).map(value).filter(may_hold_one);
    Some(secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "<URL>")))
        .filter(|redacted| redacted != text)
}

impl Command {
    fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        match self {
            Command::Dev(dev) => block_on(dev.run(target, out)),
            Command::Serve(serve) => serve.run(target),
            Command::Get(get) => block_on(get.run(target, out)),
            Command::Put(put) => block_on(put.run(target, out)),
            Command::Del(delete) => block_on(delete.run(target, out)),
            Command::Incr(increment) => block_on(increment.run(target, out)),
            Command::Expire(expire) => block_on(expire.run(target, out)),
            Command::Invalidate(invalidate) => block_on(invalidate.run(target, out)),
            Command::Scan(scan) => block_on(scan.run(target, out)),
            Command::Watch(watch) => block_on(watch.run(target, out)),
            Command::Query(query) => block_on(query.run(target, out)),
            Command::Sql(sql) => block_on(sql.run(target, out)),
            Command::Index(index) => block_on(index.run(target, out)),
            Command::QueryCache(cache) => block_on(cache.run(target, out)),
            Command::Import(import) => block_on(import.run(target, out)),
            Command::Export(export) => block_on(export.run(target, out)),
            Command::Object(object) => block_on(object.run(target, out)),
            Command::Warmup(warmup) => block_on(warmup.run(target, out)),
            Command::Space(space) => block_on(space.run(target, out)),
            Command::Config(config) => block_on(config.run(target, out)),
            Command::Status => block_on(status::run(target, out)),
            Command::Explain(explain) => block_on(explain.run(target, out)),
            Command::Audit(audit) => block_on(audit.run(target, out)),
            Command::Member(member) => block_on(member.run(target, out)),
            Command::Backup(backup) => block_on(backup.run(target, out)),
            Command::Restore(restore) => block_on(restore.run(target, out)),
            Command::Token(token) => block_on(token.run(target, out)),
            Command::Recover(recover) => recover.run(out),
            Command::Bench(bench) => block_on(bench.run(target, out)),
            Command::Completions(completions) => completions.run(Arguments::command(), out),
        }
    }
}

/// The command has this thread, and may block it on a file or a pipe. The connection has a thread of its own.
fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.map_err(|error| Failure::Unavailable(format!("cannot start a thread: {error}")))?;
    let result = runtime.block_on(command);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_grammar_is_consistent() {
        super::Arguments::command().debug_assert();
    }
}
