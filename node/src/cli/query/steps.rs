//! The flags that are a query's steps. Clap's derived parsers forget the order of flags, so these are read by hand.

use std::iter::Peekable;

use bytes::Bytes;
use clap::{Arg, ArgAction, ArgMatches, Command};
use freshbound_client::{Filter, Operand, Query, Term};
use freshbound_protocol::order::Kind;

use super::words::{Parameters, term};
use crate::cli::output::escape;
use crate::cli::range::bytes;

const OPERATORS: &str = "= != < <= > >= (or eq ne lt le gt ge, which need no quotes) and starts-with";
const MISPLACED_OR: &str = "--or goes between two conditions: --where, --where-number, --has or --lacks";

#[derive(Clone, Copy, PartialEq)]
enum Flag {
    Where(Kind),
    Has,
    Lacks,
    Or,
    Follow,
    Join,
    Distinct,
    DistinctBy(Kind),
    Sort(Kind),
    Descending,
    Skip,
    Limit,
    Sample,
}

/// Each flag with its name, the names of its values, and its help.
const FLAGS: [(Flag, &str, &[&str], &str); 16] = [
    (
        Flag::Where(Kind::Text),
        "where",
        &["TERM", "OP", "VALUE"],
        "Keep the rows whose term compares so as text; OP is = != < <= > >=, eq ne lt le gt ge, or starts-with",
    ),
    (
        Flag::Where(Kind::Number),
        "where-number",
        &["TERM", "OP", "VALUE"],
        "The same as a number; `now` and the likes of `now-1h` are seconds since 1970",
    ),
    (Flag::Has, "has", &["TERM"], "Keep the rows that have this term"),
    (Flag::Lacks, "lacks", &["TERM"], "Keep the rows that lack this term"),
    (Flag::Or, "or", &[], "Between two of the conditions above: keep the rows that meet either"),
    (Flag::Follow, "follow", &["PREFIX"], "Take one hop: the rest of each field name with such a prefix is a key"),
    (
        Flag::Join,
        "join",
        &["FIELD", "SPACE", "ALIAS"],
        "Keep the rows whose field is a key of that space, and add its fields as SPACE.NAME or ALIAS.NAME",
    ),
    (Flag::Distinct, "distinct", &[], "Keep the first row of each key"),
    (Flag::DistinctBy(Kind::Text), "distinct-by", &["TERM"], "Keep the first row of each value of a term"),
    (Flag::DistinctBy(Kind::Number), "distinct-by-number", &["TERM"], "The same as a number, so that 1.0 is 1"),
    (Flag::Sort(Kind::Text), "sort", &["TERM"], "Sort as text; a sort right after another breaks its ties"),
    (Flag::Sort(Kind::Number), "sort-number", &["TERM"], "The same as a number"),
    (Flag::Descending, "descending", &[], "Right after a sort: put the greatest first"),
    (Flag::Skip, "skip", &["N"], "Leave out the first N rows"),
    (Flag::Limit, "limit", &["N"], "Keep the first N rows"),
    (Flag::Sample, "sample", &["N"], "Keep N rows, drawn at random"),
];

/// One use of a flag.
struct Given {
    flag: Flag,
    name: &'static str,
    words: Vec<Bytes>,
}

pub(super) struct Steps(Vec<Given>);

impl Steps {
    pub fn apply(&self, mut query: Query, parameters: &Parameters) -> Result<Query, String> {
        let mut rest = self.0.iter().peekable();
        while let Some(given) = rest.next() {
            query = match (given.flag, &given.words[..]) {
                (Flag::Follow, prefixes) => query.follow_any(prefixes),
                (Flag::Join, [field, space]) => query.join(field, given.text(space)?),
                (Flag::Join, [field, space, alias]) => query.join_as(field, given.text(space)?, given.text(alias)?),
                (Flag::Distinct, _) => query.distinct(),
                (Flag::DistinctBy(kind), [word]) => query.distinct_by(term(word, kind)),
                (Flag::Sort(kind), [word]) if takes(&mut rest, Flag::Descending) => {
                    query.sort_descending(term(word, kind))
                }
                (Flag::Sort(kind), [word]) => query.sort(term(word, kind)),
                (Flag::Descending, _) => return Err("--descending goes right after --sort or --sort-number".to_owned()),
                (Flag::Skip, [rows]) => query.skip(given.rows(rows)?),
                (Flag::Limit, [rows]) => query.limit(given.rows(rows)?),
                (Flag::Sample, [rows]) => query.sample(given.rows(rows)?),
                _ => {
                    let mut filter = given.condition(parameters)?;
                    while takes(&mut rest, Flag::Or) {
                        filter = filter.or(rest.next().ok_or(MISPLACED_OR)?.condition(parameters)?);
                    }
                    query.filter(filter)
                }
            };
        }
        Ok(query)
    }
}

fn takes<'a>(rest: &mut Peekable<impl Iterator<Item = &'a Given>>, flag: Flag) -> bool {
    rest.next_if(|next| next.flag == flag).is_some()
}

impl Given {
    fn condition(&self, parameters: &Parameters) -> Result<Filter, String> {
        match (self.flag, &self.words[..]) {
            (Flag::Where(kind), [word, operator, value]) => comparison(operator, kind)
                .and_then(|compare| Ok(compare(term(word, kind), parameters.operand(value, kind)?)))
                .map_err(|cause| format!("--{}: {cause}", self.name)),
            (Flag::Has, [word]) => Ok(term(word, Kind::Text).is_present()),
            (Flag::Lacks, [word]) => Ok(term(word, Kind::Text).is_absent()),
            _ => Err(MISPLACED_OR.to_owned()),
        }
    }

    fn text<'a>(&self, word: &'a [u8]) -> Result<&'a str, String> {
        str::from_utf8(word).map_err(|_| format!("--{}: \"{}\" is not UTF-8", self.name, escape(word)))
    }

    fn rows(&self, word: &[u8]) -> Result<u64, String> {
        self.text(word)?
            .parse()
            .map_err(|_| format!("--{} takes a number of rows, not \"{}\"", self.name, escape(word)))
    }
}

fn comparison(operator: &[u8], kind: Kind) -> Result<fn(Term, Operand) -> Filter, String> {
    Ok(match operator {
        b"=" | b"==" | b"eq" => Term::equals,
        b"!=" | b"ne" => Term::differs_from,
        b"<" | b"lt" => Term::less_than,
        b"<=" | b"le" => Term::at_most,
        b">" | b"gt" => Term::greater_than,
        b">=" | b"ge" => Term::at_least,
        b"starts-with" if kind == Kind::Text => Term::starts_with,
        b"starts-with" => return Err("starts-with is only for text: use --where".to_owned()),
        _ => return Err(format!("\"{}\" is no operator; there are {OPERATORS}", escape(operator))),
    })
}

impl clap::Args for Steps {
    fn augment_args(command: Command) -> Command {
        command.args(FLAGS.map(|(flag, name, values, help)| {
            let arg = Arg::new(name).long(name).help(help).action(ArgAction::Append).value_parser(bytes());
            match flag {
                // Clap keeps the place of each value, not of each flag, so a bare flag is given an empty one.
                _ if values.is_empty() => arg.num_args(0).default_missing_value(""),
                // The form `--flag=-x` has room for one value only.
                Flag::Where(_) => arg.value_names(values).num_args(3).allow_hyphen_values(true),
                Flag::Follow => arg.value_names(values).num_args(1..).allow_negative_numbers(true),
                Flag::Join => arg.value_names(values).num_args(2..=3).allow_negative_numbers(true),
                _ => arg.value_names(values).allow_negative_numbers(true),
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Steps {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut placed = Vec::new();
        for (flag, name, ..) in FLAGS {
            let mut places = matches.indices_of(name).into_iter().flatten();
            for words in matches.get_occurrences::<Bytes>(name).into_iter().flatten() {
                let words: Vec<Bytes> = words.cloned().collect();
                placed.push((places.by_ref().take(words.len()).last(), Given { flag, name, words }));
            }
        }
        placed.sort_by_key(|(place, _)| *place);
        Ok(Self(placed.into_iter().map(|(_, given)| given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|steps| *self = steps)
    }
}
