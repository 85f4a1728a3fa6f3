//! Opening a connection: its settings, and authentication.

use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use super::dial::dial;
use super::frames::{Frame, Frames};
use super::url::Url;
use crate::blocking::blocking;
use crate::postgres::Error;

/// With these a value has the same text on every connection and in the stream, whatever the server's defaults become.
const FOR_ALL: [(&str, &str); 8] = [
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("bytea_output", "hex"),
    ("extra_float_digits", "3"),
    ("standard_conforming_strings", "on"),
    ("idle_session_timeout", "0"),
];

#[derive(Clone, Copy)]
pub enum Purpose {
    /// The users' statements.
    Reading,
    /// Setting up, heartbeats and looking at the slot.
    Control,
    Stream,
}

impl Purpose {
    fn settings(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Purpose::Reading => &[
                ("application_name", "freshbound"),
                ("default_transaction_read_only", "on"),
                ("default_transaction_isolation", "repeatable read"),
                ("statement_timeout", "10s"),
            ],
            Purpose::Control => &[
                ("application_name", "freshbound control"),
                ("default_transaction_read_only", "off"),
                ("default_transaction_isolation", "read committed"),
                ("statement_timeout", "0"),
                ("lock_timeout", "3s"),
                ("search_path", "pg_catalog"),
                // A heartbeat has to be flushed to be streamed, and must not wait for a standby.
                ("synchronous_commit", "local"),
            ],
            Purpose::Stream => &[("application_name", "freshbound stream"), ("replication", "database")],
        }
    }
}

pub(super) async fn open(url: &Url, purpose: Purpose) -> Result<Frames, Error> {
    let mut frames = Frames::new(dial(url).await?);
    let own = [("user", &*url.user), ("database", &url.database), ("options", &url.options)];
    frontend::startup_message(own.iter().chain(&FOR_ALL).chain(purpose.settings()).copied(), &mut frames.unsent)?;
    let missing = || Error::invalid(format!("{url} asks for a password, and the URL has none"));
    let password = || url.password.as_deref().map(str::as_bytes).ok_or_else(missing);
    let mut scram = None;
    loop {
        frames.flush().await?;
        let Frame::Whole(message) = frames.next().await? else { return Err(Error::unexpected()) };
        let unsent = &mut frames.unsent;
        match (message, scram.take()) {
            (Message::AuthenticationCleartextPassword, None) => frontend::password_message(password()?, unsent)?,
            (Message::AuthenticationMd5Password(body), None) => {
                frontend::password_message(md5_hash(url.user.as_bytes(), password()?, body.salt()).as_bytes(), unsent)?;
            }
            (Message::AuthenticationSasl(body), None) if body.mechanisms().any(|it| Ok(it == SCRAM_SHA_256))? => {
                let begun = scram.insert(ScramSha256::new(password()?, ChannelBinding::unsupported()));
                frontend::sasl_initial_response(SCRAM_SHA_256, begun.message(), unsent)?;
            }
            (Message::AuthenticationSaslContinue(body), Some(mut begun)) => {
                // It is slow by design.
                let answered = blocking(move || begun.update(body.data()).map(|()| begun)).await?;
                frontend::sasl_response(scram.insert(answered).message(), unsent)?;
            }
            (Message::AuthenticationSaslFinal(body), Some(mut begun)) => begun.finish(body.data())?,
            (Message::AuthenticationOk | Message::BackendKeyData(_), None) => {}
            (Message::ReadyForQuery(_), None) => return Ok(frames),
            _ => return Err(Error::invalid(format!("{url} asks for a way to log in other than a password or TLS"))),
        }
    }
}
