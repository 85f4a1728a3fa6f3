//! A value on its way into the cache, and what is known of how long it stays true.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::cache::{Computed, Ticket};
use freshbound_protocol::data::Tier;
use freshbound_protocol::time::Moment;

use super::cluster::Registration;
use crate::recording::Reads;

/// What a load or a write made.
pub(super) struct Made<V> {
    pub value: Arc<V>,
    /// Its tags, and what else it depends on. `None` if that is not all known, so that it must not be kept.
    pub ties: Option<(Vec<Bytes>, Reads)>,
    /// It reflects every invalidation that was acknowledged before this.
    pub as_of: Moment,
}

/// What a flight that starts now is sure to reflect, even if it ends in an error.
#[derive(Clone, Copy)]
pub(super) struct Outset {
    pub as_of: Moment,
    pub index: u64,
    /// Whether the client hears of every invalidation of the cache after that index.
    pub is_followed: bool,
}

pub(super) struct Fetched<V> {
    pub value: Arc<V>,
    pub tier: Tier,
    pub basis: Basis,
}

#[derive(Clone)]
pub(super) enum Basis {
    /// With no cluster, it is true until a write of this process supersedes it. Without its tags it cannot be kept.
    InProcess { tags: Option<Vec<Bytes>> },
    InCluster {
        /// It reflects every invalidation that was acknowledged before this moment, or logged up to this index.
        as_of: Moment,
        index: u64,
        /// Only its home can allow it to be kept.
        allowed: Option<Allowed>,
    },
}

#[derive(Clone)]
pub(super) struct Allowed {
    /// Taken before its home was asked.
    pub ticket: Ticket,
    pub terms: Computed<()>,
    pub loaded_ago: Duration,
    /// Of its key and its encoded value.
    pub bytes: usize,
}

impl<V> Clone for Fetched<V> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), tier: self.tier, basis: self.basis.clone() }
    }
}

/// How invalidations find an entry of the table.
pub(super) enum Link<K> {
    Tags(Box<[Bytes]>),
    Feed(Box<Registration<K>>),
}

impl<K> Link<K> {
    pub fn tags(&self) -> &[Bytes] {
        if let Link::Tags(tags) = self { tags } else { &[] }
    }

    pub fn registration(&self) -> Option<&Registration<K>> {
        if let Link::Feed(registration) = self { Some(registration) } else { None }
    }

    pub fn terms(&self) -> Option<Computed<()>> {
        self.registration().map(|registration| registration.terms.clone())
    }
}
