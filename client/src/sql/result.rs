//! The result of a statement.

use std::time::Duration;

use freshbound_protocol::data::Tier;
use freshbound_protocol::message::NotCached;
use freshbound_protocol::query::{Column, SqlRows};
use serde::de::DeserializeOwned;

use super::SqlValue;
use super::deserialize::Row;
use crate::error::Error;
use crate::query::QueryResult;

/// The rows that a statement gave, and how that is known. A clone shares them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SqlResult(pub(super) QueryResult);

impl SqlResult {
    /// In the order of each row's values.
    pub fn columns(&self) -> &[Column] {
        self.sql().map_or(&[], |sql| &sql.columns)
    }

    /// How many rows there are.
    pub fn count(&self) -> u64 {
        self.0.count()
    }

    /// Each row as a struct or a map, by the names of the columns, or as a tuple, by their order. A single column can
    /// also be read as a number, a string or a boolean. [`SqlValue`] says what each type of column gives.
    pub fn rows<T: DeserializeOwned>(&self) -> Result<Vec<T>, Error> {
        self.values().map(|values| self.deserialize(values)).collect()
    }

    /// The first row, if there is one.
    pub fn first<T: DeserializeOwned>(&self) -> Result<Option<T>, Error> {
        self.values().next().map(|values| self.deserialize(values)).transpose()
    }

    /// Each row, whatever its columns are.
    pub fn values(&self) -> impl Iterator<Item = Vec<SqlValue>> {
        let (columns, mut texts) = (self.columns(), self.sql().into_iter().flat_map(SqlRows::values));
        (0..self.count())
            .map(move |_| columns.iter().zip(&mut texts).map(|(it, text)| SqlValue::new(it, text)).collect())
    }

    /// Whether it came from a cache, and not from PostgreSQL.
    pub fn is_cached(&self) -> bool {
        self.0.is_cached()
    }

    /// Why it was not kept for next time, if it was not.
    pub fn not_cached(&self) -> Option<NotCached> {
        self.0.not_cached()
    }

    /// The same for people, with the table or the function that is in the way.
    pub fn why_not_cached(&self) -> Option<String> {
        let obstacle = self.sql().and_then(|sql| sql.obstacle.clone());
        obstacle.or_else(|| self.not_cached().map(|why| why.to_string()))
    }

    /// Where the result came from.
    pub fn tier(&self) -> Tier {
        self.0.tier()
    }

    /// The result reflects every commit that was acknowledged more than this long before the call started.
    pub fn age(&self) -> Duration {
        self.0.age()
    }

    fn sql(&self) -> Option<&SqlRows> {
        self.0.findings.sql.as_deref()
    }

    fn deserialize<T: DeserializeOwned>(&self, values: Vec<SqlValue>) -> Result<T, Error> {
        T::deserialize(Row { columns: self.columns(), values }).map_err(|error| Error::Encoding(error.to_string()))
    }
}
