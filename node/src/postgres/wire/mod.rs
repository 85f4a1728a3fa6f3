//! A connection to PostgreSQL, on the codec that tokio-postgres is built on.
//!
//! tokio-postgres itself takes results only in binary, whose layout differs for each type, and cannot replicate. This
//! takes every value as text, sends a whole transaction in one round trip, and dials alike for both jobs.

mod dial;
mod frames;
mod startup;
mod url;

use std::time::Duration;

use fallible_iterator::FallibleIterator;
use freshbound_protocol::limits::{Limit, REPLY_BYTES};
use freshbound_protocol::query::SqlRows;
use postgres_protocol::IsNull;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

pub use self::frames::{Frame, Frames};
pub use self::startup::Purpose;
pub use self::url::Url;
use super::Error;

const RESULT_BYTES: Limit = Limit { name: "bytes in a result (add a LIMIT)", most: REPLY_BYTES.most };

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
pub const USUAL_PATIENCE: Duration = Duration::from_secs(5);

/// After an error that is not the server's answer to a statement, or a dropped future, it must not be used again.
pub struct Session {
    frames: Frames,
    /// How long an exchange may take.
    pub patience: Duration,
    /// Each is named by its place here.
    prepared: Vec<&'static str>,
}

/// What one statement gave.
#[derive(Default)]
pub struct Rows {
    /// The name and the type of each.
    pub columns: Vec<(String, u32)>,
    pub values: Vec<u8>,
    pub count: u64,
}

/// One of our own queries, whose rows come as JSON.
#[derive(Clone, Copy)]
pub struct Prepared(usize);

impl Session {
    pub async fn open(url: &Url, purpose: Purpose) -> Result<Self, Error> {
        let opened = timeout(CONNECT_TIMEOUT, startup::open(url, purpose)).await;
        let frames = opened.map_err(|_| Error::Broken(format!("{url} has not answered in {CONNECT_TIMEOUT:?}")))??;
        Ok(Self { frames, patience: USUAL_PATIENCE, prepared: Vec::new() })
    }

    /// Runs statements that take no parameters, in one transaction unless they say otherwise.
    pub async fn run(&mut self, script: &str) -> Result<(), Error> {
        frontend::query(script, &mut self.frames.unsent)?;
        self.exchange().await.map(drop)
    }

    pub async fn ask<T: DeserializeOwned>(&mut self, query: &'static str, values: &[&str]) -> Result<Vec<T>, Error> {
        let prepared = self.prepare(query).await?;
        self.queue_prepared(prepared, values)?;
        self.finish().await?.pop().ok_or_else(Error::unexpected)?.parse()
    }

    pub async fn ask_one<T: DeserializeOwned>(&mut self, query: &'static str, values: &[&str]) -> Result<T, Error> {
        self.ask(query, values).await?.pop().ok_or_else(Error::unexpected)
    }

    /// Nothing may be queued.
    pub async fn prepare(&mut self, query: &'static str) -> Result<Prepared, Error> {
        if let Some(known) = self.prepared.iter().position(|known| *known == query) {
            return Ok(Prepared(known));
        }
        let (new, text) = (Prepared(self.prepared.len()), format!("select pg_catalog.to_json(it) from ({query}) it"));
        frontend::parse(&new.name(), &text, [], &mut self.frames.unsent)?;
        self.finish().await?;
        self.prepared.push(query);
        Ok(new)
    }

    /// Queues one statement. PostgreSQL refuses a text that holds more, and infers the types of the parameters.
    pub fn queue(&mut self, statement: &str, parameters: &[Option<String>]) -> Result<(), Error> {
        frontend::parse("", statement, [], &mut self.frames.unsent)?;
        self.queue_bound("", parameters.iter().map(Option::as_deref))
    }

    pub fn queue_prepared(&mut self, prepared: Prepared, values: &[&str]) -> Result<(), Error> {
        self.queue_bound(&prepared.name(), values.iter().copied().map(Some))
    }

    /// Runs what is queued, and gives the rows of each. An error skips the rest.
    pub async fn finish(&mut self) -> Result<Vec<Rows>, Error> {
        frontend::sync(&mut self.frames.unsent);
        self.exchange().await
    }

    /// Sends a command that starts a replication stream, and gives up the connection to that.
    pub async fn into_stream(mut self, command: &str) -> Result<Frames, Error> {
        frontend::query(command, &mut self.frames.unsent)?;
        self.frames.flush().await?;
        match timeout(self.patience, self.frames.next()).await.map_err(|_| Error::Silent)?? {
            Frame::StreamStarted => Ok(self.frames),
            _ => Err(Error::unexpected()),
        }
    }

    fn queue_bound<'a>(&mut self, name: &str, values: impl Iterator<Item = Option<&'a str>>) -> Result<(), Error> {
        let unsent = &mut self.frames.unsent;
        let write = |value: Option<&str>, buffer: &mut bytes::BytesMut| {
            buffer.extend_from_slice(value.unwrap_or_default().as_bytes());
            Ok(if value.is_some() { IsNull::No } else { IsNull::Yes })
        };
        let bound = frontend::bind("", name, [], values, write, [], unsent);
        bound.map_err(|_| Error::Broken("the parameters do not fit in a message".to_owned()))?;
        frontend::describe(b'P', "", unsent)?;
        Ok(frontend::execute("", 0, unsent)?)
    }

    async fn exchange(&mut self) -> Result<Vec<Rows>, Error> {
        timeout(self.patience, exchange(&mut self.frames)).await.map_err(|_| Error::Silent)?
    }
}

/// Sends what is queued, and reads until the server is ready for more.
async fn exchange(frames: &mut Frames) -> Result<Vec<Rows>, Error> {
    frames.flush().await?;
    let (mut outcome, mut rows) = (Ok(Vec::new()), Rows::default());
    loop {
        let message = match frames.next().await {
            Ok(Frame::Whole(message)) => message,
            Ok(Frame::Cut(_, length)) => return Err(RESULT_BYTES.refusal(length).into()),
            Ok(Frame::StreamStarted) => return Err(Error::unexpected()),
            Err(error) if error.is_outage() => return Err(error),
            Err(error) => {
                outcome = Err(error);
                continue;
            }
        };
        match message {
            Message::RowDescription(body) => {
                rows.columns = body.fields().map(|field| Ok((field.name().to_owned(), field.type_oid()))).collect()?;
            }
            Message::DataRow(body) => {
                let mut ranges = body.ranges();
                while let Some(range) = ranges.next()? {
                    SqlRows::push_value(&mut rows.values, range.map(|range| &body.buffer()[range]));
                }
                rows.count += 1;
                RESULT_BYTES.check(rows.values.len().max(rows.count as usize))?;
            }
            Message::CommandComplete(_) | Message::EmptyQueryResponse => {
                outcome.iter_mut().for_each(|all| all.push(std::mem::take(&mut rows)));
            }
            Message::ReadyForQuery(_) => return outcome,
            Message::ParseComplete | Message::BindComplete | Message::NoData => {}
            _ => return Err(Error::unexpected()),
        }
    }
}

impl Prepared {
    fn name(self) -> String {
        format!("freshbound_{}", self.0)
    }
}

impl Rows {
    /// Of a prepared query.
    pub fn parse<T: DeserializeOwned>(self) -> Result<Vec<T>, Error> {
        let rows = SqlRows { values: self.values.into(), ..SqlRows::default() };
        let parsed = rows.values().map(|json| serde_json::from_slice(json.unwrap_or_default()));
        parsed.collect::<Result<_, _>>().map_err(|cause| Error::Broken(format!("PostgreSQL answered oddly: {cause}")))
    }
}

/// Numbers as a parameter of an array type.
pub fn array_of(numbers: impl IntoIterator<Item = u32>) -> String {
    format!("{{{}}}", numbers.into_iter().map(|number| number.to_string()).collect::<Vec<_>>().join(","))
}
