//! A certificate authority of a test's own.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use freshbound_client::Tls;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// An authority, and one certificate that it has signed, for nodes and clients alike. All are in PEM.
#[derive(Clone, Debug)]
pub struct Authority {
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

impl Authority {
    /// The certificate names these hosts or IP addresses.
    pub fn new(hosts: impl IntoIterator<Item = impl ToString>) -> Result<Self> {
        let mut own = CertificateParams::default();
        own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        own.distinguished_name.push(DnType::CommonName, format!("test authority {:x}", fastrand::u64(..)));
        let (issuer, key) = (CertifiedIssuer::self_signed(own, KeyPair::generate()?)?, KeyPair::generate()?);
        let hosts: Vec<String> = hosts.into_iter().map(|host| host.to_string()).collect();
        let certificate = CertificateParams::new(hosts)?.signed_by(&key, &issuer)?.pem();
        Ok(Self { ca: issuer.pem(), certificate, key: key.serialize_pem() })
    }

    /// Trusts the authority, and shows the certificate to a node that asks.
    pub fn client(&self) -> Tls {
        Tls::mutual(self.ca.as_bytes(), self.certificate.as_bytes(), self.key.as_bytes()).expect("they were just made")
    }

    /// Writes `ca.pem`, `cert.pem` and `key.pem`, and gives each with the variable that is to name it.
    pub fn write(&self, directory: &Path) -> Result<[(&'static str, PathBuf); 3]> {
        let write = |name, text| fs::write(directory.join(name), text).map(|()| directory.join(name));
        Ok([
            ("FRESHBOUND_TLS_CA", write("ca.pem", &self.ca)?),
            ("FRESHBOUND_TLS_CERT", write("cert.pem", &self.certificate)?),
            ("FRESHBOUND_TLS_KEY", write("key.pem", &self.key)?),
        ])
    }
}
