//! A node's certificate and the authorities that it trusts, as their files have them now.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use freshbound_client::internal::tls;
use freshbound_client::{Tls, TlsError};
use parking_lot::Mutex;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{RootCertStore, ServerConfig};
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use super::files::{AccessError, read_text};
use crate::blocking::blocking;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// The authorities to trust, in place of the system's.
    pub ca: Option<PathBuf>,
    /// A certificate, and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// What the files held: the authorities, the certificate and the key. One that was not given is empty.
type Texts = [String; 3];

impl TlsFiles {
    /// For calling nodes.
    pub fn client(&self) -> Result<Tls, AccessError> {
        let (roots, identity) = self.parse(&self.read()?)?;
        tls::client(roots, identity).map_err(unusable)
    }

    fn read(&self) -> Result<Texts, AccessError> {
        let (certificate, key) = self.identity.as_ref().map(|(certificate, key)| (certificate, key)).unzip();
        let read = |path: Option<&PathBuf>| path.map_or(Ok(String::new()), |path| read_text(path));
        Ok([read(self.ca.as_ref())?, read(certificate)?, read(key)?])
    }

    fn parse(
        &self,
        [ca, certificate, key]: &Texts,
    ) -> Result<(RootCertStore, Option<Arc<SingleCertAndKey>>), AccessError> {
        let roots = match &self.ca {
            Some(path) => tls::authorities(ca.as_bytes()).map_err(|cause| AccessError::in_file(path, cause))?,
            None => system_authorities(),
        };
        let identity = self.identity.as_ref().map(|(certificate_file, key_file)| {
            tls::identity(certificate.as_bytes(), key.as_bytes()).map_err(|cause| {
                let path: &Path = if cause == TlsError::NoCertificate { certificate_file } else { key_file };
                AccessError::in_file(path, cause)
            })
        });
        Ok((roots, identity.transpose()?))
    }
}

pub(super) struct Certificates {
    files: TlsFiles,
    is_mutual: bool,
    loaded: Mutex<Texts>,
    server: ArcSwap<ServerConfig>,
    pub client: Tls,
    trouble: Mutex<Option<String>>,
}

impl Certificates {
    pub fn load(files: TlsFiles, is_mutual: bool) -> Result<Self, AccessError> {
        let texts = files.read()?;
        let (server, client) = configure(&files, &texts, is_mutual)?;
        let (loaded, server) = (Mutex::new(texts), ArcSwap::from_pointee(server));
        Ok(Self { files, is_mutual, loaded, server, client, trouble: Mutex::default() })
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.server.load_full().into()
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// The contents are compared, as tools that renew certificates swap links and keep times.
    pub async fn keep_loaded(self: Arc<Self>) {
        loop {
            sleep(RELOAD_INTERVAL).await;
            let this = self.clone();
            let trouble = blocking(move || this.reload()).await.err();
            let trouble = trouble.map(|cause| format!("the certificates that were loaded before stay in use: {cause}"));
            if std::mem::replace(&mut *self.trouble.lock(), trouble.clone()) != trouble {
                trouble.inspect(|trouble| tracing::warn!("{trouble}"));
            }
        }
    }

    fn reload(&self) -> Result<(), AccessError> {
        let (texts, mut loaded) = (self.files.read()?, self.loaded.lock());
        if texts != *loaded {
            let (server, client) = configure(&self.files, &texts, self.is_mutual)?;
            self.server.store(Arc::new(server));
            self.client.replace(&client);
            *loaded = texts;
            tracing::info!("loaded new certificates");
        }
        Ok(())
    }
}

fn configure(files: &TlsFiles, texts: &Texts, is_mutual: bool) -> Result<(ServerConfig, Tls), AccessError> {
    let (roots, identity) = files.parse(texts)?;
    let identity = identity.ok_or_else(|| unusable("a node that speaks TLS needs --tls-cert and --tls-key"))?;
    let verifier = match (is_mutual, &files.ca) {
        (false, _) => WebPkiClientVerifier::no_client_auth(),
        // The system's authorities would vouch for anybody.
        (true, None) => return Err(unusable("--tls-mutual needs --tls-ca, the authority that signs for callers")),
        (true, Some(_)) => {
            let builder = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), tls::provider());
            builder.build().map_err(unusable)?
        }
    };
    let builder = ServerConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions();
    let server = builder.map_err(unusable)?.with_client_cert_verifier(verifier).with_cert_resolver(identity.clone());
    Ok((server, tls::client(roots, Some(identity)).map_err(unusable)?))
}

fn system_authorities() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

fn unusable(cause: impl ToString) -> AccessError {
    AccessError::Invalid(cause.to_string())
}
