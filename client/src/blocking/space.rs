//! The calls about one space.

use std::time::Duration;

use serde::Serialize;

use super::forward::forward;
use super::runtime::wait;
use super::{Call, Iter};
use crate::{
    ByteRange, Counted, Error, Get, GetMany, IndexDefinition, IndexInfo, Mutation, Parameter, Query, QueryCacheChanges,
    QueryCacheReport, RunQuery, RunSql, Scan, Subject, Warming, Watch, Write, Written,
};

/// A named keyspace. A key holds a plain value or a record, which is an ordered map of fields.
#[derive(Clone, Debug)]
pub struct Space(pub(super) crate::Space);

impl Space {
    forward! { Space, std::convert::identity: fn name() -> &str; }

    forward! { Space, Call:
        fn get<K>(key: K) -> Call<Get<'_, K>> where { K: AsRef<[u8]> };
        fn get_many(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Call<GetMany>;
        fn scan(range: ByteRange) -> Call<Scan>;
        fn query(query: &Query) -> Call<RunQuery>;
        fn sql(statement: impl Into<String>) -> Call<RunSql>;
        fn row(table: impl Into<String>, key: impl Into<Parameter>) -> Call<RunSql>;
        fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Call<Write>;
        fn put_json<T>(key: impl AsRef<[u8]>, value: &T) -> Call<Write> where { T: Serialize + ?Sized };
        fn put_record(key: impl AsRef<[u8]>, fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>)
            -> Call<Write>;
        fn set_fields(key: impl AsRef<[u8]>, fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>)
            -> Call<Write>;
        fn delete_fields(key: impl AsRef<[u8]>, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Call<Write>;
        fn delete(key: impl AsRef<[u8]>) -> Call<Write>;
        fn increment(key: impl AsRef<[u8]>, by: i64) -> Call<Write<Counted>>;
        fn increment_field(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, by: i64) -> Call<Write<Counted>>;
        fn expire(key: impl AsRef<[u8]>, ttl: Duration) -> Call<Write>;
        fn persist(key: impl AsRef<[u8]>) -> Call<Write>;
        fn mutate(mutations: Vec<Mutation>) -> Call<Write>;
    }

    /// Reports each change to the keys in `range`, from the moment that this returns.
    pub fn watch(&self, range: ByteRange) -> Result<Iter<Watch>, Error> {
        wait(self.0.watch(range)).map(Iter)
    }

    forward! { Space, wait:
        fn clear() -> Result<Written, Error>;
        fn invalidate(subjects: Vec<Subject>) -> Result<Written, Error>;
        fn warm(keys: impl IntoIterator<Item = impl AsRef<[u8]>>, warming: Warming) -> Result<Vec<Option<u64>>, Error>;
        fn create_index(definition: IndexDefinition) -> Result<IndexInfo, Error>;
        fn ensure_index(definition: IndexDefinition) -> Result<IndexInfo, Error>;
        fn start_index(definition: IndexDefinition) -> Result<(), Error>;
        fn wait_for_index(name: &str) -> Result<IndexInfo, Error>;
        fn indexes() -> Result<Vec<IndexInfo>, Error>;
        fn drop_index(name: &str) -> Result<(), Error>;
        fn query_cache() -> Result<QueryCacheReport, Error>;
        fn clear_query_cache() -> Result<(), Error>;
        fn alter_query_cache(changes: QueryCacheChanges) -> Result<(), Error>;
    }
}
