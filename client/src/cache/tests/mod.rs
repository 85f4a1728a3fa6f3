//! The cache without a cluster. A test plays the [`Origin`] and polls each [`Call`] itself, so it chooses the order of
//! all events, and a call that would hang fails instead.

mod bulk;
mod cancellation;
mod eviction;
mod model;
mod origin;
mod population;
mod references;
mod refresh;
mod removal;
mod view;

use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;

use self::origin::{Fault, Origin};
use crate::{Cache, CacheBuilder, FakeClock, InProcess, Loader, RemovalCause};

const SECOND: Duration = Duration::from_secs(1);

type Numbers = Cache<u64, u64, Fault>;
type Options = CacheBuilder<u64, u64, InProcess>;

/// A key, its value and why they left.
type Removed = (u64, u64, RemovalCause);

/// A cache with a fake clock and a record of removals. When the test ends its books are audited, and it must have asked
/// nothing of the origin that the test did not expect.
struct Fixture {
    cache: Numbers,
    origin: Origin,
    clock: FakeClock,
    removals: Arc<Mutex<Vec<Removed>>>,
}

impl Fixture {
    fn new(options: Options) -> Self {
        Self::with_loader(options, Origin::loader)
    }

    fn with_loader(options: Options, loader: impl FnOnce(&Origin) -> Loader<u64, u64, Fault>) -> Self {
        let (origin, clock, removals) = (Origin::default(), FakeClock::default(), Arc::new(Mutex::new(Vec::new())));
        let record = removals.clone();
        let cache = options
            .clock(clock.clone())
            .on_removal(move |left| record.lock().push((left.key, *left.value.unwrap(), left.cause)))
            .build_with(loader(&origin));
        Self { cache, origin, clock, removals }
    }

    fn set(&self, key: u64, value: u64) {
        at_once(self.put(key, value)).unwrap();
    }

    /// A `get` that must not wait.
    #[track_caller]
    fn hit(&self, key: u64) -> u64 {
        *at_once(self.get(&key)).unwrap()
    }

    /// In order of key. It is no use of them.
    fn contents(&self) -> Vec<(u64, u64)> {
        let mut contents: Vec<_> = self.iter().map(|(key, value)| (key, *value)).collect();
        contents.sort_unstable();
        contents
    }

    fn take_removals(&self) -> Vec<Removed> {
        std::mem::take(&mut self.removals.lock())
    }
}

impl Deref for Fixture {
    type Target = Numbers;

    fn deref(&self) -> &Numbers {
        &self.cache
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.origin.expect_nothing();
            self.cache.inner.table.audit();
        }
    }
}

/// A call in progress. To drop it is to cancel it.
struct Call<'a, T>(LocalBoxFuture<'a, T>);

impl<'a, T: Debug> Call<'a, T> {
    fn new(call: impl Future<Output = T> + 'a) -> Self {
        // Tokio would make a call wait only because its task has done much already.
        Self(tokio::task::coop::unconstrained(call).boxed_local())
    }

    fn poll(&mut self) -> Option<T> {
        self.0.as_mut().now_or_never()
    }

    #[track_caller]
    fn goes_on_waiting(&mut self) {
        let result = self.poll();
        assert!(result.is_none(), "the call did not wait, and gave {result:?}");
    }

    #[track_caller]
    fn result(mut self) -> T {
        self.poll().expect("the call is still waiting")
    }
}

/// Starts a call that must have to wait.
#[track_caller]
fn waiting<'a, T: Debug>(call: impl Future<Output = T> + 'a) -> Call<'a, T> {
    let mut call = Call::new(call);
    call.goes_on_waiting();
    call
}

#[track_caller]
fn at_once<T: Debug>(call: impl Future<Output = T>) -> T {
    Call::new(call).result()
}

/// A test's runtime has one thread, so the tasks that a cache has spawned run now and at no other time.
async fn run_background_tasks() {
    tokio::task::yield_now().await;
}
