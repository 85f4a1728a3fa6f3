//! Rows and values as serde types.

use std::io::Cursor;

use freshbound_protocol::query::Column;
use serde::de::value::{MapAccessDeserializer, SeqDeserializer};
use serde::de::{DeserializeSeed, Error as _, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};
use serde_json::Error;

use super::SqlValue;

pub(super) struct Row<'a> {
    pub columns: &'a [Column],
    pub values: Vec<SqlValue>,
}

/// Keeps [`SqlValue`] itself free of serde_json's error type.
struct Value(SqlValue);

fn json(text: String) -> serde_json::Deserializer<serde_json::de::IoRead<Cursor<String>>> {
    serde_json::Deserializer::from_reader(Cursor::new(text))
}

impl<'de> IntoDeserializer<'de, Error> for Value {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// A `numeric` is read as the number that is asked for, if it is one.
macro_rules! numbers {
    ($($method:ident $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.0 {
                SqlValue::Numeric(text) => visitor.$visit(text.parse().map_err(Error::custom)?),
                SqlValue::Json(text) => json(text).$method(visitor),
                _ => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Value {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            SqlValue::Null => visitor.visit_unit(),
            SqlValue::Boolean(value) => visitor.visit_bool(value),
            SqlValue::Integer(value) => visitor.visit_i64(value),
            SqlValue::Float(value) => visitor.visit_f64(value),
            SqlValue::Numeric(text) | SqlValue::Text(text) => visitor.visit_string(text),
            SqlValue::Json(text) => json(text).deserialize_any(visitor),
            SqlValue::Bytes(bytes) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            SqlValue::Array(all) => SeqDeserializer::new(all.into_iter().map(Value)).deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            SqlValue::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_byte_buf(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if let SqlValue::Bytes(bytes) = self.0 { visitor.visit_byte_buf(bytes) } else { self.deserialize_any(visitor) }
    }

    /// This is how a `RawValue` gets the very text of a JSON column.
    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            SqlValue::Json(text) => json(text).deserialize_newtype_struct(name, visitor),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.0 {
            SqlValue::Text(text) => visitor.visit_enum(text.into_deserializer()),
            SqlValue::Json(text) => json(text).deserialize_enum(name, variants, visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    numbers! {
        deserialize_i8 visit_i8, deserialize_i16 visit_i16, deserialize_i32 visit_i32, deserialize_i64 visit_i64,
        deserialize_u8 visit_u8, deserialize_u16 visit_u16, deserialize_u32 visit_u32, deserialize_u64 visit_u64,
        deserialize_i128 visit_i128, deserialize_u128 visit_u128, deserialize_f32 visit_f32, deserialize_f64 visit_f64
    }

    forward_to_deserialize_any! {
        bool char str string unit unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

/// A row's values by the names of their columns. An error says which it is about.
struct Named<'a> {
    columns: std::slice::Iter<'a, Column>,
    values: std::vec::IntoIter<SqlValue>,
    current: &'a str,
}

impl<'de> MapAccess<'de> for Named<'_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        let Some(column) = self.columns.next() else { return Ok(None) };
        self.current = &column.name;
        seed.deserialize(self.current.into_deserializer()).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        let value = self.values.next().ok_or_else(|| Error::custom("a row has ended early"))?;
        seed.deserialize(Value(value)).map_err(|cause| Error::custom(format!("column {:?}: {cause}", self.current)))
    }
}

impl Row<'_> {
    fn only_value(self) -> Result<Value, Error> {
        let one = <[SqlValue; 1]>::try_from(self.values).map(|[value]| Value(value));
        one.map_err(|all| Error::custom(format!("a row of {} columns needs a struct or a tuple", all.len())))
    }
}

macro_rules! of_only_value {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.only_value()?.$method(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Row<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let named = Named { columns: self.columns.iter(), values: self.values.into_iter(), current: "" };
        MapAccessDeserializer::new(named).deserialize_any(visitor)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        Value(SqlValue::Array(self.values)).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.only_value()?.deserialize_enum(name, variants, visitor)
    }

    of_only_value! {
        deserialize_bool deserialize_char deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128 deserialize_f32 deserialize_f64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 deserialize_option
    }

    forward_to_deserialize_any! { unit unit_struct map struct identifier ignored_any }
}
