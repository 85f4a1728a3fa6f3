//! Who is let in, and what each may do.
//!
//! A node that is started with an admin token asks every caller for a token: that one, or one that was issued through
//! the log. Issued tokens are part of the outline, so an edge judges them as a member does, and then calls upstream
//! under its own. A node without a token takes everybody for an admin.
//!
//! A listener calls [`Doorkeeper::secure`] on each new connection and [`Doorkeeper::authenticate`] on its token. It
//! checks each request against the rights of the [`Pass`], and closes the connection when that lapses.

mod certificates;
mod files;
mod pass;
mod rules;
mod security;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::{Socket, clock};
use freshbound_protocol::message::TokenDigest;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsStream;

use self::certificates::Certificates;
pub use self::certificates::TlsFiles;
pub use self::files::{AccessError, read_tokens};
pub use self::pass::{Denial, Pass};
pub use self::rules::{authorize, authorize_program};
pub use self::security::Security;
use crate::feed::Holder;

/// How long a new connection waits for a proof that its token is judged by the latest list.
const PROOF_PATIENCE: Duration = Duration::from_millis(500);

pub struct Doorkeeper {
    /// Of the tokens that the node was started with.
    admins: Vec<TokenDigest>,
    certificates: Option<Arc<Certificates>>,
    holder: Arc<Holder>,
}

impl Doorkeeper {
    /// Watches the certificates' files from the current thread.
    pub fn start(security: Security, holder: Arc<Holder>) -> Self {
        let Security { tokens, certificates, .. } = security;
        if let Some(certificates) = certificates.clone() {
            actix::spawn(certificates.keep_loaded());
        }
        Self { admins: tokens.iter().map(|token| digest_of(token.reveal().as_bytes())).collect(), certificates, holder }
    }

    pub fn needs_token(&self) -> bool {
        !self.admins.is_empty()
    }

    pub fn speaks_tls(&self) -> bool {
        self.certificates.is_some()
    }

    /// Makes the handshake of TLS, if the node speaks it. The caller sets the time limit.
    pub fn secure(&self, stream: TcpStream) -> impl Future<Output = io::Result<Socket>> + Send + use<> {
        let acceptor = self.certificates.as_ref().map(|certificates| certificates.acceptor());
        async move {
            stream.set_nodelay(true)?;
            match acceptor {
                Some(acceptor) => Ok(TlsStream::from(acceptor.accept(stream).await?).into()),
                None => Ok(stream.into()),
            }
        }
    }

    /// With a quorum, this reflects every token that was issued or revoked before the call.
    pub async fn authenticate(&self, token: Option<&[u8]>) -> Result<Pass, Denial> {
        let Some(digest) = self.unless_admin(token)? else { return Ok(Pass::of_admin()) };
        let is_current = timeout(PROOF_PATIENCE, self.holder.prove(clock::now(), Duration::ZERO)).await.is_ok();
        match Pass::find(&self.holder, &digest) {
            Some(pass) => pass.confirmed(),
            None if is_current => Err(Denial::WrongToken),
            None => Err(Denial::Unconfirmed),
        }
    }

    /// The same by the tokens last heard of. There can be no proof until members have let each other in.
    pub fn authenticate_unproven(&self, token: Option<&[u8]>) -> Result<Pass, Denial> {
        let Some(digest) = self.unless_admin(token)? else { return Ok(Pass::of_admin()) };
        Pass::find(&self.holder, &digest).ok_or(Denial::WrongToken)
    }

    pub fn warnings(&self) -> Option<String> {
        self.certificates.as_ref()?.trouble()
    }

    /// The digest of a token that is still to be looked up.
    fn unless_admin(&self, token: Option<&[u8]>) -> Result<Option<TokenDigest>, Denial> {
        if !self.needs_token() {
            return Ok(None);
        }
        let digest = digest_of(token.ok_or(Denial::NoToken)?);
        Ok(find_digest(&digest, self.admins.iter().map(|admin| (admin, ()))).is_none().then_some(digest))
    }
}

pub fn digest_of(token: &[u8]) -> TokenDigest {
    digest(&SHA256, token).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// Compares every one, each in constant time.
fn find_digest<'a, T>(wanted: &TokenDigest, all: impl Iterator<Item = (&'a TokenDigest, T)>) -> Option<T> {
    all.fold(None, |found, (digest, it)| if digest.ct_eq(wanted).into() { Some(it) } else { found })
}
