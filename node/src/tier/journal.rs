//! The format of a journal: frames, each of which takes the index from one position of the feed to a later one.
//!
//! A frame is its length (4 bytes), its checksum (8 bytes) and its body. It counts whole or not at all, so a position
//! is never durable without the removals that lead up to it. Each names the checksum of the frame before, across
//! files too, so nothing can be lost from the middle unnoticed.

use std::collections::BTreeSet;
use std::sync::Arc;

use freshbound_protocol::codec;
use freshbound_protocol::dependency::Dependencies;
use freshbound_protocol::id::{ClusterId, Position, SpaceId};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::name::Digest;
use super::record::Extent;

/// Of all the files. It is the key of each frame's checksum, so a frame of another format never decodes.
pub(super) const FORMAT: u64 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Frame {
    pub follows: u64,
    /// Removals are no longer recorded for what earlier segments hold, so those are void even if their files are there.
    pub oldest_segment: u64,
    /// Where every verified entry is true, once the losses and then the puts are carried out.
    pub bookmark: Bookmark,
    pub losses: Losses,
    pub puts: Vec<Put>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub cluster: ClusterId,
    pub position: Position,
}

/// What has become of the entries of earlier frames.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Losses {
    pub everything: bool,
    pub gap: bool,
    pub keys_of: BTreeSet<SpaceId>,
    pub results_of: BTreeSet<SpaceId>,
    pub entries: Vec<Digest>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Put {
    pub digest: Digest,
    pub kind: Kind,
    pub is_verified: bool,
    pub extent: Extent,
}

/// What ends an entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    Key(SpaceId),
    Computed(Arc<Dependencies>),
    Block,
}

impl Frame {
    /// Also returns its checksum.
    pub fn encode(&self) -> (Vec<u8>, u64) {
        let body = codec::encode(self);
        let checksum = checksum(&body);
        ([&(body.len() as u32).to_be_bytes()[..], &checksum.to_be_bytes(), &body].concat(), checksum)
    }
}

/// The frames and their checksums, up to the first that is torn or damaged.
pub(super) fn frames(mut journal: &[u8]) -> impl Iterator<Item = (Frame, u64)> {
    std::iter::from_fn(move || {
        let (length, rest) = journal.split_first_chunk()?;
        let (claimed, rest) = rest.split_first_chunk()?;
        let (body, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        let checksum = Some(checksum(body)).filter(|actual| actual.to_be_bytes() == *claimed)?;
        let frame = codec::decode(body).ok()?;
        journal = rest;
        Some((frame, checksum))
    })
}

fn checksum(body: &[u8]) -> u64 {
    SipHasher13::new_with_keys(FORMAT, 0).hash(body)
}
