//! The parts of `space` that are about PostgreSQL.

use std::time::Duration;

use freshbound_client::{Client, Database, PostgresStatus};
use freshbound_protocol::message::Leftover;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::Failure;
use super::output::{self, Output, escape, millis, rough_size, rough_time};

const POLL_PAUSE: Duration = Duration::from_millis(50);

/// The URLs have no parser here, as clap would print a value that it refuses.
#[derive(clap::Args)]
pub(super) struct Urls {
    /// It caches SQL from the database at postgres://USER:PASSWORD@HOST/NAME. The password may be in PGPASSWORD
    #[arg(long, value_name = "URL")]
    postgres: Option<String>,
    /// Run its statements as this role of the same database, and not as the superuser who sets it up
    #[arg(long, value_name = "URL", requires = "postgres")]
    postgres_reader: Option<String>,
}

impl Urls {
    pub fn database(&self) -> Option<Database> {
        let database = Database::new(with_password(self.postgres.as_ref()?));
        Some(self.postgres_reader.iter().fold(database, |database, reader| database.reader(with_password(reader))))
    }
}

fn with_password(text: &str) -> String {
    let has_password = |url: &url::Url| url.password().is_some() || url.query_pairs().any(|it| it.0 == "password");
    match (url::Url::parse(text), std::env::var("PGPASSWORD")) {
        (Ok(url), Ok(password)) if !has_password(&url) => {
            let password = percent_encoding::utf8_percent_encode(&password, percent_encoding::NON_ALPHANUMERIC);
            format!("{url}{}password={password}", if url.query().is_some() { '&' } else { '?' })
        }
        _ => text.to_owned(),
    }
}

/// Prints that a space has been `done`, and what there is to know.
pub(super) fn print_done(done: &str, name: &str, status: &PostgresStatus, out: &mut Output) -> Result<(), Failure> {
    let text = format!("{done} space {}, in front of {}", escape(name), escape(&status.database));
    out.result(&json!({ done: name, "postgres": document(status) }), text)?;
    out.flush()?;
    if status.trouble.is_some() || status.stream_age.is_none() {
        let cause = status.trouble.as_deref().unwrap_or("it is being set up, which waits for running transactions");
        output::note(format!("warning: nothing is cached until the change stream runs: {}", escape(cause)));
    }
    status.notes.iter().for_each(|note| output::note(format!("note: {}", escape(note))));
    Ok(())
}

pub(super) fn print_status(status: &PostgresStatus, out: &mut Output) -> Result<(), Failure> {
    let size = |bytes: Option<u64>| bytes.map_or_else(|| "unknown".to_owned(), rough_size);
    let facts = [
        ("database", status.database.clone()),
        ("slot", status.slot.clone()),
        ("stream age", status.stream_age.map_or_else(|| "no heartbeat has come back".to_owned(), rough_time)),
        ("slot lag", size(status.slot_lag_bytes)),
        ("WAL retained", size(status.retained_wal_bytes)),
    ];
    let trouble = status.trouble.iter().map(|trouble| ("trouble", trouble.clone()));
    let notes = status.notes.iter().map(|note| ("note", note.clone()));
    let rows = facts.into_iter().chain(trouble).chain(notes).map(|(name, value)| vec![name.to_owned(), value]);
    out.result(&document(status), output::columns(rows))
}

fn document(status: &PostgresStatus) -> Value {
    json!({
        "database": status.database,
        "slot": status.slot,
        "stream_age_ms": status.stream_age.map(millis),
        "slot_lag_bytes": status.slot_lag_bytes,
        "retained_wal_bytes": status.retained_wal_bytes,
        "trouble": status.trouble,
        "notes": status.notes,
    })
}

/// Waits until a space that has just been dropped has left its database, or says that it has not.
pub(super) async fn await_clean_up(client: &Client, name: &str, patience: Duration) -> Result<(), Failure> {
    let deadline = Instant::now() + patience;
    loop {
        let Some(Leftover { slot, trouble }) = client.postgres_leftovers(name).await?.pop() else { return Ok(()) };
        if trouble.is_some() || Instant::now() >= deadline {
            let cause = escape(trouble.as_deref().unwrap_or("it takes longer than usual"));
            output::note(format!("warning: the leader is still trying to remove {slot} from the database: {cause}"));
            return Ok(());
        }
        sleep(POLL_PAUSE).await;
    }
}
