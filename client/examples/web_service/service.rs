//! A product catalogue: axum in front, SQLite behind, and a loading cache between them. This is the part to copy.
//!
//! Any number of instances can share the database. None knows of the others.

use std::error::Error;
use std::path::Path as FilePath;
use std::sync::{Arc, Mutex, PoisonError};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use freshbound_client::{Cache, Client};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

/// Says which tier answered: `origin` is SQLite.
pub const TIER_HEADER: &str = "x-cache-tier";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Product {
    pub name: String,
    pub cents: u32,
}

#[derive(Clone)]
struct Catalogue {
    database: Database,
    /// The value is an `Option`, so that a product that does not exist is cached too.
    products: Cache<i64, Option<Product>, rusqlite::Error>,
}

/// Instances that share `file` must name the same `space`.
pub async fn routes(client: &Client, space: &str, file: &FilePath) -> Result<Router, Box<dyn Error>> {
    let database = Database::open(file)?;
    let origin = database.clone();
    let products = client.cache(space).max_bytes(16 << 20).build(move |id| origin.clone().read(id)).await?;
    let catalogue = Catalogue { database, products };
    Ok(Router::new().route("/products/{id}", get(get_product).put(put_product)).with_state(catalogue))
}

/// It works without the cluster too: every read then goes to the database.
async fn get_product(State(catalogue): State<Catalogue>, Path(id): Path<i64>) -> Response {
    let entry = match catalogue.products.get_entry(&id).await {
        Ok(entry) => entry,
        Err(error) => return (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    };
    let tier = [(TIER_HEADER, entry.tier.to_string())];
    match &*entry.value {
        Some(product) => (tier, Json(product)).into_response(),
        None => (StatusCode::NOT_FOUND, tier).into_response(),
    }
}

/// A write followed by `invalidate` would leave the old value cached if this process died between the two, or if the
/// caller hung up and axum dropped this future. `update` tells the cluster first.
async fn put_product(
    State(Catalogue { database, products }): State<Catalogue>,
    Path(id): Path<i64>,
    Json(product): Json<Product>,
) -> Response {
    match products.update(&id, database.write(id, product)).await {
        Ok(Ok(())) => StatusCode::NO_CONTENT.into_response(),
        Ok(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        // The cluster could not be told, so the database was not written.
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()).into_response(),
    }
}

#[derive(Clone)]
struct Database(Arc<Mutex<Connection>>);

impl Database {
    fn open(file: &FilePath) -> rusqlite::Result<Self> {
        let connection = Connection::open(file)?;
        connection.execute_batch(
            "CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL)",
        )?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    async fn read(self, id: i64) -> rusqlite::Result<Option<Product>> {
        self.run(move |connection| {
            let product = |row: &rusqlite::Row| Ok(Product { name: row.get("name")?, cents: row.get("cents")? });
            connection.query_row("SELECT name, cents FROM products WHERE id = ?", [id], product).optional()
        })
        .await
    }

    async fn write(self, id: i64, Product { name, cents }: Product) -> rusqlite::Result<()> {
        self.run(move |connection| {
            connection.execute("REPLACE INTO products (id, name, cents) VALUES (?, ?, ?)", (id, name, cents)).map(drop)
        })
        .await
    }

    /// SQLite blocks, and must not hold up the runtime on which invalidations and proofs arrive.
    async fn run<T: Send + 'static>(self, work: impl FnOnce(&Connection) -> T + Send + 'static) -> T {
        let work = move || work(&self.0.lock().unwrap_or_else(PoisonError::into_inner));
        tokio::task::spawn_blocking(work).await.expect("a database call neither panics nor is cancelled")
    }
}
