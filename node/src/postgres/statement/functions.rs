//! Whether a statement calls anything whose result can change with no write.
//!
//! Locks name no functions. So each name that could be a call is looked up, in the statement and then in the views,
//! policies and functions that it reaches. Any function of that name counts, so a mistake only costs the cache.

use std::collections::{BTreeSet, HashSet};

use freshbound_protocol::message::NotCached;
use serde::Deserialize;

use super::Obstacle;
use super::words::{Token, may_mean_now, tokens};
use crate::postgres::Error;
use crate::postgres::wire::Session;

const DEEPEST_CALL: usize = 16;

const TIME_KEYWORDS: [&str; 5] = ["current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"];
const TIME_FUNCTIONS: [&str; 6] =
    ["age", "clock_timestamp", "now", "statement_timestamp", "timeofday", "transaction_timestamp"];

/// They change with a vacuum or a row lock, and neither is streamed.
const UNSTREAMED_COLUMNS: [&str; 2] = ["ctid", "xmax"];

/// Built-in functions that are not labelled immutable only because they follow a setting, or the definition of a type.
const STEADY_FUNCTIONS: &str = "array_to_json array_to_string concat concat_ws convert convert_from convert_to \
    current_database date date_add date_part date_subtract date_trunc enum_first enum_last enum_range extract format \
    generate_series length make_timestamptz money numeric overlaps pg_size_pretty pg_typeof phraseto_tsquery \
    plainto_tsquery quote_literal quote_nullable row_to_json time timestamp timestamptz timetz timezone to_char \
    to_date to_json to_jsonb to_number to_timestamp to_tsquery to_tsvector ts_headline websearch_to_tsquery xml";
const STEADY_PREFIXES: [&str; 2] = ["json_", "jsonb_"];

/// Beside those that are named, there are the user's functions behind operators, casts and aggregates.
const FUNCTIONS: &str = "
    with named as (
        select oid from pg_proc where proname in (select json_array_elements_text($1::json)::name)
        union all
        select p.oid from pg_proc p join pg_type t on t.oid = proargtypes[0] and t.typtype = 'c'
        where proname in (select json_array_elements_text($2::json)::name) and pronargs = 1 and p.oid >= 16384
    ), behind as (
        select oprcode::oid as oid from pg_operator where oid >= 16384 and strpos($3, oprname) > 0
        union all
        select castfunc from pg_cast c join pg_type t on t.oid = casttarget where c.oid >= 16384
            and (castcontext = 'i' or strpos($3, lower(typname)) > 0 or strpos($3, format_type(t.oid, null)) > 0)
        union all
        select unnest(array[aggtransfn, aggfinalfn]::oid[]) from pg_aggregate where aggfnoid in (table named)
    )
    select p.oid::int8 as id, proname as name, provolatile as label, p.oid < 16384 as is_built_in,
        case when lanname in ('sql', 'plpgsql') and p.oid >= 16384 then
            concat_ws(' ', pg_get_function_arguments(p.oid), coalesce(pg_get_function_sqlbody(p.oid), prosrc))
        end as body
    from (select oid, true as is_named from named union all select oid, false from behind where oid >= 16384) found
    join pg_proc p using (oid) join pg_language l on l.oid = prolang
    where prorettype <> 'trigger'::regtype and (is_named or lanname not in ('c', 'internal') or provolatile = 'v')";

#[derive(Deserialize)]
struct Function {
    id: u32,
    name: String,
    /// Immutable, stable or volatile.
    label: char,
    is_built_in: bool,
    /// If it is the user's, and is written in SQL or PL/pgSQL.
    body: Option<String>,
}

/// The names in some pieces of SQL that could be calls.
#[derive(Default)]
struct Names {
    before_brackets: BTreeSet<String>,
    /// A function of a row can be written like one of its columns.
    after_dots: BTreeSet<String>,
    /// For operators and types.
    lower_case_text: String,
}

/// `texts` are the statement, and the definitions of the views and policies that it used.
pub async fn find_obstacle(session: &mut Session, texts: &[&str]) -> Result<Option<Obstacle>, Error> {
    let (mut names, mut known) = (Names::default(), HashSet::new());
    if let Err(obstacle) = texts.iter().try_for_each(|text| names.add(text, None)) {
        return Ok(Some(obstacle));
    }
    for _ in 0..DEEPEST_CALL {
        let Names { before_brackets, after_dots, lower_case_text } = std::mem::take(&mut names);
        let [called, dotted] = [before_brackets, after_dots].map(|it| serde_json::Value::from_iter(it).to_string());
        let mut functions: Vec<Function> = session.ask(FUNCTIONS, &[&called, &dotted, &lower_case_text]).await?;
        functions.retain(|function| known.insert(function.id));
        if let Err(obstacle) = functions.iter().try_for_each(|function| function.judge(&mut names)) {
            return Ok(Some(obstacle));
        }
        if names.lower_case_text.is_empty() {
            return Ok(None);
        }
    }
    Ok(Some(Obstacle::untrackable(format!("its functions call each other more than {DEEPEST_CALL} deep"))))
}

impl Function {
    /// Adds what it calls to `names`.
    fn judge(&self, names: &mut Names) -> Result<(), Obstacle> {
        let Self { name, label, is_built_in, body, .. } = self;
        let is_steady = || {
            STEADY_FUNCTIONS.split(' ').any(|it| it == name) || STEADY_PREFIXES.iter().any(|it| name.starts_with(it))
        };
        let fault = match (label, body) {
            ('i', None) => return Ok(()),
            _ if *is_built_in && is_steady() => return Ok(()),
            _ if *is_built_in && TIME_FUNCTIONS.contains(&&**name) => return Err(reads_time(&format!("{name}()"))),
            ('v', _) => "is volatile",
            (_, Some(body)) => return names.add(body, Some(name)),
            _ if *is_built_in => "reads the state of the server or of the session",
            _ => "is not immutable, and is written in neither SQL nor PL/pgSQL",
        };
        Err(Obstacle::untrackable(format!("the function {name}() {fault}")))
    }
}

impl Names {
    /// `function` is the one whose body this is.
    fn add(&mut self, text: &str, function: Option<&str>) -> Result<(), Obstacle> {
        self.lower_case_text.extend([&text.to_lowercase(), " "]);
        let (mut before_last, mut last) = (Token::Sign(' '), Token::Sign(' '));
        for token in tokens(text) {
            let fault = match (&last, &token, function) {
                (_, Token::Word(word), _) if TIME_KEYWORDS.contains(&&**word) => return Err(reads_time(word)),
                (_, Token::Literal(text), _) if may_mean_now(text) => return Err(reads_time("a string such as 'now'")),
                (_, Token::Word(word), _) if UNSTREAMED_COLUMNS.contains(&&**word) => {
                    format!("the column {word} changes with no write")
                }
                (Token::Word(word), Token::Sign('&'), _) if word == "u" => "it has a Unicode escape".to_owned(),
                (_, Token::Word(word), Some(name)) if word == "execute" => {
                    format!("the function {name}() builds statements as it runs")
                }
                // The locks of a block that fails are let go, and with them the record of what it read.
                (Token::Word(first), Token::Word(second), Some(name)) if first == "exception" && second == "when" => {
                    format!("the function {name}() catches errors")
                }
                _ => {
                    match (&last, &token) {
                        (Token::Word(word), Token::Sign('(')) => self.before_brackets.insert(word.clone()),
                        // After a bracket, a function of any type can be.
                        (Token::Sign('.'), Token::Word(word)) if before_last == Token::Sign(')') => {
                            self.before_brackets.insert(word.clone())
                        }
                        (Token::Sign('.'), Token::Word(word)) => self.after_dots.insert(word.clone()),
                        _ => false,
                    };
                    before_last = std::mem::replace(&mut last, token);
                    continue;
                }
            };
            return Err(Obstacle::untrackable(fault));
        }
        Ok(())
    }
}

pub fn reads_time(through: &str) -> Obstacle {
    Obstacle { kind: NotCached::ReadsTime, cause: format!("it reads the time, through {through}") }
}
