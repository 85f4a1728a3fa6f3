//! What a space keeps in its database: a slot, a publication, and the event triggers that report DDL.

use std::time::Duration;

use freshbound_protocol::id::{ClusterId, SpaceId};
use freshbound_protocol::message::StreamState;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};

use super::Error;
use super::wire::{Session, USUAL_PATIENCE};

/// For a lock, or for the running transactions. Then the trouble is reported, and the wait begins again.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
const WAIT_STEP: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// An SQL expression that names this run of this server, and the database. A crash can lose commits that were already
/// visible, with nothing streamed. It keeps the time of the start if only a backend died, but it resets the statistics.
macro_rules! server {
    () => {
        "pg_catalog.concat_ws(' ', extract(epoch from pg_catalog.pg_postmaster_start_time()),
            extract(epoch from (pg_catalog.pg_stat_get_archiver()).stats_reset), pg_catalog.current_database())"
    };
}
pub(super) use server;

const SIGHT: &str = concat!(
    "select ",
    server!(),
    " as server, (
        select string_agg(version, ' ' order by version) from (
            select xmin::text from pg_publication where pubname = $1
            union all select p.xmin::text from pg_proc p where proname in ('mend', 'after_ddl', 'make_way', 'before_alter')
                and pronamespace = (select oid from pg_namespace where nspname = $1)
            union all select xmin::text from pg_event_trigger where starts_with(evtname, $1 || '_') and evtenabled = 'A'
        ) parts (version) having count(*) = 8
    ) as installation,
    (pg_current_wal_lsn() - '0/0')::int8 as written,
    (confirmed_flush_lsn - '0/0')::int8 as confirmed,
    (restart_lsn - '0/0')::int8 as retained_from
    from (select) one left join pg_replication_slots on slot_name = $1 and wal_status <> 'lost'"
);

/// The name of all that one space keeps there. A cluster that is restored or recovered has another id, and so never
/// reads from a slot that the first one may still be using.
pub struct Installation(String);

/// A look at an installation.
#[derive(Deserialize)]
pub struct Sight {
    pub server: String,
    /// `None` if a part is missing or turned off.
    pub installation: Option<String>,
    /// The end of the WAL.
    pub written: u64,
    /// `None` if the slot is gone, or has lost WAL that it needs.
    pub confirmed: Option<u64>,
    pub retained_from: Option<u64>,
}

impl Sight {
    /// Why the stream may lack changes that came after `state`, if it may.
    pub fn doubt(&self, state: &StreamState) -> Option<&'static str> {
        let doubts = [
            (state.server.is_empty(), "it has not been set up yet"),
            (
                self.server != state.server || self.written < state.lsn,
                "the server was restarted or replaced, or its statistics were reset",
            ),
            (self.confirmed.is_none(), "its slot is lost"),
            (self.confirmed > Some(state.lsn), "something else has read from its slot"),
            (!self.is_intact(state), "its publication or triggers were changed"),
        ];
        doubts.into_iter().find_map(|(holds, doubt)| holds.then_some(doubt))
    }

    /// Whether the publication and the triggers are as they were.
    pub fn is_intact(&self, state: &StreamState) -> bool {
        self.installation.as_ref() == Some(&state.installation)
    }

    pub fn lag_bytes(&self) -> Option<u64> {
        self.confirmed.map(|confirmed| self.written.saturating_sub(confirmed))
    }
}

impl Installation {
    pub fn new(cluster: ClusterId, space: SpaceId) -> Self {
        Self(format!("freshbound_{:016x}_{}", cluster.0, space.0))
    }

    /// It needs no quotes.
    pub fn name(&self) -> &str {
        &self.0
    }

    pub async fn look(&self, control: &mut Session) -> Result<Sight, Error> {
        control.ask_one(SIGHT, &[&self.0]).await
    }

    /// Makes a new slot, and the rest too unless that `is_intact`. Each commit that the slot will not stream is visible
    /// by the time this returns.
    pub async fn install(&self, control: &mut Session, is_intact: bool) -> Result<StreamState, Error> {
        let name = &self.0;
        if is_intact {
            self.drop_slot(control).await?;
        } else {
            self.uninstall(control).await?;
            control.run(&include_str!("install.sql").replace("$name", name)).await?;
            // DDL that began before the triggers were there does not fire them.
            outwait_transactions(control).await?;
        }
        self.publish_tables(control).await?;
        // This waits for running transactions, and holds up nobody.
        control.patience = 2 * LONGEST_WAIT;
        let limit = format!("set local lock_timeout = {}", LONGEST_WAIT.as_millis());
        control.run(&format!("{limit}; select pg_create_logical_replication_slot('{name}', 'pgoutput')")).await?;
        control.patience = USUAL_PATIENCE;
        outwait_transactions(control).await?;
        let Sight { server, installation, confirmed, .. } = self.look(control).await?;
        let (installation, lsn) = installation.zip(confirmed).ok_or_else(Error::unexpected)?;
        Ok(StreamState { server, installation, lsn, unseen: Vec::new() })
    }

    pub async fn uninstall(&self, control: &mut Session) -> Result<(), Error> {
        let name = &self.0;
        self.drop_slot(control).await?;
        let triggers = format!("drop event trigger if exists {name}_start, {name}_drop, {name}_end");
        let rest = format!("drop publication if exists {name}; drop schema if exists {name} cascade");
        run_giving_way(control, &format!("{triggers}; {rest}"), "its publication").await
    }

    /// Each in a transaction of its own, so that no lock is held while another is waited for.
    async fn publish_tables(&self, control: &mut Session) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Table {
            id: u32,
            name: String,
        }
        const LACKING: &str = "
            select c.oid::int8 as id, c.oid::regclass::text as name from pg_class c
            where relkind = 'r' and relpersistence = 'p' and c.oid >= 16384
                and (relreplident = 'f' or exists (
                    select from pg_index where indrelid = c.oid and (indisprimary or indisreplident)
                ))
                and not exists (
                    select from pg_publication_rel join pg_publication p on p.oid = prpubid
                    where pubname = $1 and prrelid = c.oid
                )";
        for Table { id, name } in control.ask(LACKING, &[&self.0]).await? {
            // The lock keeps its identity as it is, and lets writers go on.
            let lock = format!("lock table only {name} in share update exclusive mode");
            let script = format!("set local synchronous_commit = off; {lock}; select {}.mend({id}, true)", self.0);
            run_giving_way(control, &script, &name).await?;
        }
        Ok(())
    }

    async fn drop_slot(&self, control: &mut Session) -> Result<(), Error> {
        const DROP: &str = "select pg_drop_replication_slot($1) from pg_replication_slots where slot_name = $1";
        self.free_slot(control).await?;
        control.ask::<IgnoredAny>(DROP, &[&self.0]).await.map(drop)
    }

    /// Ends the connection that has the slot. It is an earlier leader's, or one that was cut without a word.
    pub async fn free_slot(&self, control: &mut Session) -> Result<(), Error> {
        const END: &str =
            "select pg_terminate_backend(active_pid, 3000) from pg_replication_slots where slot_name = $1";
        control.ask::<IgnoredAny>(END, &[&self.0]).await.map(drop)
    }
}

/// Runs a script that locks `subject`. Whoever comes later waits behind it, so it soon gives up, and tries again.
async fn run_giving_way(control: &mut Session, script: &str, subject: &str) -> Result<(), Error> {
    const LOCK_TIMEOUT_OR_DEADLOCK: [&str; 2] = ["55P03", "40P01"];
    // Only the check for a deadlock makes autovacuum give way.
    let script = format!("set local deadlock_timeout = 50; set local lock_timeout = 150; {script}");
    let deadline = Instant::now() + LONGEST_WAIT;
    while Instant::now() < deadline {
        match control.run(&script).await {
            Err(Error::Server { code, .. }) if LOCK_TIMEOUT_OR_DEADLOCK.contains(&&*code) => sleep(RETRY_PAUSE).await,
            done => return done,
        }
    }
    Err(Error::Broken(format!("another transaction has {subject} locked")))
}

/// Waits until every transaction that has written so far is over.
async fn outwait_transactions(control: &mut Session) -> Result<(), Error> {
    #[derive(Deserialize)]
    struct Id {
        id: u64,
    }
    const OLDEST: &str = "select pg_snapshot_xmin(pg_current_snapshot())::text::int8 as id";
    let own: Id = control.ask_one("select pg_current_xact_id()::text::int8 as id", &[]).await?;
    let deadline = Instant::now() + LONGEST_WAIT;
    loop {
        let Id { id } = control.ask_one(OLDEST, &[]).await?;
        if id > own.id {
            return Ok(());
        }
        if Instant::now() > deadline {
            return Err(Error::Broken(format!("it cannot be set up until transaction {} has ended", id as u32)));
        }
        sleep(WAIT_STEP).await;
    }
}
