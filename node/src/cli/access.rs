//! The options that give a token and certificates, to a node and to a command alike.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{FalseyValueParser, OsStringValueParser};
use freshbound_client::internal::Credentials;
use freshbound_protocol::message::Secret;

use super::Failure;
use crate::access::{AccessError, Security, TlsFiles, read_tokens};

/// There is no flag for it, as other users of the machine can see a command line.
const TOKEN_VARIABLE: &str = "FRESHBOUND_TOKEN";

/// The paths may be empty, as templates leave a variable empty to mean that it is not set.
#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub(super) struct Access {
    /// A file that holds the token, in place of the variable FRESHBOUND_TOKEN
    #[arg(long, global = true, value_name = "FILE", env = "FRESHBOUND_TOKEN_FILE", value_parser = OsStringValueParser::new())]
    token_file: Option<OsString>,
    /// Speak TLS and trust the system's authorities. Each --tls-* option turns TLS on too
    #[arg(long, global = true)]
    tls: bool,
    /// Trust only the authorities in this PEM file
    #[arg(long, global = true, value_name = "FILE", env = "FRESHBOUND_TLS_CA", value_parser = OsStringValueParser::new())]
    tls_ca: Option<OsString>,
    /// The certificate to show, in PEM: a node's own, or a client's for mutual TLS
    #[arg(long, global = true, value_name = "FILE", env = "FRESHBOUND_TLS_CERT", value_parser = OsStringValueParser::new())]
    tls_cert: Option<OsString>,
    /// The private key of that certificate, in PEM
    #[arg(long, global = true, value_name = "FILE", env = "FRESHBOUND_TLS_KEY", value_parser = OsStringValueParser::new())]
    tls_key: Option<OsString>,
}

/// What only a node takes.
#[derive(clap::Args, Clone, Copy, Default)]
pub(super) struct Listening {
    /// Let in only callers with a certificate that --tls-ca vouches for
    #[arg(long, env = "FRESHBOUND_TLS_MUTUAL", value_parser = FalseyValueParser::new())]
    tls_mutual: bool,
    /// Listen beyond loopback with no token, open to anybody who can reach the node
    #[arg(long)]
    insecure: bool,
}

impl Access {
    /// For calling nodes.
    pub fn credentials(&self) -> Result<Credentials, Failure> {
        let tls = self.tls_files()?.as_ref().map(TlsFiles::client).transpose()?;
        Ok(Credentials { token: self.tokens()?.into_iter().next(), tls })
    }

    /// For being one.
    pub fn security(&self, Listening { tls_mutual, insecure }: Listening) -> Result<Security, Failure> {
        let security = Security::new(self.tokens()?, insecure);
        match self.tls_files()?.or_else(|| tls_mutual.then(TlsFiles::default)) {
            Some(files) => Ok(security.with_tls(files, tls_mutual)?),
            None => Ok(security),
        }
    }

    /// The same options, for a node that `dev` starts.
    pub fn arguments(&self) -> impl Iterator<Item = OsString> {
        let files = [&self.token_file, &self.tls_ca, &self.tls_cert, &self.tls_key].map(path);
        let given = ["--token-file", "--tls-ca", "--tls-cert", "--tls-key"].into_iter().zip(files);
        given.filter_map(|(flag, file)| Some([flag.into(), file?.into()])).flatten()
    }

    fn tokens(&self) -> Result<Vec<Secret>, AccessError> {
        let variable = env::var_os(TOKEN_VARIABLE).map(|text| text.to_string_lossy().into_owned());
        read_tokens(path(&self.token_file).as_deref(), variable.as_deref())
    }

    fn tls_files(&self) -> Result<Option<TlsFiles>, Failure> {
        let (ca, certificate, key) = (path(&self.tls_ca), path(&self.tls_cert), path(&self.tls_key));
        if certificate.is_some() != key.is_some() {
            return Err(Failure::BadInput("--tls-cert and --tls-key must be given together".to_owned()));
        }
        Ok((self.tls || ca.is_some() || key.is_some()).then(|| TlsFiles { ca, identity: certificate.zip(key) }))
    }
}

fn path(given: &Option<OsString>) -> Option<PathBuf> {
    given.as_ref().filter(|path| !path.is_empty()).map(PathBuf::from)
}

impl From<AccessError> for Failure {
    fn from(error: AccessError) -> Self {
        Failure::BadInput(error.to_string())
    }
}
