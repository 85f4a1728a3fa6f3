//! Why a command did not finish, and the exit code that says so.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::process::ExitCode;

use freshbound_client::{Ended, Error as ClientError, Refusal};
use serde_json::json;

use super::output::{self, Output};
use crate::settings::SettingError;

const NO_SUCH_KEY: u8 = 1;
pub(super) const BAD_INPUT: u8 = 2;
const UNAVAILABLE: u8 = 3;
/// What a shell reports for a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// The command has printed its result, which says what is absent.
    #[error("{0}")]
    Absent(String),
    /// The command has printed its result, which says what is stale or could not be checked.
    #[error("{0}")]
    Unproven(String),
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    Unavailable(String),
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("{cause}\n{advice}")]
    Advised { cause: Box<Failure>, advice: String },
    #[error("interrupted")]
    Interrupted,
    /// Whoever reads the output has had enough, as `head` does.
    #[error("the output was closed")]
    OutputClosed,
}

impl Failure {
    pub fn in_file(path: &Path, cause: impl Display) -> Self {
        Failure::BadInput(format!("{}: {cause}", path.display()))
    }

    pub fn of_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::OutputClosed,
            _ => Failure::BadInput(format!("cannot write the output: {error}")),
        }
    }

    /// Adds a line on what state things are in, or what to do next.
    pub fn advise(self, advice: impl Into<String>) -> Self {
        Failure::Advised { cause: Box::new(self), advice: advice.into() }
    }

    pub fn report(&self, out: &mut Output) -> ExitCode {
        let (kind, code) = self.classify();
        let is_error = !matches!(self, Failure::Absent(_) | Failure::Unproven(_) | Failure::OutputClosed);
        if is_error && out.is_json() {
            let mut document = json!({ "error": kind, "message": self.to_string() });
            if let Failure::Client(ClientError::Conflict { current, .. }) = self {
                document["version"] = json!(current.map(|version| version.0));
            }
            out.document(&document).ok();
        }
        out.flush().ok();
        if code != 0 {
            output::note(if is_error { format!("error: {self}") } else { self.to_string() });
        }
        ExitCode::from(code)
    }

    /// The name that `--json` gives it, and the exit code.
    fn classify(&self) -> (&'static str, u8) {
        match self {
            Failure::OutputClosed => ("output_closed", 0),
            Failure::Absent(_) | Failure::Client(ClientError::Refused(Refusal::NoSuchObject(_))) => {
                ("absent", NO_SUCH_KEY)
            }
            Failure::Client(ClientError::Refused(Refusal::LeaseLapsed)) => ("lease_lapsed", UNAVAILABLE),
            Failure::Client(ClientError::BlockMissing(_)) => ("block_missing", UNAVAILABLE),
            Failure::Client(ClientError::Refused(Refusal::Unauthenticated(_) | Refusal::NotPermitted { .. })) => {
                ("not_permitted", BAD_INPUT)
            }
            Failure::Client(ClientError::Overloaded(_)) => ("overloaded", UNAVAILABLE),
            Failure::BadInput(_) => ("bad_input", BAD_INPUT),
            Failure::Client(ClientError::Refused(_) | ClientError::Ended(Ended::TooLarge(_))) => ("refused", BAD_INPUT),
            Failure::Client(ClientError::Conflict { .. } | ClientError::TransactionConflict(_)) => {
                ("conflict", BAD_INPUT)
            }
            Failure::Client(ClientError::Ended(_)) => ("ended", UNAVAILABLE),
            Failure::Client(ClientError::NotApplied(_)) => ("not_applied", UNAVAILABLE),
            Failure::Client(ClientError::OutcomeUnknown(_)) => ("outcome_unknown", UNAVAILABLE),
            Failure::Client(ClientError::NotFresh(_)) | Failure::Unproven(_) => ("not_fresh", UNAVAILABLE),
            Failure::Client(_) | Failure::Unavailable(_) => ("unavailable", UNAVAILABLE),
            Failure::Advised { cause, .. } => cause.classify(),
            Failure::Interrupted => ("interrupted", INTERRUPTED),
        }
    }
}

impl From<SettingError> for Failure {
    fn from(error: SettingError) -> Self {
        Failure::BadInput(error.to_string())
    }
}
