//! What a running load knows of itself: its tags, and the loads that it waits for.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use freshbound_protocol::limits::TAGS;
use parking_lot::Mutex;

use crate::recording;
use crate::space::copy;

tokio::task_local! {
    static CURRENT: Arc<Context>;
}

/// For each key that is being loaded, the keys that its loader is waiting for, in any cache of the process.
static WAITS: LazyLock<Mutex<HashMap<Node, Vec<Node>>>> = LazyLock::new(Mutex::default);

struct Context {
    loading: Vec<Node>,
    named: Mutex<Named>,
}

/// What a loader has said that its value depends on.
#[derive(Default)]
pub(super) struct Named {
    pub tags: HashSet<Bytes>,
    pub tables: HashSet<String>,
}

impl Named {
    fn is_within_limit(&self) -> bool {
        TAGS.check(self.tags.len() + self.tables.len()).is_ok()
    }
}

/// A key of some cache.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Node(usize, u64);

impl Node {
    pub fn new<C>(cache: &C, key: &impl Hash) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(std::ptr::from_ref(cache).addr(), HASHER.hash_one(key))
    }
}

/// Tags the value that is being loaded, so that [`Cache::invalidate_tag`](super::Cache::invalidate_tag) ends it.
///
/// Call it in the loader's own task: it returns false anywhere else. A bulk loader tags all of its values. A value with
/// more than 1,024 tags is not kept.
pub fn tag(tag: impl AsRef<[u8]>) -> bool {
    name(|named| named.tags.insert(copy(tag)))
}

/// Tags the value that is being loaded with a PostgreSQL table, so that any write to that or to a partition ends it.
///
/// The name is written as in SQL. The cache must have been built with [`tables_of`](super::CacheBuilder::tables_of),
/// and the loader must read from that very server, not from a standby. If the table cannot be followed, the value is
/// not kept and a warning says why. Otherwise it is like [`tag`].
pub fn tag_table(table: &str) -> bool {
    name(|named| named.tables.insert(table.to_owned()))
}

fn name(add: impl FnOnce(&mut Named) -> bool) -> bool {
    let add = |context: &Arc<Context>| {
        let mut named = context.named.lock();
        named.is_within_limit() && add(&mut named)
    };
    CURRENT.try_with(add).is_ok()
}

/// Runs the load of some keys. Also gives what it named, or `None` if that was too much.
pub(super) async fn run<T>(loading: Vec<Node>, load: impl Future<Output = T>) -> (T, Option<Named>) {
    let context = Arc::new(Context { loading, named: Mutex::default() });
    let output = CURRENT.scope(context.clone(), load).await;
    let named = std::mem::take(&mut *context.named.lock());
    (output, Some(named).filter(Named::is_within_limit))
}

/// Makes `work` a part of the load that is running here, on whichever thread it is run.
pub(crate) fn carry<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let (context, work) = (CURRENT.try_with(Arc::clone), recording::carry(work));
    move || match context {
        Ok(context) => CURRENT.sync_scope(context, work),
        Err(_) => work(),
    }
}

/// Says, until it is dropped, that the load that made it waits for a key.
pub(super) struct Wait(Option<(Arc<Context>, Node)>);

impl Wait {
    /// `None` if the wait would never end, as the load of `wanted` waits for the caller's own.
    pub fn begin(wanted: impl FnOnce() -> Node) -> Option<Self> {
        let Ok(context) = CURRENT.try_with(Arc::clone) else { return Some(Self(None)) };
        let (wanted, mut waits) = (wanted(), WAITS.lock());
        let (mut reached, mut next) = (HashSet::from([wanted]), vec![wanted]);
        while let Some(node) = next.pop() {
            next.extend(waits.get(&node).into_iter().flatten().filter(|&&awaited| reached.insert(awaited)));
        }
        if context.loading.iter().any(|own| reached.contains(own)) {
            return None;
        }
        context.loading.iter().for_each(|&own| waits.entry(own).or_default().push(wanted));
        Some(Self(Some((context, wanted))))
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let Some((context, wanted)) = &self.0 else { return };
        let mut waits = WAITS.lock();
        for own in &context.loading {
            let Some(awaited) = waits.get_mut(own) else { continue };
            awaited.iter().position(|node| node == wanted).map(|at| awaited.swap_remove(at));
            if awaited.is_empty() {
                waits.remove(own);
            }
        }
    }
}
