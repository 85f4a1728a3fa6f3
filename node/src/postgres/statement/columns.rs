//! What a client needs to know of each column in order to read its text.

use std::collections::HashMap;

use freshbound_protocol::query::{Column, Form};
use serde::Deserialize;

use crate::postgres::Error;
use crate::postgres::wire::{Session, array_of};

/// The types below this are built in, and never change.
const FIRST_USER_OID: u32 = 16_384;

const TYPES: &str = "
    select t.oid::int8 as id, format_type(t.oid, null) as name, element.typdelim as delimiter,
        coalesce(nullif(element.typbasetype, 0), element.oid, t.oid)::int8 as scalar
    from pg_type t left join pg_type element on element.oid = t.typelem and t.typoutput = 'array_out'::regproc
    where t.oid = any ($1::oid[])";

#[derive(Deserialize)]
struct Type {
    id: u32,
    name: String,
    /// Only an array has one.
    delimiter: Option<char>,
    /// Itself, or the type of its elements.
    scalar: u32,
}

/// The built-in types that a connection has met.
#[derive(Default)]
pub struct Types(HashMap<u32, Type>);

impl Types {
    pub async fn describe(&mut self, session: &mut Session, columns: Vec<(String, u32)>) -> Result<Vec<Column>, Error> {
        self.0.retain(|&id, _| id < FIRST_USER_OID);
        let unknown: Vec<u32> = columns.iter().map(|&(_, id)| id).filter(|id| !self.0.contains_key(id)).collect();
        if !unknown.is_empty() {
            self.0.extend(session.ask::<Type>(TYPES, &[&array_of(unknown)]).await?.into_iter().map(|it| (it.id, it)));
        }
        let describe = |(name, id): (String, u32)| {
            let known = self.0.get(&id).ok_or_else(|| Error::Broken(format!("the type of {name} has been dropped")))?;
            let delimiter = known.delimiter.and_then(|delimiter| delimiter.try_into().ok());
            Ok(Column { name, type_name: known.name.clone(), form: form_of(known.scalar), delimiter })
        };
        columns.into_iter().map(describe).collect()
    }
}

/// The numbers are those of `pg_type`.
fn form_of(scalar: u32) -> Form {
    match scalar {
        16 => Form::Boolean,
        17 => Form::Bytes,
        20 | 21 | 23 | 26 => Form::Integer,
        114 | 3802 => Form::Json,
        700 | 701 => Form::Float,
        1114 | 1184 => Form::Timestamp,
        1700 => Form::Numeric,
        _ => Form::Text,
    }
}
