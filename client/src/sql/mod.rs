//! SQL in a PostgreSQL space. A statement is a query like any other, with rows that are read as serde types.

mod admin;
mod deserialize;
mod parameter;
mod result;
mod value;

use freshbound_protocol::query::{Query, Source, Sql};
use futures_util::future::BoxFuture;

pub use self::parameter::Parameter;
pub use self::result::SqlResult;
pub use self::value::SqlValue;
use crate::error::Error;
use crate::query::RunQuery;
use crate::read::read_options;
use crate::space::Space;

impl Space {
    /// Runs a read-only statement in a PostgreSQL space. If it is cached, a write to any table that it read ends it.
    ///
    /// ```no_run
    /// # async fn example(client: freshbound_client::Client) -> Result<(), freshbound_client::Error> {
    /// #[derive(serde::Deserialize)]
    /// struct Product {
    ///     name: String,
    ///     stock: Option<i32>,
    /// }
    ///
    /// let shop = client.space("shop");
    /// let statement = shop.sql("select name, stock from products where price < $1").bind(20);
    /// let cheap: Vec<Product> = statement.cache(true).await?.rows()?;
    /// let seventh: Option<Product> = shop.row("products", 7).await?.first()?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn sql(&self, statement: impl Into<String>) -> RunSql {
        RunSql::new(self, Sql::Statement { text: statement.into(), parameters: Vec::new() })
    }

    /// Looks a row up by its primary key. The result, found or not, is cached until that one row is written.
    ///
    /// `table` is written as in SQL. If the key has more columns, [`bind`](RunSql::bind) the others in their order.
    pub fn row(&self, table: impl Into<String>, key: impl Into<Parameter>) -> RunSql {
        RunSql::new(self, Sql::Row { table: table.into(), key: vec![key.into().0] }).cache(true)
    }
}

/// A statement or a look-up that has not been run. Await it for a [`SqlResult`].
///
/// The result reflects every commit that PostgreSQL acknowledged longer ago than the bound. While the change stream is
/// further behind than that, and for a strong read, PostgreSQL itself answers.
#[derive(Debug)]
#[must_use = "a statement does nothing until it is awaited"]
pub struct RunSql {
    run: RunQuery,
}

impl RunSql {
    fn new(space: &Space, sql: Sql) -> Self {
        Self { run: RunQuery::new(space.clone(), Query::new(Source::Sql(sql))) }
    }

    read_options!(run);

    /// Gives the next parameter, from `$1` on, its value. It is sent apart from the statement, and is never SQL.
    pub fn bind(mut self, value: impl Into<Parameter>) -> Self {
        if let Source::Sql(Sql::Statement { parameters, .. } | Sql::Row { key: parameters, .. }) =
            &mut self.run.query.source
        {
            parameters.push(value.into().0);
        }
        self
    }

    /// Whether to use the query cache. Without this a look-up does, and for a statement `query_cache.mode` decides.
    pub fn cache(self, cache: bool) -> Self {
        Self { run: self.run.cache(cache) }
    }
}

impl IntoFuture for RunSql {
    type Output = Result<SqlResult, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.run.run().await.map(SqlResult) })
    }
}
