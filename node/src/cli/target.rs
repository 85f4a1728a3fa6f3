//! The options that say which cluster and space a command is for.

use std::sync::OnceLock;
use std::time::Duration;

use freshbound_client::internal::Credentials;
use freshbound_client::{Client, ClientBuilder, Error as ClientError, Refusal, Space};

use super::Failure;
use super::access::Access;
use crate::settings::units::parse_duration;

pub(super) const HEADING: &str = "Common options";

/// Where `dev` puts its nodes unless told otherwise.
pub(super) const DEFAULT_ADDRESSES: &str = "127.0.0.1:7400,127.0.0.1:7401,127.0.0.1:7402";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(next_help_heading = HEADING)]
pub(super) struct Target {
    /// The nodes to talk to, as HOST:PORT; no others are contacted
    #[arg(long, global = true, value_name = "A,B,C", env = "FRESHBOUND_ADDR", default_value = DEFAULT_ADDRESSES)]
    addr: String,
    /// The space that holds the keys
    #[arg(long, global = true, value_name = "NAME", default_value = "default")]
    pub space: String,
    /// How long connecting and each call may take [default: 5s]
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_positive_duration)]
    pub timeout: Option<Duration>,
    #[command(flatten)]
    pub access: Access,
    /// They are read once, as a file may be a pipe.
    #[arg(skip)]
    credentials: OnceLock<Credentials>,
}

impl Target {
    pub fn addresses(&self) -> Vec<&str> {
        self.addr.split(',').map(str::trim).filter(|address| !address.is_empty()).collect()
    }

    pub fn credentials(&self) -> Result<&Credentials, Failure> {
        if let Some(known) = self.credentials.get() {
            return Ok(known);
        }
        self.access.credentials().map(|read| self.credentials.get_or_init(|| read))
    }

    /// A command reads each key once, so a near cache would only cost it a subscription.
    pub fn builder(&self) -> Result<ClientBuilder, Failure> {
        let builder = Client::builder().discovery(false).near_cache_bytes(0).credentials(self.credentials()?.clone());
        Ok(builder.timeout(self.patience()))
    }

    pub fn patience(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    pub async fn connect(&self) -> Result<Client, Failure> {
        self.builder()?.connect(self.addresses()).await.map_err(|error| self.unreachable(error))
    }

    pub async fn open_space(&self) -> Result<Space, Failure> {
        Ok(self.connect().await?.space(&self.space))
    }

    pub fn unreachable(&self, error: ClientError) -> Failure {
        if matches!(error, ClientError::Refused(Refusal::Unauthenticated(_))) {
            return Failure::from(error).advise("Give a valid token in FRESHBOUND_TOKEN, or with --token-file.");
        }
        if self.addr != DEFAULT_ADDRESSES {
            return error.into();
        }
        Failure::from(error).advise("Start a cluster with `freshbound dev`, or name one with --addr.")
    }
}

pub(super) fn parse_address(text: &str) -> Result<String, &'static str> {
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.trim().to_owned()),
        _ => Err("expected HOST:PORT, such as 127.0.0.1:7400"),
    }
}

pub(super) fn parse_positive_duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if duration.is_zero() { Err("it must be more than zero".to_owned()) } else { Ok(duration) }
}
