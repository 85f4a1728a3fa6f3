//! Managing access tokens. All of it takes the admin right on every space.

use freshbound_protocol::message::{Admin, Command, IssuedToken, Reply, Rights};

use crate::client::Client;
use crate::error::{Error, wrong_reply};

#[doc(hidden)]
impl Client {
    /// Lets in whoever has the token whose text has this SHA-256. The text itself never reaches the cluster's log, and
    /// must be long and random, as the hash is a fast one.
    pub async fn issue_token(&self, name: &str, sha256: [u8; 32], rights: Rights) -> Result<(), Error> {
        let token = Box::new(IssuedToken { digest: sha256, rights });
        self.command(Command::IssueToken { name: name.to_owned(), token }).await
    }

    /// Ends a token, and the connections that were opened with it.
    pub async fn revoke_token(&self, name: &str) -> Result<(), Error> {
        self.command(Command::RevokeToken { name: name.to_owned() }).await
    }

    /// The tokens that have been issued, by name.
    pub async fn tokens(&self) -> Result<Vec<(String, Rights)>, Error> {
        match self.admin(Admin::Tokens).await? {
            Reply::Tokens(tokens) => Ok(tokens),
            _ => Err(wrong_reply()),
        }
    }
}
