//! From the relations that a statement has locked to the tables that it depends on, or to why it cannot be tracked.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;
use serde::Deserialize;

use super::{Obstacle, functions};
use crate::postgres::Error;
use crate::postgres::wire::{Session, array_of};

const MOST_VERDICTS: usize = 1024;

/// A verdict on more tables than this is worked out each time.
const MOST_TABLES_KEPT: usize = 256;

/// Indexes, TOAST tables and composite types change only with their tables.
const RELATIONS: &str = "
    select c.oid::int8 as id, c.oid::regclass::text as name, relkind as kind, c.oid < 16384 as is_catalog,
        relpersistence = 'p' as is_logged,
        exists (
            select from pg_publication_rel join pg_publication p on p.oid = prpubid
            where prrelid = c.oid and pubname = $2
        ) as is_published,
        array(
            select attname from pg_index i join pg_attribute on attrelid = indrelid
            where indrelid = c.oid and indisprimary and relreplident = 'd' and attgenerated = ''
                and attnum = any (indkey[0:indnkeyatts - 1])
        ) as streamed_key,
        (select indnkeyatts from pg_index where indrelid = c.oid and indisprimary) as key_length,
        concat_ws(' ', case relkind when 'v' then pg_get_viewdef(c.oid) end, (
            select string_agg(pg_get_expr(polqual, polrelid), ' ') from pg_policy
            where polrelid = c.oid and relrowsecurity
        )) as definition
    from pg_class c where c.oid = any ($1::oid[]) and relkind not in ('i', 'I', 't', 'c') order by c.oid desc";

#[derive(Deserialize)]
struct Relation {
    id: u32,
    name: String,
    kind: char,
    is_catalog: bool,
    is_logged: bool,
    is_published: bool,
    streamed_key: Vec<String>,
    key_length: Option<usize>,
    /// Of a view, and of any row-level policies.
    definition: String,
}

/// A table whose changes are streamed.
pub struct Table {
    pub id: u32,
    /// The columns by which the stream names its rows, if those are its whole primary key.
    pub streamed_key: Option<Vec<String>>,
}

pub type Verdict = Result<Vec<Table>, Obstacle>;

/// What is to be judged.
#[derive(Hash)]
pub struct Case<'a> {
    /// `None` if the relations were only locked, and nothing was called.
    pub text: Option<&'a str>,
    pub locked: &'a [u32],
    pub publication: &'a str,
    /// Rises with each DDL that is streamed, so that no verdict outlasts one.
    pub clearings: u64,
}

/// The latest verdicts, by two hashes of their cases.
pub struct Verdicts {
    hashers: [RandomState; 2],
    known: Mutex<LruCache<[u64; 2], Arc<Verdict>>>,
}

impl Default for Verdicts {
    fn default() -> Self {
        Self { hashers: Default::default(), known: Mutex::new(LruCache::new(MOST_VERDICTS)) }
    }
}

impl Verdicts {
    /// The session must see all that has been streamed.
    pub async fn judge(&self, session: &mut Session, case: &Case<'_>) -> Result<Arc<Verdict>, Error> {
        let key = self.hashers.each_ref().map(|hasher| hasher.hash_one(case));
        if let Some(known) = self.known.lock().get(&key) {
            return Ok(known.clone());
        }
        let verdict = Arc::new(judge(session, case).await?);
        if case.locked.len() <= MOST_TABLES_KEPT {
            self.known.lock().insert(key, verdict.clone());
        }
        Ok(verdict)
    }
}

async fn judge(session: &mut Session, case: &Case<'_>) -> Result<Verdict, Error> {
    let relations: Vec<Relation> =
        session.ask(RELATIONS, &[&array_of(case.locked.iter().copied()), case.publication]).await?;
    if let Some(obstacle) = relations.iter().find_map(Relation::obstacle) {
        return Ok(Err(obstacle));
    }
    let texts: Vec<&str> = relations.iter().map(|relation| &*relation.definition).chain(case.text).collect();
    if case.text.is_some()
        && let Some(obstacle) = functions::find_obstacle(session, &texts).await?
    {
        return Ok(Err(obstacle));
    }
    let table = |Relation { id, streamed_key, key_length, .. }| Table {
        id,
        streamed_key: Some(streamed_key).filter(|key| Some(key.len()) == key_length),
    };
    Ok(Ok(relations.into_iter().filter(|relation| relation.kind == 'r').map(table).collect()))
}

impl Relation {
    fn obstacle(&self) -> Option<Obstacle> {
        let name = &self.name;
        Some(Obstacle::untrackable(match self.kind {
            _ if self.is_catalog => format!("{name} is a system catalog"),
            'S' => format!("{name} is a sequence"),
            'f' => format!("{name} is a foreign table"),
            _ if !self.is_logged => format!("{name} is unlogged or temporary"),
            'r' if self.is_published => return None,
            'r' => format!("{name} is not published: {}", how_to_publish(name)),
            // Views and parents hold no rows, and a materialized view changes only by DDL.
            'v' | 'p' | 'm' => return None,
            _ => format!("{name} is of a kind that is not streamed"),
        }))
    }
}

pub fn how_to_publish(table: &str) -> String {
    format!("give it a primary key, or run ALTER TABLE {table} REPLICA IDENTITY FULL")
}
