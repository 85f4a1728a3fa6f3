//! `explain` and `audit`.

use super::{KEY, SPAN, Table, pin_variants};
use crate::data::Tier;
use crate::feed::{Invalidation, Target};
use crate::id::{NodeId, SpaceId, Version};
use crate::message::{Audit, Explanation, Holding, Inspect, Inspected, Inspection, LastChange, Probe, Role, Stale};
use crate::range::Slice;

pub fn call(inspection: Inspection) -> Box<Inspect> {
    Box::new(Inspect { node: Some(NodeId(5)), inspection })
}

pub fn inspections() -> Table<Inspection> {
    vec![
        (Inspection::Nodes, "00"),
        (Inspection::Explain { space: "s".into(), key: KEY }, "01 01 's 01 'k"),
        (Inspection::Audit { samples: 4 }, "02 04"),
        (Inspection::Truth(vec![Probe { space: SpaceId(3), key: KEY, slice: Slice::ALL }]), "03 01 03 01 'k 000000"),
    ]
}

#[test]
fn inspections_and_their_replies_are_pinned() {
    pin_variants(inspections());
    let (version, result) = (Some(Version(6)), Stale::Result { space: "s".into(), query: "q".into() });
    let key = Stale::Key { space: "s".into(), key: KEY, tier: Tier::Disk, held: version, stored: None };
    pin_variants(vec![(key, "00 01 's 01 'k 06 0106 00"), (result.clone(), "01 01 's 01 'q")]);

    let holdings = vec![Holding { tier: Tier::Disk, exists: true, version, held_for: Some(SPAN), is_served: false }];
    let invalidation = Invalidation { space: SpaceId(3), target: Target::Cleared, version: Version(6), writer: None };
    let last_change = Some(LastChange { invalidation, index: 7, ago: Some(SPAN) });
    let explanation = Explanation { role: Role::Edge, proof_age: None, bound: SPAN, holdings, last_change };
    let audit = Audit { keys_in_memory: 4, keys_on_disk: 5, results: 6, stale: 7, listed: vec![result] };
    pin_variants(vec![
        (Inspected::Nodes { own: NodeId(5), listed: Vec::new() }, "00 05 00"),
        (Inspected::Explained(explanation), "01 05 00 0203 01 06 01 0106 010203 00 01 03030600 07 010203"),
        (Inspected::Audited(audit), "02 04050607 01 01 01 's 01 'q"),
        (Inspected::Truth(vec![None]), "03 01 00"),
        (Inspected::Failed("no".into()), "04 02 'no"),
    ]);
}
