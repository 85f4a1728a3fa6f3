//! The settings of the block service.

use std::time::Duration;

use freshbound_protocol::object::BLOCK_BYTES;

use super::units::{format_size, parse_bytes};

#[derive(Clone, Debug, PartialEq)]
pub struct ObjectSettings {
    pub buffer_size: usize,
    /// In bytes, for each reader.
    pub readahead: usize,
    /// In blocks that are fetched at once.
    pub prefetch: usize,
    pub max_uploads: usize,
    pub writeback: bool,
    pub upload_delay: Duration,
    pub machine_credentials: bool,
}

impl ObjectSettings {
    pub(super) const BLANK: Self = Self {
        buffer_size: 0,
        readahead: 0,
        prefetch: 0,
        max_uploads: 0,
        writeback: false,
        upload_delay: Duration::ZERO,
        machine_credentials: false,
    };
}

/// A quarter of the buffer is for one reader's readahead.
pub(super) fn parse_buffer_size(text: &str) -> Result<usize, String> {
    const LEAST: usize = 4 * BLOCK_BYTES;
    let bytes = Some(parse_bytes(text)?).filter(|&bytes| bytes >= LEAST);
    bytes.ok_or_else(|| format!("it must be at least {}", format_size(LEAST as u64)))
}
