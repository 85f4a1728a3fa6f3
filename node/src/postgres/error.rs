//! Why something could not be done in PostgreSQL. No text here ever holds a password.

use std::io;

use freshbound_protocol::message::{Failure, Refusal};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// With its SQLSTATE.
    #[error("PostgreSQL says: {message}")]
    Server { code: String, message: String },
    /// The connection is of no more use.
    #[error("{0}")]
    Broken(String),
    #[error("PostgreSQL has not answered in time")]
    Silent,
    /// Of a task of the leader's.
    #[error("the space or the leader has changed")]
    Superseded,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl Error {
    pub fn invalid(cause: impl Into<String>) -> Self {
        Refusal::Invalid(cause.into()).into()
    }

    pub fn unexpected() -> Self {
        Error::Broken("PostgreSQL sent something that was not expected".to_owned())
    }

    /// Whether the server or the way to it is at fault, and not what was asked.
    pub fn is_outage(&self) -> bool {
        const CONNECTION_RESOURCES_SHUTDOWN_SYSTEM: [&str; 4] = ["080", "53", "57P", "58"];
        match self {
            Error::Server { code, .. } => CONNECTION_RESOURCES_SHUTDOWN_SYSTEM.iter().any(|it| code.starts_with(it)),
            Error::Broken(_) | Error::Silent | Error::Superseded => true,
            Error::Refused(_) => false,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Error::Broken(format!("the connection to PostgreSQL failed: {error}"))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let is_outage = error.is_outage();
        match error {
            Error::Server { code, message } if !is_outage => Refusal::Postgres { code, message }.into(),
            Error::Refused(refusal) => refusal.into(),
            outage => Failure::Unavailable(outage.to_string()),
        }
    }
}
