//! What a client's callers share with its driver: the near cache, its proof, and the state of each space.

mod downstream;
pub(crate) mod followers;
pub(crate) mod leases;
pub(crate) mod watchers;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::cache::{Allowance, Cache, Occupancy, Scope, Ticket};
use freshbound_protocol::id::{ClusterId, Position, Receipt, SpaceId};
use freshbound_protocol::message::{Answers, Demand, Refusal};
use freshbound_protocol::proof::Freshness;
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::Moment;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub use self::downstream::Downstream;
use self::followers::Followers;
use self::leases::Leases;
use self::watchers::Watchers;
use crate::flights::Flights;
use crate::socket::Credentials;

/// A fill waits for its task to be polled, and no longer, so a short history is enough to check it.
const HISTORY_BYTES: usize = 1 << 20;

pub(crate) struct Near {
    pub cache: Arc<Cache>,
    pub proofs: Arc<Proofs>,
    /// The edge whose cache this is, if it is no application's.
    pub edge: Option<Arc<dyn Downstream>>,
    pub followers: Followers,
    pub is_enabled: bool,
    capacity: u64,
    has_room_for_results: Once,
    /// The address of the node that the driver is using, or last did.
    pub node: watch::Sender<String>,
    pub credentials: Credentials,
    /// Why the nodes turn the token away, from when all have been tried until one takes it.
    pub denial: watch::Sender<Option<Refusal>>,
    /// Zero until it is known.
    cluster: AtomicU64,
    /// Why calls are not being answered, as far as the driver can tell.
    trouble: Mutex<String>,
    spaces: Mutex<HashMap<String, Weak<SpaceState>>>,
}

impl Near {
    pub fn new(capacity: u64, credentials: Credentials) -> Self {
        Self {
            cache: Arc::new(Cache::new(Position::default(), capacity, HISTORY_BYTES)),
            proofs: Arc::default(),
            edge: None,
            followers: Followers::default(),
            is_enabled: capacity > 0,
            capacity,
            has_room_for_results: Once::new(),
            node: watch::Sender::default(),
            credentials,
            denial: watch::Sender::default(),
            cluster: 0.into(),
            trouble: Mutex::default(),
            spaces: Mutex::default(),
        }
    }

    pub fn of_edge(
        cache: Arc<Cache>,
        proofs: Arc<Proofs>,
        edge: Arc<dyn Downstream>,
        credentials: Credentials,
    ) -> Self {
        Self { cache, proofs, edge: Some(edge), ..Self::new(0, credentials) }
    }

    pub fn occupancy(&self) -> Occupancy {
        let (mut held, (results, result_bytes)) = (self.cache.occupancy(), self.cache.results_held());
        (held.entries, held.bytes, held.capacity) = (held.entries + results, held.bytes + result_bytes, self.capacity);
        held
    }

    /// Takes the results' share from the entries, the first time. The results of all spaces share it.
    pub fn room_for_results(&self) -> Allowance {
        let bytes = self.capacity / 4;
        self.has_room_for_results.call_once(|| self.cache.set_capacity(self.capacity - bytes));
        let bytes_of_one = self.capacity / 10;
        Allowance { space: SpaceId::SYSTEM, results: u64::MAX, bytes, bytes_of_one, bytes_of_all_spaces: bytes }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        Some(self.cluster.load(Acquire)).filter(|&id| id != 0).map(ClusterId)
    }

    pub fn set_cluster(&self, cluster: ClusterId) {
        self.cluster.store(cluster.0, Release);
    }

    pub fn has_reached(&self, receipt: Receipt) -> bool {
        self.cluster().is_some_and(|cluster| receipt.is_reached(cluster, self.cache.index()))
    }

    pub fn trouble(&self) -> String {
        self.trouble.lock().clone()
    }

    pub fn set_trouble(&self, trouble: String) {
        *self.trouble.lock() = trouble;
    }

    /// The state that all handles on the space called `name` share.
    pub fn space(&self, name: &str) -> Arc<SpaceState> {
        let mut spaces = self.spaces.lock();
        if let Some(state) = spaces.get(name).and_then(Weak::upgrade) {
            return state;
        }
        if spaces.len() == spaces.capacity() {
            spaces.retain(|_, state| state.strong_count() > 0);
        }
        let state = Arc::new(SpaceState { name: name.to_owned(), bound: UNKNOWN.into(), ..SpaceState::default() });
        spaces.insert(name.to_owned(), Arc::downgrade(&state));
        state
    }

    /// Waits until a read that started at `start` is proven to be within `bound`, and returns its age.
    pub async fn prove(&self, start: Moment, bound: Duration) -> Duration {
        self.proofs.wait(self.cache.freshness(), start, bound).await
    }
}

/// Between a holder's reads and whoever gets its proofs.
#[derive(Default)]
pub struct Proofs {
    /// A read waits for one.
    pub wanted: Notify,
    came: watch::Sender<()>,
}

impl Proofs {
    /// Waits until a read that started at `start` is proven to be within `bound`, and returns its age.
    pub async fn wait(&self, freshness: &Freshness, start: Moment, bound: Duration) -> Duration {
        let mut came = self.came.subscribe();
        loop {
            if let Some(age) = freshness.age_within(start, bound) {
                return age;
            }
            freshness.want(start, bound);
            self.wanted.notify_one();
            came.changed().await.expect("the sender is a field of self");
        }
    }

    /// Tells the reads that wait that one has been accepted.
    pub fn announce(&self) {
        self.came.send_replace(());
    }
}

const UNKNOWN: u64 = u64::MAX;

#[derive(Default)]
pub(crate) struct SpaceState {
    pub name: String,
    pub scope: Arc<Scope>,
    /// The id that it had when it was last subscribed to.
    id: AtomicU64,
    /// The space's own bound, in nanoseconds.
    bound: AtomicU64,
    /// Only equal reads are shared, so none waits for a stricter one.
    pub loads: Flights<(Bytes, Slice, Demand), Loaded>,
    pub watchers: Watchers,
    pub leases: Leases,
}

pub(crate) struct Loaded {
    pub ticket: Ticket,
    pub answers: Answers,
}

impl SpaceState {
    /// `None` until the space is subscribed to, and again when its settings change.
    #[inline]
    pub fn bound(&self) -> Option<Duration> {
        Some(self.bound.load(Acquire)).filter(|&nanos| nanos != UNKNOWN).map(Duration::from_nanos)
    }

    pub fn id(&self) -> SpaceId {
        SpaceId(self.id.load(Acquire))
    }

    pub fn set_id(&self, id: SpaceId) {
        self.id.store(id.0, Release);
    }

    pub fn set_bound(&self, bound: Option<Duration>) {
        self.bound.store(bound.and_then(|bound| bound.as_nanos().try_into().ok()).unwrap_or(UNKNOWN), Release);
    }
}
