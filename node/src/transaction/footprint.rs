//! What a transaction has read and written in one space. This is what commits, and nothing is ever evicted from it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::message::{Action, Check, Failure, Refusal, Work};
use freshbound_protocol::range::ByteRange;

use super::pending::Pending;
use crate::metrics::SpaceMeters;
use crate::store::describe_change;

/// What a check is about.
#[derive(PartialEq, Eq, Hash)]
enum Subject {
    Key(Bytes),
    Keys(ByteRange),
    IndexEntries(ByteRange),
}

/// What counts against the limits on a request.
#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    pub bytes: usize,
    pub items: usize,
}

pub(super) struct Footprint {
    pub space: String,
    pub meters: Arc<SpaceMeters>,
    checks: HashMap<Subject, Check>,
    pending: BTreeMap<Bytes, Pending>,
    /// By the number of their index.
    pub shadows: HashMap<u64, Shadow>,
    pub size: Size,
}

/// The entries that the pending writes would have in one index.
#[derive(Default)]
pub(super) struct Shadow {
    /// The keys that were written since their entries were worked out.
    pub outdated: HashSet<Bytes>,
    /// The keys whose stored entry no longer counts, with the name of their new one.
    names: HashMap<Bytes, Option<Bytes>>,
    keys: BTreeMap<Bytes, Bytes>,
    pub bytes: usize,
}

impl Footprint {
    pub fn new(space: String, meters: Arc<SpaceMeters>) -> Self {
        let (checks, pending, shadows, size) = Default::default();
        Self { space, meters, checks, pending, shadows, size }
    }

    pub fn check_count(&self) -> usize {
        self.checks.len()
    }

    pub fn pending(&self, key: &[u8]) -> Option<&Pending> {
        self.pending.get(key)
    }

    /// Notes something that was read. If it was read before and was different, the first reading stands.
    pub fn observe(&mut self, check: Check) -> Result<(), Failure> {
        let subject = match &check {
            Check::Key { key, .. } => Subject::Key(key.clone()),
            Check::Keys { range, .. } => Subject::Keys(range.clone()),
            Check::IndexEntries { range, .. } => Subject::IndexEntries(range.clone()),
        };
        let first = self.checks.entry(subject).or_insert_with(|| {
            self.size = Size { bytes: self.size.bytes + check.weight(), items: self.size.items + check.items() };
            check.clone()
        });
        if *first == check { Ok(()) } else { Err(Failure::TransactionConflict(describe_change(&self.space, &check))) }
    }

    pub fn forget(&mut self, key: &Bytes) {
        if !self.pending(key).is_some_and(|pending| pending.rests_on_absence)
            && let Some(check) = self.checks.remove(&Subject::Key(key.clone()))
        {
            self.size = Size { bytes: self.size.bytes - check.weight(), items: self.size.items - check.items() };
        }
        self.outdate(key);
    }

    pub fn write(&mut self, key: &Bytes, action: Action, ttl: Option<Duration>) -> Result<&Pending, Refusal> {
        // A key's first write is never refused, so no empty change is left behind.
        let pending = self.pending.entry(key.clone()).or_insert_with(|| {
            let empty = Pending::default();
            self.size =
                Size { bytes: self.size.bytes + key.len() + empty.weight(), items: self.size.items + empty.items() };
            empty
        });
        let (bytes, items) = (self.size.bytes - pending.weight(), self.size.items - pending.items());
        pending.add(action, ttl)?;
        self.size = Size { bytes: bytes + pending.weight(), items: items + pending.items() };
        self.outdate(key);
        Ok(&self.pending[key])
    }

    /// Lets later writes make the key anew, after it was read and found absent.
    pub fn start_anew(&mut self, key: &Bytes) -> Result<(), Refusal> {
        self.write(key, Action::Delete, None)?;
        self.pending.get_mut(key).into_iter().for_each(|pending| pending.rests_on_absence = true);
        Ok(())
    }

    pub fn shadow(&mut self, index: u64) -> &mut Shadow {
        let outdated = || Shadow { outdated: self.pending.keys().cloned().collect(), ..Shadow::default() };
        self.shadows.entry(index).or_insert_with(outdated)
    }

    /// Its writes, without its checks.
    pub fn writes(&self) -> Work {
        let mutations = self.pending.iter().flat_map(|(key, pending)| pending.mutations(key)).collect();
        Work { space: self.space.clone(), checks: Vec::new(), mutations }
    }

    pub fn into_work(self) -> Work {
        let writes = self.writes();
        Work { checks: self.checks.into_values().collect(), ..writes }
    }

    fn outdate(&mut self, key: &Bytes) {
        if self.pending.contains_key(key) {
            for shadow in self.shadows.values_mut() {
                shadow.outdated.insert(key.clone());
            }
        }
    }
}

impl Shadow {
    /// Puts the entry called `name`, or none, in place of whatever is stored for `key`.
    pub fn set(&mut self, key: Bytes, name: Option<Bytes>) {
        if let Some(old) = self.names.insert(key.clone(), name.clone()).flatten() {
            self.bytes -= old.len();
            self.keys.remove(&old);
        }
        if let Some(name) = name {
            self.bytes += name.len();
            self.keys.insert(name, key);
        }
    }

    /// The keys that a look-up of `names` finds, where the store has `stored`: each entry's name, and its key.
    pub fn over(&self, stored: &[(Bytes, Bytes)], names: &ByteRange) -> Vec<Bytes> {
        let stored = stored.iter().filter(|(_, key)| !self.names.contains_key(key)).map(|(name, key)| (name, key));
        let own = self.keys.range(names.start.clone()..).take_while(|(name, _)| names.ends_after(name));
        let mut all: Vec<_> = stored.chain(own).collect();
        all.sort();
        all.into_iter().map(|(_, key)| key.clone()).collect()
    }
}
