//! The connection to the Redis that is copied. No error that leaves here holds its password.

use std::collections::BTreeMap;
use std::time::Duration;

use freshbound_client::internal::Credentials;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ErrorKind, FromRedisValue, InfoDict, Pipeline, RedisError, RedisResult, Value,
};
use tokio::time::timeout;

use crate::access::TlsFiles;
use crate::cli::Failure;
use crate::cli::output::rough_time;

const FORM: &str = "redis://[USER:PASSWORD@]HOST:PORT[/DB]";
const IN_CLUSTER_MODE: &str = "is in cluster mode, and only a standalone Redis can be imported";

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// One reply may hold several megabytes.
const DEFAULT_REPLY_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Address {
    client: Client,
    has_tls: bool,
}

impl Address {
    pub fn parse(url: &str) -> Result<Self, Failure> {
        let refuse = |reason: &str| Failure::BadInput(reason.to_owned());
        let malformed = || {
            refuse(&format!("expected {FORM}, where DB is a number. In a password, write / ? # % as %2F %3F %23 %25"))
        };
        let (scheme, rest) = url.split_once("://").ok_or_else(malformed)?;
        let has_tls = match scheme.to_ascii_lowercase().as_str() {
            "redis" => false,
            "rediss" => true,
            _ => return Err(refuse(&format!("the source must be a file or {FORM}"))),
        };
        // Either would end the host early, and part of a password would be taken for the port.
        if url.contains(['?', '#']) {
            return Err(malformed());
        }
        let address = Client::open(format!("redis://{rest}")).ok().map(|client| Self { client, has_tls });
        address.filter(|address| address.database() >= 0).ok_or_else(malformed)
    }

    pub fn database(&self) -> i64 {
        self.client.get_connection_info().redis_settings().db()
    }

    /// The host and port alone.
    pub fn name(&self) -> String {
        self.client.get_connection_info().addr().to_string()
    }

    async fn within<T>(&self, limit: Duration, call: impl Future<Output = RedisResult<T>>) -> Result<T, Failure> {
        let silent = || format!("the Redis at {} did not answer within {}", self.name(), rough_time(limit));
        timeout(limit, call).await.map_err(|_| Failure::Unavailable(silent()))?.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: RedisError) -> Failure {
        let first = error.clone().into_server_errors().and_then(|errors| errors.first().cloned());
        let error = first.map_or(error, |(_, error)| error.into());
        let says = |what: &str| format!("the Redis at {} {what}", self.name());
        // A server may quote the command that it refuses.
        let password = self.client.get_connection_info().redis_settings().password();
        let cause = error.detail().map_or_else(|| error.to_string(), str::to_owned);
        let cause = Some(cause).filter(|text| password.is_none_or(|password| !text.contains(password)));
        let with_cause = |what| says(what) + &cause.map(|cause| format!(": {cause}")).unwrap_or_default();
        match (error.kind(), error.code()) {
            (ErrorKind::AuthenticationFailed, _) => Failure::BadInput(says("refused the user name or password")),
            (_, Some("NOAUTH")) => Failure::BadInput(says(&format!("needs a password, as in {FORM}"))),
            (_, Some("MOVED" | "ASK" | "CROSSSLOT" | "CLUSTERDOWN")) => Failure::BadInput(says(IN_CLUSTER_MODE)),
            (_, Some("LOADING" | "BUSY" | "MASTERDOWN" | "TRYAGAIN")) => {
                Failure::Unavailable(with_cause("cannot answer now"))
            }
            (ErrorKind::Io, _) => Failure::Unavailable(with_cause("cannot be reached")),
            (ErrorKind::Parse | ErrorKind::UnexpectedReturnType, _) => {
                Failure::BadInput(says("does not answer as Redis does"))
            }
            _ => Failure::BadInput(with_cause("refused a command")),
        }
    }
}

pub(super) struct Source {
    pub address: Address,
    connection: MultiplexedConnection,
    reply_timeout: Duration,
}

/// What `INFO` says. It is empty if the user may not ask.
#[derive(Default)]
pub(super) struct Survey {
    /// By database.
    pub keys: BTreeMap<i64, u64>,
    /// In the database that is copied, the hashes with a field that has a time to live of its own.
    pub hashes_with_expiring_fields: u64,
}

impl Source {
    pub async fn connect(address: Address, limit: Option<Duration>) -> Result<Self, Failure> {
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let tls = address.has_tls.then(|| TlsFiles::default().client()).transpose()?;
        let connecting = async {
            let socket = Credentials { token: None, tls }.connect(&address.name()).await?;
            let settings = address.client.get_connection_info().redis_settings();
            let (connection, driver) = MultiplexedConnection::new_with_config(settings, socket, config).await?;
            tokio::spawn(driver);
            Ok(connection)
        };
        let connection = address.within(limit.unwrap_or(DEFAULT_CONNECT_TIMEOUT), connecting).await?;
        Ok(Self { address, connection, reply_timeout: limit.unwrap_or(DEFAULT_REPLY_TIMEOUT) })
    }

    /// Refuses a node of a Redis Cluster, which would give its own share of the keys as if that were all.
    pub async fn survey(&mut self) -> Result<Survey, Failure> {
        let replies = self.ask(redis::pipe().cmd("INFO")).await?;
        let Some(info) = replies.into_iter().find_map(|reply| InfoDict::from_redis_value(reply).ok()) else {
            return Ok(Survey::default());
        };
        if info.get("cluster_enabled") == Some(1) {
            return Err(Failure::BadInput(format!("the Redis at {} {IN_CLUSTER_MODE}", self.address.name())));
        }
        let figure = |database: i64, name: &str| {
            let line: String = info.get(&format!("db{database}"))?;
            line.split(',').find_map(|part| part.strip_prefix(name)?.parse().ok())
        };
        let databases = info.keys().filter_map(|name| name.strip_prefix("db")?.parse().ok());
        Ok(Survey {
            keys: databases.filter_map(|database| Some((database, figure(database, "keys=")?))).collect(),
            hashes_with_expiring_fields: figure(self.address.database(), "subexpiry=").unwrap_or(0),
        })
    }

    /// One reply for each command, which may be an error.
    pub async fn ask(&mut self, commands: &mut Pipeline) -> Result<Vec<Value>, Failure> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let call = commands.ignore_errors().query_async(&mut self.connection);
        let replies: Vec<Value> = self.address.within(self.reply_timeout, call).await?;
        if replies.len() == commands.len() { Ok(replies) } else { Err(self.garbled()) }
    }

    /// `None` if the key was of another type than the command needs.
    pub fn read<T: FromRedisValue>(&self, reply: Value) -> Result<Option<T>, Failure> {
        match reply {
            Value::ServerError(error) if error.code() == "WRONGTYPE" => Ok(None),
            Value::ServerError(error) => Err(self.address.explain(error.into())),
            reply => T::from_redis_value(reply).map(Some).map_err(|_| self.garbled()),
        }
    }

    /// For the reply to a command that takes a key of any type.
    pub fn require<T: FromRedisValue>(&self, reply: Option<Value>) -> Result<T, Failure> {
        self.read(reply.ok_or_else(|| self.garbled())?)?.ok_or_else(|| self.garbled())
    }

    fn garbled(&self) -> Failure {
        self.address.explain((ErrorKind::UnexpectedReturnType, "a reply has the wrong form").into())
    }
}
