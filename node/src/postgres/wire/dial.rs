//! Reaching the server, through TLS if the URL and the server agree on it.

use std::path::Path;
use std::sync::Arc;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::url::{SslMode, Url};
use crate::blocking::blocking;
use crate::postgres::Error;

pub(super) trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Socket for T {}

pub(super) async fn dial(url: &Url) -> Result<Box<dyn Socket>, Error> {
    let unreachable = |cause| Error::Broken(format!("cannot reach {url}: {cause}"));
    if url.is_socket() {
        let path = Path::new(&url.host).join(format!(".s.PGSQL.{}", url.port));
        return Ok(Box::new(UnixStream::connect(path).await.map_err(unreachable)?));
    }
    let mut socket = TcpStream::connect((&*url.host, url.port)).await.map_err(unreachable)?;
    socket.set_nodelay(true)?;
    if url.ssl_mode == SslMode::Disable {
        return Ok(Box::new(socket));
    }
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await?;
    match socket.read_u8().await? {
        b'S' => {}
        b'N' if url.ssl_mode == SslMode::Prefer => return Ok(Box::new(socket)),
        b'N' => return Err(Error::invalid(format!("{url} does not offer TLS, which its sslmode asks for"))),
        _ => return Err(Error::Broken(format!("what answers at {url} is not PostgreSQL, or cannot take connections"))),
    }
    let failed = |cause: String| Error::invalid(format!("TLS to {url} failed: {cause}"));
    let own = url.clone();
    let config = blocking(move || configure(&own)).await.map_err(failed)?;
    let name = ServerName::try_from(url.host.clone()).map_err(|cause| failed(cause.to_string()))?;
    match TlsConnector::from(Arc::new(config)).connect(name, socket).await {
        Ok(secured) => Ok(Box::new(secured)),
        Err(cause) if cause.kind() == std::io::ErrorKind::InvalidData => Err(failed(cause.to_string())),
        Err(cause) => Err(cause.into()),
    }
}

/// The files are read for each connection, so that renewed ones are taken up.
fn configure(url: &Url) -> Result<ClientConfig, String> {
    let provider = freshbound_client::internal::tls::provider();
    let roots = match &url.root_certificates {
        Some(file) => Some(certificates(file)?),
        None => (url.ssl_mode >= SslMode::VerifyCa).then(|| rustls_native_certs::load_native_certs().certs),
    };
    let verifier = Verifier {
        roots,
        checks_name: url.ssl_mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|cause| cause.to_string())?.dangerous();
    let builder = builder.with_custom_certificate_verifier(Arc::new(verifier));
    let Some((certificate, key)) = url.certificate.as_ref().zip(url.key.as_ref()) else {
        return Ok(builder.with_no_client_auth());
    };
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| format!("no key can be read from {}", key.display()))?;
    builder.with_client_auth_cert(certificates(certificate)?, key).map_err(|cause| cause.to_string())
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let read = read.ok().filter(|certificates| !certificates.is_empty());
    read.ok_or_else(|| format!("no certificate can be read from {} on the node", file.display()))
}

/// Checks as much as libpq does in the same `sslmode`: nothing, the chain, or the chain and the name.
#[derive(Debug)]
struct Verifier {
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trusted) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(own)?;
        // A self-signed certificate that is trusted as it stands is the usual set-up, and makes no valid chain.
        if !trusted.contains(own) {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(trusted.iter().cloned());
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots, chain, now, self.algorithms.all)?;
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
