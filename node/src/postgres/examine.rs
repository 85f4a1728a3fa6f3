//! Looking a database over, and saying what to mend.

use freshbound_protocol::message::{Database, PostgresStatus};
use postgres_protocol::escape::escape_identifier;
use serde::Deserialize;

use super::Error;
use super::install::{Installation, server};
use super::statement::how_to_publish;
use super::wire::{Purpose, Session, Url};

/// The first whose stream carries messages, which heartbeats and DDL need.
const OLDEST_VERSION: u32 = 14;
const MOST_LISTED: usize = 20;

const SERVER: &str = "
    select current_setting('server_version_num')::int / 10000 as version, current_setting('wal_level') as wal_level,
        pg_is_in_recovery() as is_standby, current_setting('server_encoding') as encoding,
        current_setting('synchronous_standby_names') as synchronous_standbys,
        current_setting('max_replication_slots')::int as most_slots,
        current_setting('max_wal_senders')::int as most_senders,
        (select count(*) from pg_replication_slots where slot_name <> $1) as slots,
        (select count(*) from pg_stat_replication where pid is distinct from (
            select active_pid from pg_replication_slots where slot_name = $1
        )) as senders";

const ROLE: &str = concat!(
    "select current_user as name, current_setting('is_superuser')::bool as is_superuser, ",
    server!(),
    " as server"
);

const HEALTH: &str = "
    select current_setting('max_slot_wal_keep_size') = '-1' as keeps_any_wal,
        array(
            select c.oid::regclass::text from pg_class c
            where relkind = 'r' and relpersistence = 'p' and c.oid >= 16384 and not exists (
                select from pg_publication_rel join pg_publication p on p.oid = prpubid
                where prrelid = c.oid and pubname = $1
            ) order by 1
        ) as unpublished,
        array(
            select slot_name from pg_replication_slots
            where starts_with(slot_name, 'freshbound_') and slot_name <> $1 and not active
        ) as idle_slots";

#[derive(Deserialize)]
struct Server {
    version: u32,
    wal_level: String,
    is_standby: bool,
    encoding: String,
    synchronous_standbys: String,
    most_slots: u32,
    most_senders: u32,
    slots: u32,
    senders: u32,
}

#[derive(Deserialize)]
struct Role {
    name: String,
    is_superuser: bool,
    server: String,
}

#[derive(Deserialize)]
struct Health {
    keeps_any_wal: bool,
    unpublished: Vec<String>,
    idle_slots: Vec<String>,
}

/// Refuses a database that a space cannot follow, with all that has to be done. `own_slot` does not count as taken.
pub async fn check(database: &Database, own_slot: &str) -> Result<(), Error> {
    let (url, reader_url) = (Url::parse(database.url())?, Url::parse(database.reader_url())?);
    let mut control = Session::open(&url, Purpose::Control).await?;
    let (server, role): (Server, Role) =
        (control.ask_one(SERVER, &[own_slot]).await?, control.ask_one(ROLE, &[]).await?);
    let reader: Role = Session::open(&reader_url, Purpose::Reading).await?.ask_one(ROLE, &[]).await?;
    let mut faults = server.faults();
    if !role.is_superuser {
        faults.push(format!(
            "{} is no superuser, and only one can create event triggers. Give the URL of one, with this role as the \
             reader, or run ALTER ROLE {} SUPERUSER",
            role.name,
            escape_identifier(&role.name)
        ));
    }
    if reader.server != role.server {
        faults.push(format!("the reader's URL, {reader_url}, is of another server or database"));
    }
    if faults.is_empty() {
        return Ok(());
    }
    Err(Error::invalid(format!("{url} is not ready for a space:\n- {}", faults.join("\n- "))))
}

impl Server {
    fn faults(&self) -> Vec<String> {
        let Self { version, wal_level, most_slots, most_senders, slots, senders, .. } = self;
        let set = |change: String| format!("Run ALTER SYSTEM SET {change}, and restart the server");
        let faults = [
            (*version < OLDEST_VERSION, format!("it is version {version}. Upgrade it to {OLDEST_VERSION} or later")),
            (self.is_standby, "it is a standby. Give the URL of its primary".to_owned()),
            (wal_level != "logical", format!("wal_level is {wal_level}. {}", set("wal_level = logical".to_owned()))),
            (
                slots >= most_slots,
                format!("no replication slot is free. {}", set(format!("max_replication_slots = {}", slots + 10))),
            ),
            (
                senders >= most_senders,
                format!("no WAL sender is free. {}", set(format!("max_wal_senders = {}", senders + 10))),
            ),
            (
                self.synchronous_standbys.contains('*'),
                "synchronous_standby_names has a *, so the stream would count as a standby that keeps commits safe. \
                 List the standbys by name"
                    .to_owned(),
            ),
            (
                self.encoding == "SQL_ASCII",
                "its encoding is SQL_ASCII, whose text the stream cannot convert. Use a database in UTF8".to_owned(),
            ),
        ];
        faults.into_iter().filter_map(|(holds, fault)| holds.then_some(fault)).collect()
    }
}

/// Fills in what only the database knows.
pub async fn report(database: &Database, own: &Installation, status: &mut PostgresStatus) -> Result<(), Error> {
    let mut control = Session::open(&Url::parse(database.url())?, Purpose::Control).await?;
    let sight = own.look(&mut control).await?;
    status.slot_lag_bytes = sight.lag_bytes();
    status.retained_wal_bytes = sight.retained_from.map(|from| sight.written.saturating_sub(from));

    let Health { keeps_any_wal, mut unpublished, idle_slots } = control.ask_one(HEALTH, &[own.name()]).await?;
    let notes = &mut status.notes;
    // Until it is set up, nothing is published.
    unpublished.retain(|_| sight.confirmed.is_some());
    notes.extend(unpublished.iter().take(MOST_LISTED).map(|table| {
        format!("{table} has no replica identity, so what reads it is not cached: {}", how_to_publish(table))
    }));
    if unpublished.len() > MOST_LISTED {
        notes.push(format!("the same goes for {} more tables", unpublished.len() - MOST_LISTED));
    }
    notes.extend(
        idle_slots.iter().take(MOST_LISTED).map(|slot| {
            format!("nobody is reading the slot {slot}, which holds WAL: remove it if its cluster is gone")
        }),
    );
    if keeps_any_wal {
        notes.push("the slot can fill the disk while the cluster is down: set max_slot_wal_keep_size".to_owned());
    }
    let reader = Session::open(&Url::parse(database.reader_url())?, Purpose::Reading).await;
    if reader?.ask_one::<Role>(ROLE, &[]).await?.is_superuser {
        notes.push("statements run as a superuser, who can read any file there: give the space a reader".to_owned());
    }
    Ok(())
}
