//! Making a statement of a look-up by primary key, or of the name of a table.

use postgres_protocol::escape::escape_identifier;
use serde::Deserialize;

use crate::postgres::Error;
use crate::postgres::wire::Session;

/// A key is exact if equal values always have the same text, unlike 1.0 and 1.00, or names under a collation that
/// ignores case.
const TABLE: &str = "
    select c.oid::regclass::text as name, relkind as kind, relrowsecurity as has_policies, coalesce((
        select json_agg(json_build_object(
            'name', attname,
            'type_name', format_type(t.oid, null),
            'is_exact', coalesce(collisdeterministic, true) and (t.typtype = 'e' or t.oid = any (
                '{bool,int2,int4,int8,oid,text,varchar,bytea,uuid,date,timestamp,timestamptz}'::regtype[]
            ))
        ) order by place)
        from pg_index cross join unnest(indkey[0:indnkeyatts - 1]) with ordinality as key (number, place)
        join pg_attribute on attrelid = indrelid and attnum = number
        join pg_type declared on declared.oid = atttypid
        join pg_type t on t.oid = coalesce(nullif(declared.typbasetype, 0), declared.oid)
        left join pg_collation l on l.oid = attcollation
        where indrelid = c.oid and indisprimary
    ), '[]') as key
    from pg_class c where c.oid = $1::text::regclass";

#[derive(Deserialize)]
pub struct Described {
    /// With quotes where it needs them.
    name: String,
    kind: char,
    has_policies: bool,
    key: Vec<KeyColumn>,
}

#[derive(Deserialize)]
struct KeyColumn {
    name: String,
    type_name: String,
    is_exact: bool,
}

impl Described {
    /// `table` is written as in SQL, and is found on the reader's search path.
    pub async fn find(session: &mut Session, table: &str) -> Result<Self, Error> {
        session.ask_one(TABLE, &[table]).await
    }

    /// The statement that reads a row by this many values.
    pub fn row_statement(&self, values: usize) -> Result<String, Error> {
        let Self { name, key, .. } = self;
        if key.is_empty() {
            return Err(Error::invalid(format!("{name} has no primary key to look a row up by")));
        }
        if key.len() != values {
            let columns = key.iter().map(|column| &*column.name).collect::<Vec<_>>().join(", ");
            return Err(Error::invalid(format!("the primary key of {name} is ({columns}), and the key has {values}")));
        }
        let tests = key.iter().zip(1..).map(|(column, at)| format!("{} = ${at}", escape_identifier(&column.name)));
        Ok(format!("select * from {name} where {}", tests.collect::<Vec<_>>().join(" and ")))
    }

    /// A statement that gives the key as the stream would write it, if the look-up depends on that row alone. A policy
    /// could read other rows.
    pub fn key_statement(&self) -> Option<String> {
        let casts = self.key.iter().zip(1..).map(|(column, at)| format!("${at}::{}", column.type_name));
        let is_exact = !self.has_policies && self.key.iter().all(|column| column.is_exact);
        is_exact.then(|| format!("select {}", casts.collect::<Vec<_>>().join(", ")))
    }

    pub fn key_columns(&self) -> impl Iterator<Item = &str> {
        self.key.iter().map(|column| &*column.name)
    }

    /// A statement that locks the table and its partitions, and reads nothing.
    pub fn table_statement(&self) -> Result<String, Error> {
        let name = &self.name;
        match self.kind {
            // Only running it would show what its functions read.
            'v' => Err(Error::invalid(format!("{name} is a view: name the tables that it reads"))),
            // A query would pass over the partitions that a policy hides from the reader.
            'r' | 'p' => Ok(format!("lock table {name} in access share mode")),
            _ => Ok(format!("select from {name} limit 0")),
        }
    }
}
