//! Access tokens, and what they allow.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::admin::check_new_name;
use super::{Refusal, Right};
use crate::limits::Limit;

pub const TOKENS: Limit = Limit { name: "tokens in a cluster", most: 1024 };
pub const TOKEN_BYTES: Limit = Limit { name: "bytes in a token", most: 1024 };
const GRANTS: Limit = Limit { name: "spaces that a token names", most: 64 };

/// The text of an access token. It has no `Display`, and its `Debug` shows nothing.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// What a token allows. The default allows nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights {
    /// On every space, and on the cluster itself.
    pub everywhere: Option<Right>,
    /// By name, so they hold for a space that is made later, or again.
    pub spaces: BTreeMap<String, Right>,
}

impl Rights {
    pub fn everywhere(right: Right) -> Self {
        Self { everywhere: Some(right), spaces: BTreeMap::new() }
    }

    /// Adds a right on one space.
    #[must_use]
    pub fn on(mut self, space: &str, right: Right) -> Self {
        let held = self.spaces.entry(space.to_owned()).or_insert(right);
        *held = right.max(*held);
        self
    }

    pub fn allows(&self, right: Right, space: &str) -> bool {
        self.allows_everywhere(right) || self.spaces.get(space).is_some_and(|&held| held >= right)
    }

    pub fn allows_everywhere(&self, right: Right) -> bool {
        self.everywhere >= Some(right)
    }

    pub fn require(&self, right: Right, space: &str) -> Result<(), Refusal> {
        let refusal = || Refusal::NotPermitted { right, space: Some(space.to_owned()) };
        self.allows(right, space).then_some(()).ok_or_else(refusal)
    }

    pub fn require_everywhere(&self, right: Right) -> Result<(), Refusal> {
        self.allows_everywhere(right).then_some(()).ok_or(Refusal::NotPermitted { right, space: None })
    }
}

/// The SHA-256 of a token's text.
pub type TokenDigest = [u8; 32];

/// All that the cluster keeps of a token, under its name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IssuedToken {
    pub digest: TokenDigest,
    pub rights: Rights,
}

impl IssuedToken {
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>() + self.rights.spaces.keys().map(|name| size_of::<String>() + name.len()).sum::<usize>()
    }

    pub(super) fn check(&self, name: &str) -> Result<(), Refusal> {
        check_new_name(name, "a token")?;
        GRANTS.check(self.rights.spaces.len())?;
        self.rights.spaces.keys().try_for_each(|space| check_new_name(space, "a space"))
    }
}
