//! The spaces and the settings, as every node knows them, with a store or without.

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::message::{Outline, Refusal, SpaceOutline, SpaceSource};
use freshbound_protocol::proof::renewal_interval;

use crate::settings::{Settings, Startup};

/// It is replaced before the holder moves on, so it is never older than the position.
pub struct Schema {
    pub outline: Arc<Outline>,
    /// This node's, with the cluster's on top.
    pub settings: Settings,
    /// How often to renew the proof: well inside the tightest bound of any space.
    pub renewal: Duration,
}

impl Schema {
    pub fn new(outline: Arc<Outline>, startup: &Startup) -> Self {
        let mut schema = Self { settings: startup.resolve(&outline.settings), outline, renewal: Duration::ZERO };
        schema.renewal = renewal_interval(schema.outline.spaces.values().map(|space| schema.bound(space)));
        schema
    }

    pub fn space(&self, name: &str) -> Result<&SpaceOutline, Refusal> {
        self.outline.spaces.get(name).ok_or_else(|| Refusal::NoSuchSpace(name.to_owned()))
    }

    pub fn store_space(&self, name: &str) -> Result<&SpaceOutline, Refusal> {
        self.space(name).and_then(|space| space.options.source.require(SpaceSource::Store, name).map(|()| space))
    }

    pub fn loader_space(&self, name: &str) -> Result<&SpaceOutline, Refusal> {
        self.space(name).and_then(|space| space.options.source.require(SpaceSource::Loader, name).map(|()| space))
    }

    /// The bound of reads in `space` that name none.
    pub fn bound(&self, space: &SpaceOutline) -> Duration {
        space.options.max_staleness.unwrap_or(self.settings.max_staleness)
    }

    /// The same for a read of several store spaces.
    pub fn tightest_bound<'a>(&self, mut names: impl Iterator<Item = &'a str>) -> Result<Duration, Refusal> {
        names.try_fold(Duration::MAX, |tightest, name| Ok(tightest.min(self.bound(self.store_space(name)?))))
    }
}
