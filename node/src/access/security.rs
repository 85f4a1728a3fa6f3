//! What a node is started with to protect itself, and where it may therefore listen.

use std::net::SocketAddr;
use std::sync::Arc;

use freshbound_client::internal::Credentials;
use freshbound_protocol::message::Secret;
use rustix::fs::Mode;

use super::certificates::{Certificates, TlsFiles};
use super::files::AccessError;

/// A shorter token could be found by trying.
const SHORTEST_GOOD_TOKEN: usize = 16;

/// The default has no token and no TLS, and so listens only on loopback.
#[derive(Clone, Default)]
pub struct Security {
    /// The node shows the first to others. Each makes its bearer an admin.
    pub(super) tokens: Vec<Secret>,
    pub(super) certificates: Option<Arc<Certificates>>,
    is_insecure: bool,
}

impl Security {
    /// `is_insecure` lets a node with no token listen anywhere.
    pub fn new(tokens: Vec<Secret>, is_insecure: bool) -> Self {
        Self { tokens, certificates: None, is_insecure }
    }

    pub fn with_tls(self, files: TlsFiles, is_mutual: bool) -> Result<Self, AccessError> {
        Ok(Self { certificates: Some(Arc::new(Certificates::load(files, is_mutual)?)), ..self })
    }

    /// What the node calls others with.
    pub fn credentials(&self) -> Credentials {
        let tls = self.certificates.as_ref().map(|certificates| certificates.client.clone());
        Credentials { token: self.tokens.first().cloned(), tls }
    }

    /// Refuses an address that would leave the node open to a network, or gives the warnings that listening there needs.
    pub fn vet(&self, address: SocketAddr) -> Result<Vec<String>, AccessError> {
        if address.ip().to_canonical().is_loopback() {
            return Ok(Vec::new());
        }
        if self.tokens.is_empty() && !self.is_insecure {
            return Err(AccessError::Invalid(format!(
                "{address} is not a loopback address, so listening there needs a token. Set FRESHBOUND_TOKEN or \
                 --token-file, or add --insecure to let anybody who reaches it read and change everything"
            )));
        }
        let has_short_token = self.tokens.iter().any(|token| token.reveal().len() < SHORTEST_GOOD_TOKEN);
        let risks = [
            (self.tokens.is_empty(), "needs no token: anybody who reaches it can read and change everything"),
            (!self.tokens.is_empty() && self.certificates.is_none(), "has no TLS: tokens and data travel unencrypted"),
            (has_short_token, "takes an admin token that is short enough to be guessed"),
        ];
        Ok(risks.into_iter().filter(|(is_run, _)| *is_run).map(|(_, risk)| format!("{address} {risk}")).collect())
    }

    /// From now on, the files and directories that this process and its children make are their owner's alone.
    pub fn make_files_private() {
        rustix::process::umask(Mode::RWXG | Mode::RWXO);
    }
}

impl std::fmt::Debug for Security {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Security").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::{Secret, Security};

    #[test]
    fn only_loopback_is_open_without_a_token_or_leave() {
        let vet = |tokens: &[&str], is_insecure, address: &str| {
            let security = Security::new(tokens.iter().copied().map(Secret::new).collect(), is_insecure);
            security.vet(address.parse().unwrap()).map(|all| all.join("; ")).map_err(|error| error.to_string())
        };
        for address in ["127.0.0.1:1", "127.8.9.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert_eq!(vet(&[], false, address).unwrap(), "");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(vet(&[], false, address).unwrap_err().contains("--insecure"));
            assert!(vet(&[], true, address).unwrap().contains("needs no token"));
            assert!(vet(&["sixteen-or-longer"], false, address).unwrap().ends_with("travel unencrypted"));
            assert!(vet(&["short"], false, address).unwrap().ends_with("guessed"));
        }
    }
}
