//! Issuing and revoking access tokens. They are few and every node needs them all, so they are in the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;

use freshbound_protocol::id::Version;
use freshbound_protocol::message::{IssuedToken, Refusal, TOKENS};

use super::catalog::{Catalog, TOKENS_KEY};
use super::draft::Data;

impl Data {
    pub(super) fn issue_token(&mut self, name: String, token: IssuedToken) -> Result<Version, Refusal> {
        let tokens = &mut self.catalog.tokens;
        if tokens.contains_key(&name) {
            return Err(Refusal::Invalid(format!("a token named {name:?} already exists")));
        }
        // Revoking one of the two would end neither.
        if let Some((other, _)) = tokens.iter().find(|(_, other)| other.digest == token.digest) {
            return Err(Refusal::Invalid(format!("the same token has been issued under the name {other:?}")));
        }
        TOKENS.check(tokens.len() + 1)?;
        Arc::make_mut(tokens).insert(name, token);
        Ok(self.announce_tokens())
    }

    pub(super) fn revoke_token(&mut self, name: &str) -> Result<Version, Refusal> {
        let revoked = Arc::make_mut(&mut self.catalog.tokens).remove(name);
        revoked.ok_or_else(|| Refusal::Invalid(format!("there is no token named {name:?}")))?;
        Ok(self.announce_tokens())
    }

    fn announce_tokens(&mut self) -> Version {
        self.catalog.last_version = self.catalog.next_version();
        self.invalidate_system(TOKENS_KEY);
        self.catalog.last_version
    }
}

/// A cluster's own tokens stay in force through a restore, as one of them may be making it.
pub(super) fn merge_tokens(own: &Catalog, backup: &Catalog) -> Arc<BTreeMap<String, IssuedToken>> {
    let is_new = |(_, token): &(&String, &IssuedToken)| own.tokens.values().all(|own| own.digest != token.digest);
    let all = backup.tokens.iter().filter(is_new).chain(&*own.tokens);
    Arc::new(all.map(|(name, token)| (name.clone(), token.clone())).collect())
}
