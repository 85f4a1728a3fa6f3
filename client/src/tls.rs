//! TLS on the connections that a client or a node makes.

use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use tokio_rustls::{TlsConnector, TlsStream};

/// Whom a client trusts, and perhaps who it is. A node's certificate must name the host of the address that is dialled.
///
/// For anything else, such as the system's authorities, make one from a rustls `ClientConfig`.
#[derive(Clone)]
pub struct Tls(Arc<Mutex<Arc<ClientConfig>>>);

/// What is wrong with a certificate or a key. It quotes neither.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// The text holds no certificate, or a damaged one.
    #[error("expected one or more certificates in PEM")]
    NoCertificate,
    /// The text holds no private key that can be read.
    #[error("expected a private key in PEM that is not encrypted")]
    NoKey,
    /// The key and the certificate are not a pair.
    #[error("the private key does not belong to the certificate")]
    WrongKey,
    /// Anything else, as rustls words it.
    #[error("{0}")]
    Unusable(String),
}

impl Tls {
    /// Trusts the authorities in `ca_pem`, and no others.
    pub fn trusting(ca_pem: &[u8]) -> Result<Self, TlsError> {
        client(authorities(ca_pem)?, None)
    }

    /// The same, with a certificate for nodes that ask for one.
    pub fn mutual(ca_pem: &[u8], certificate_pem: &[u8], key_pem: &[u8]) -> Result<Self, TlsError> {
        client(authorities(ca_pem)?, Some(identity(certificate_pem, key_pem)?))
    }

    /// Takes renewed certificates. Every client that was given a clone uses them for its next connection.
    pub fn replace(&self, renewed: &Tls) {
        let config = renewed.0.lock().clone();
        *self.0.lock() = config;
    }

    pub(crate) async fn connect(&self, address: &str, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(self.0.lock().clone());
        connector.connect(name, stream).await.map(TlsStream::from).map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidMessage(_)) => io::Error::other("it does not speak TLS"),
                _ => error,
            }
        })
    }
}

impl From<ClientConfig> for Tls {
    fn from(config: ClientConfig) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(config))))
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

/// It is named each time, as the process's default is the application's to choose.
#[allow(deprecated, reason = "the other provider, with post-quantum key exchange, is a far larger build of C")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// Trusts `roots`, and shows `identity` to nodes that ask.
pub fn client(roots: RootCertStore, identity: Option<Arc<SingleCertAndKey>>) -> Result<Tls, TlsError> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(unusable)?.with_root_certificates(roots);
    Ok(Tls::from(match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    }))
}

/// The certificates in `pem`, as those to trust.
pub fn authorities(pem: &[u8]) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    certificates(pem)?.into_iter().try_for_each(|certificate| roots.add(certificate)).map_err(unusable)?;
    Ok(roots)
}

/// A chain of certificates, and the key that belongs to the first.
pub fn identity(certificate_pem: &[u8], key_pem: &[u8]) -> Result<Arc<SingleCertAndKey>, TlsError> {
    let chain = certificates(certificate_pem)?;
    let key = PrivateKeyDer::from_pem_slice(key_pem).map_err(|_| TlsError::NoKey)?;
    Ok(Arc::new(CertifiedKey::from_der(chain, key, &provider()).map_err(unusable)?.into()))
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem).map(Result::ok).collect();
    all.filter(|all| !all.is_empty()).ok_or(TlsError::NoCertificate)
}

fn unusable(error: rustls::Error) -> TlsError {
    match error {
        rustls::Error::InconsistentKeys(_) => TlsError::WrongKey,
        other => TlsError::Unusable(other.to_string()),
    }
}
