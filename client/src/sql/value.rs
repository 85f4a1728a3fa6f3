//! Reading PostgreSQL's text for a value.

use freshbound_protocol::query::{Column, Form};

/// PostgreSQL's own limit.
const MOST_DIMENSIONS: usize = 6;

/// One value of a row, with nothing rounded.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum SqlValue {
    /// Of any type.
    Null,
    /// A `boolean`.
    Boolean(bool),
    /// A `smallint`, an `integer` or a `bigint`.
    Integer(i64),
    /// A `real` or a `double precision`. It may be infinite, or not a number.
    Float(f64),
    /// A `numeric`, in decimal. It deserializes as that text, or as a number if the field is one.
    Numeric(String),
    /// Any type that has no other variant, as PostgreSQL writes it. A timestamp is as in RFC 3339, and is in UTC if
    /// it has a zone.
    Text(String),
    /// The text of a `json` or a `jsonb`. It deserializes as what it holds.
    Json(String),
    /// A `bytea`.
    Bytes(Vec<u8>),
    /// An array of several dimensions is an array of arrays. Its bounds are left out.
    Array(Vec<SqlValue>),
}

impl SqlValue {
    /// Text that does not have the column's form stays text.
    pub(super) fn new(column: &Column, text: Option<&[u8]>) -> Self {
        let Some(text) = text.map(String::from_utf8_lossy) else { return SqlValue::Null };
        let value = match column.delimiter {
            // Bounds that do not start at one come first, as in `[0:1]={a,b}`.
            Some(delimiter) => text.find('{').and_then(|at| array(&mut &text[at..], column.form, delimiter.into(), 1)),
            None => scalar(&text, column.form),
        };
        value.unwrap_or_else(|| SqlValue::Text(text.into_owned()))
    }
}

fn scalar(text: &str, form: Form) -> Option<SqlValue> {
    Some(match form {
        Form::Boolean => SqlValue::Boolean(text == "t"),
        Form::Integer => SqlValue::Integer(text.parse().ok()?),
        Form::Float => SqlValue::Float(text.parse().ok()?),
        Form::Numeric => SqlValue::Numeric(text.to_owned()),
        Form::Json => SqlValue::Json(text.to_owned()),
        Form::Bytes => {
            let pairs = text.strip_prefix(r"\x")?.as_bytes().chunks(2);
            let bytes = pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
            SqlValue::Bytes(bytes.collect::<Option<_>>()?)
        }
        Form::Timestamp if !text.ends_with("BC") => {
            SqlValue::Text(text.replacen(' ', "T", 1) + if text.ends_with("+00") { ":00" } else { "" })
        }
        _ => SqlValue::Text(text.to_owned()),
    })
}

/// Reads the array that `rest` starts with.
fn array(rest: &mut &str, form: Form, delimiter: char, dimension: usize) -> Option<SqlValue> {
    *rest = rest.strip_prefix('{').filter(|_| dimension <= MOST_DIMENSIONS)?;
    let mut elements = Vec::new();
    loop {
        *rest = rest.strip_prefix(delimiter).unwrap_or(rest);
        elements.push(match rest.chars().next()? {
            '}' => {
                *rest = &rest[1..];
                return Some(SqlValue::Array(elements));
            }
            '{' => array(rest, form, delimiter, dimension + 1)?,
            '"' => scalar(&unquote(rest)?, form)?,
            _ => {
                let bare;
                (bare, *rest) = rest.split_at(rest.find([delimiter, '}'])?);
                if bare == "NULL" { SqlValue::Null } else { scalar(bare, form)? }
            }
        });
    }
}

fn unquote(rest: &mut &str) -> Option<String> {
    let (mut chars, mut text) = (rest[1..].chars(), String::new());
    loop {
        match chars.next()? {
            '"' => break,
            '\\' => text.push(chars.next()?),
            other => text.push(other),
        }
    }
    *rest = chars.as_str();
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::SqlValue::{Array, Bytes, Integer, Null, Text};
    use super::{Column, Form, SqlValue};

    fn read(form: Form, text: &str) -> SqlValue {
        let column = Column { name: String::new(), type_name: String::new(), form, delimiter: Some(b',') };
        SqlValue::new(&column, Some(text.as_bytes()))
    }

    #[test]
    fn arrays_keep_their_shape_their_nulls_and_their_quotes() {
        let texts = ["NULL", "", r#"a,"}\"#, "é"].map(|text| Text(text.to_owned()));
        assert_eq!(read(Form::Text, r#"{NULL,"NULL","","a,\"}\\",é}"#), Array([&[Null], &texts[..]].concat()));
        let rows = vec![Array(vec![Integer(1), Null]), Array(vec![Integer(-3), Integer(4)])];
        assert_eq!(read(Form::Integer, "[0:1][1:2]={{1,NULL},{-3,4}}"), Array(rows));
        assert_eq!(read(Form::Bytes, r#"{"\\x00ff"}"#), Array(vec![Bytes(vec![0, 255])]));
        assert_eq!(read(Form::Integer, "{}"), Array(Vec::new()));
    }

    #[test]
    fn what_is_no_array_stays_text() {
        for text in ["", "{", "{1", "{\"1", "{x}", "{{{{{{{1}}}}}}}"] {
            assert_eq!(read(Form::Integer, text), Text(text.to_owned()));
        }
    }
}
