//! What is read from every holder at the end of a run.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::history::{Operation, Read, Who};
use super::session::Session;
use super::workload::Workload;

/// All that the clients used, by space and name.
#[derive(Default, Serialize, Deserialize)]
pub struct Inventory {
    keys: BTreeSet<(String, String)>,
    /// What a workload audits in its own way: groups, keys of the origin, and folders.
    groups: BTreeSet<(String, String)>,
}

impl Inventory {
    pub fn of(operations: Vec<Operation>) -> Self {
        let mut inventory = Self::default();
        for operation in operations {
            let is_plain = !operation.is_on_group() && !operation.is_on_origin() && !operation.is_on_objects();
            let list = if is_plain { &mut inventory.keys } else { &mut inventory.groups };
            list.insert((operation.space, operation.key));
        }
        inventory
    }

    /// Reads a workload's share. A node is asked for what its store has, and then for what its cache has.
    pub async fn audit(&self, workload: &dyn Workload, session: &mut Session) {
        for (space, key) in self.keys.iter().filter(|(space, _)| workload.spaces().contains(&space.as_str())) {
            let mut session = session.in_space(space);
            if matches!(session.who, Who::Auditor(_)) {
                session.scan(key, Read::strong()).await;
            }
            session.read(key, Read::default()).await;
        }
        for (_, group) in self.groups.iter().filter(|(space, _)| space == workload.name()) {
            workload.audit(session, group).await;
        }
    }
}
