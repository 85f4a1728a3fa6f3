//! Bytes of any length that can be written and checked without holding them.

use std::path::Path;

use anyhow::{Result, ensure};
use freshbound_client::Objects;
use tokio::fs::File;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncWrite, AsyncWriteExt};

/// A prime, so that no two blocks or pages of an object are alike.
const PERIOD: u64 = 1_000_003;

const SAMPLE_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Check {
    Everything,
    /// The length, and the start of each chunk.
    Samples,
}

pub(super) struct Content {
    period: Vec<u8>,
    length: u64,
}

impl Content {
    pub fn new(seed: u64, length: u64) -> Self {
        let mut period = vec![0; length.min(PERIOD) as usize];
        fastrand::Rng::with_seed(seed).fill(&mut period);
        Self { period, length }
    }

    pub async fn put(&self, objects: &Objects, name: &str) -> Result<()> {
        self.write_to(&mut objects.create(name).await?).await
    }

    pub async fn get(&self, objects: &Objects, name: &str, check: Check) -> Result<()> {
        self.expect(&mut objects.open(name).await?, check).await
    }

    /// It is synced, so that writing it back disturbs no measurement.
    pub async fn save(&self, path: &Path) -> Result<()> {
        let mut file = File::create(path).await?;
        self.write_to(&mut file).await?;
        Ok(file.sync_all().await?)
    }

    /// Reads to the end, and fails unless it finds this content.
    pub async fn expect(&self, reader: &mut (impl AsyncBufRead + Unpin), check: Check) -> Result<()> {
        let mut offset = 0;
        loop {
            let chunk = reader.fill_buf().await?;
            if chunk.is_empty() {
                ensure!(offset == self.length, "only {offset} of {} bytes came", self.length);
                return Ok(());
            }
            let expected = self.bytes_at(offset);
            ensure!(!expected.is_empty(), "more than {} bytes came", self.length);
            let length = chunk.len().min(expected.len());
            let compared = match check {
                Check::Everything => length,
                Check::Samples => length.min(SAMPLE_BYTES),
            };
            ensure!(chunk[..compared] == expected[..compared], "the {compared} bytes at {offset} are wrong");
            reader.consume(length);
            offset += length as u64;
        }
    }

    async fn write_to(&self, writer: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
        for offset in (0..self.length).step_by(PERIOD as usize) {
            writer.write_all(self.bytes_at(offset)).await?;
        }
        Ok(writer.shutdown().await?)
    }

    /// Up to the end of the period, or of the content.
    fn bytes_at(&self, offset: u64) -> &[u8] {
        let start = offset % PERIOD;
        &self.period[start as usize..PERIOD.min(start + self.length - offset) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::{Check, Content, PERIOD};

    #[tokio::test]
    async fn bytes_that_are_wrong_missing_or_extra_are_noticed() {
        let (content, mut bytes) = (Content::new(1, PERIOD + 1000), Vec::new());
        content.write_to(&mut bytes).await.unwrap();
        let passes = async |mut bytes: &[u8]| content.expect(&mut bytes, Check::Everything).await.is_ok();
        assert!(passes(&bytes).await);
        assert!(!passes(&bytes[..bytes.len() - 1]).await);
        assert!(!passes(&[&bytes[..], &[0]].concat()).await);
        *bytes.last_mut().unwrap() ^= 1;
        assert!(!passes(&bytes).await);
    }
}
