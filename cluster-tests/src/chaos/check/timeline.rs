//! When each result of a query was true.
//!
//! A result names no version, so it is dated by what it says. Versions put a group's acknowledged writes in one order,
//! and moment N is the time after the first N of them. The model tells at which moments a result could be returned.

use std::collections::BTreeMap;
use std::time::Duration;

use super::ledger::{Applied, Doubt, Group, Key};
use super::model::World;
use crate::chaos::history::{Call, Found, Operation, Outcome, Query};

pub struct Timeline<'a> {
    /// The acknowledged writes, in the order of their versions.
    pub writes: Vec<&'a Operation>,
    pub results: Vec<Dated<'a>>,
}

/// A query that succeeded.
pub struct Dated<'a> {
    pub operation: &'a Operation,
    pub query: &'a Query,
    pub found: &'a Found,
    /// Those that it may be true of, and that may have begun by its end. They are in order.
    pub moments: Vec<usize>,
}

impl<'a> Timeline<'a> {
    /// `keys` are all that the group's queries can come to.
    pub fn new(group: &Group<'a>, keys: &[&Key<'a>]) -> Self {
        let mut applied: Vec<&Applied<'a>> = keys.iter().flat_map(|key| &key.applied).collect();
        applied.sort_by_key(|write| write.version);
        let worlds = worlds(&applied, &keys.iter().flat_map(|key| &key.doubts).collect::<Vec<_>>());
        let writes: Vec<_> = applied.iter().map(|write| write.operation).collect();

        let (mut forecasts, mut results) = (BTreeMap::new(), Vec::new());
        for &operation in &group.operations {
            let (Call::Query(query), Outcome::Found(found)) = (&operation.call, &operation.outcome) else { continue };
            let forecasts: &Vec<_> = forecasts
                .entry(&query.question)
                .or_insert_with(|| worlds.iter().map(|world| world.forecast(group.space, &query.question)).collect());
            let last = writes.iter().take_while(|write| write.start <= operation.end).count();
            let moments = (0..=last).filter(|&moment| forecasts[moment].allows(&found.rows)).collect();
            results.push(Dated { operation, query, found, moments });
        }
        Self { writes, results }
    }

    /// The writes that `result` does not reflect, even at its latest moment. There are none if it has no moment.
    pub fn missed(&self, result: &Dated<'_>) -> impl Iterator<Item = &'a Operation> {
        self.writes[result.moments.last().copied().unwrap_or(self.writes.len())..].iter().copied()
    }

    /// The write that made `result` untrue for good.
    pub fn outdated_by(&self, result: &Dated<'_>) -> Option<&'a Operation> {
        self.missed(result).next()
    }

    /// For how long that write had been acknowledged when the query started.
    ///
    /// A later write that was acknowledged sooner counts too, as no moment has that one without this one.
    pub fn staleness(&self, result: &Dated<'_>) -> Duration {
        let first = self.missed(result).map(|write| write.end).min();
        first.map_or(Duration::ZERO, |acknowledged| result.operation.start.saturating_sub(acknowledged))
    }
}

/// The world at each moment.
fn worlds<'a>(applied: &[&Applied<'a>], doubts: &[&Doubt<'a>]) -> Vec<World<'a>> {
    let (mut world, mut worlds, mut version) = (World::default(), Vec::new(), 0);
    for next in applied.iter().map(Some).chain([None]) {
        let may_land = |doubt: &&&Doubt<'_>| {
            doubt.highest_version > version && next.is_none_or(|next| doubt.operation.start <= next.operation.end)
        };
        // They may land in any order.
        while doubts.iter().filter(may_land).any(|doubt| {
            let Operation { space, key, .. } = doubt.operation;
            world.allow(space, key, &doubt.write.change)
        }) {}
        worlds.push(world.clone());
        if let Some(next) = next {
            world.apply(&next.operation.space, &next.operation.key, &next.write.change);
            version = next.version;
        }
    }
    worlds
}
