//! The URL of a database, as libpq reads it. An error quotes no part of it, as a password may have slipped there.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use crate::postgres::Error;

const DEFAULT_PORT: u16 = 5432;

#[derive(Clone, Default)]
pub struct Url {
    /// A name, an address, or the directory of a Unix socket.
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) user: String,
    pub(super) password: Option<String>,
    pub(super) database: String,
    pub(super) options: String,
    pub(super) ssl_mode: SslMode,
    /// The system's if there is none.
    pub(super) root_certificates: Option<PathBuf>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let url = url::Url::parse(text.trim()).map_err(|cause| malformed(&cause.to_string()))?;
        if !matches!(url.scheme(), "postgres" | "postgresql") {
            return Err(malformed("it does not start with postgres://"));
        }
        if url.fragment().is_some() || url.path().contains('@') {
            return Err(malformed("it has a # or an @ out of place"));
        }
        let mut this = Self {
            host: decode(url.host_str().unwrap_or_default().trim_matches(['[', ']']))?,
            port: url.port().unwrap_or(DEFAULT_PORT),
            user: decode(url.username())?,
            password: url.password().map(decode).transpose()?,
            database: decode(url.path().trim_start_matches('/'))?,
            ..Self::default()
        };
        // Unlike in a form, a plus is no space.
        for pair in url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(|| malformed("a parameter has no value"))?;
            this.set(name, decode(value)?)?;
        }
        if this.host.is_empty() || this.user.is_empty() {
            return Err(malformed("it must name a user and a host"));
        }
        if this.certificate.is_some() != this.key.is_some() {
            return Err(malformed("sslcert and sslkey go together"));
        }
        if this.database.is_empty() {
            this.database.clone_from(&this.user);
        }
        Ok(this)
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), Error> {
        match name {
            "host" => self.host = value,
            "port" => self.port = value.parse().map_err(|_| malformed("its port is no number up to 65535"))?,
            "user" => self.user = value,
            "password" => self.password = Some(value),
            "dbname" => self.database = value,
            "options" => self.options = value,
            "sslmode" => {
                self.ssl_mode = match &*value {
                    "disable" => SslMode::Disable,
                    "allow" | "prefer" => SslMode::Prefer,
                    "require" => SslMode::Require,
                    "verify-ca" => SslMode::VerifyCa,
                    "verify-full" => SslMode::VerifyFull,
                    _ => {
                        return Err(malformed("sslmode is one of disable, prefer, require, verify-ca and verify-full"));
                    }
                }
            }
            "sslrootcert" if value == "system" => self.ssl_mode = SslMode::VerifyFull,
            "sslrootcert" => self.root_certificates = Some(value.into()),
            "sslcert" => self.certificate = Some(value.into()),
            "sslkey" => self.key = Some(value.into()),
            "channel_binding" if value == "require" => {
                return Err(malformed("channel binding is not offered: use sslmode=verify-full in its place"));
            }
            "channel_binding" | "application_name" | "connect_timeout" => {}
            _ => {
                return Err(malformed(
                    "its parameters can be host, port, user, password, dbname, options, sslmode, sslrootcert, sslcert \
                     and sslkey",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn is_socket(&self) -> bool {
        self.host.starts_with('/')
    }
}

/// Without the password and the parameters.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, user, database, .. } = self;
        let host = if host.contains(':') { format!("[{host}]") } else { host.replace('/', "%2F") };
        write!(f, "postgres://{user}@{host}:{port}/{database}")
    }
}

fn decode(text: &str) -> Result<String, Error> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|decoded| !decoded.contains('\0'));
    decoded.map(String::from).ok_or_else(|| malformed("a part of it is not text"))
}

fn malformed(cause: &str) -> Error {
    Error::invalid(format!(
        "the URL of the database cannot be used: {cause}. Write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, \
         with any of / ? # @ % in the password percent-encoded"
    ))
}

#[cfg(test)]
mod tests {
    use super::{SslMode, Url};

    #[test]
    fn a_url_is_read_as_libpq_does_and_is_shown_without_its_password() {
        for (text, shown, password) in [
            ("postgres://ann:s%40cret+@db.example/shop", "postgres://ann@db.example:5432/shop", Some("s@cret+")),
            ("postgresql://ann@[::1]:6000?password=a+b", "postgres://ann@[::1]:6000/ann", Some("a+b")),
            ("postgres:///shop?host=/run/pg&user=ann&port=1", "postgres://ann@%2Frun%2Fpg:1/shop", None),
        ] {
            let url = Url::parse(text).unwrap();
            assert_eq!((&*url.to_string(), url.password.as_deref()), (shown, password));
        }
        assert_eq!(Url::parse("postgres://a@b?sslrootcert=system").unwrap().ssl_mode, SslMode::VerifyFull);
    }

    #[test]
    fn an_error_never_quotes_the_url() {
        for text in [
            "host=db password=hunter2",
            "mysql://ann:hunter2@db/shop",
            "postgres://ann:hunter2/x@db/shop",
            "postgres://ann:12/hunter2@db/shop",
            "postgres://ann:1?hunter2=x@db/shop",
            "postgres://ann:1#hunter2@db/shop",
            "postgres://ann:hunter2@db/shop?sslmode=hunter2",
            "postgres://:hunter2@db/shop",
        ] {
            let error = Url::parse(text).err().expect(text).to_string();
            assert!(error.contains("cannot be used") && !error.contains("hunter2"), "{error}");
        }
    }
}
