//! Loaders that block, and the threads that they run on.
//!
//! A read of one key runs its loader on its own thread. A refresh in the background must not hold up the runtime, and
//! one load of a `get_all` must not hold up the others, which it may be waiting for. So those go to other threads.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

use super::forward::options;
use super::runtime::{join, wait};
use crate::cache::carry;
use crate::{CacheKey, Shareable};

tokio::task_local! {
    static IS_ONLY_LOAD: bool;
}

/// How a cache gets its values, for [`CacheBuilder::build_with`](super::CacheBuilder::build_with).
#[must_use]
pub struct Loader<K, V, E>(pub(super) crate::Loader<K, V, E>);

impl<K: CacheKey, V: Shareable, E: Shareable> Loader<K, V, E> {
    /// Loads one key at a time.
    pub fn new(load: impl Fn(K) -> Result<V, E> + Send + Sync + 'static) -> Self {
        Self(crate::Loader::new(asynchronous(load)))
    }

    /// For a cache that is filled by `get_with` and `put`, or by a bulk loader alone.
    pub fn none() -> Self {
        Self(crate::Loader::none())
    }

    /// See the async [`Loader::bulk`](crate::Loader::bulk).
    pub fn bulk<I>(self, load: impl Fn(Vec<K>) -> Result<I, E> + Send + Sync + 'static) -> Self
    where
        I: IntoIterator<Item = (K, V)>,
    {
        Self(self.0.bulk(asynchronous(move |keys| load(keys).map(Vec::from_iter))))
    }

    /// See the async [`Loader::reload`](crate::Loader::reload).
    pub fn reload(self, reload: impl Fn(K, Arc<V>) -> Result<Arc<V>, E> + Send + Sync + 'static) -> Self {
        let reload = asynchronous(move |(key, old)| reload(key, old));
        Self(self.0.reload(move |key, old| reload((key, old))))
    }

    options! { Loader: fn memoized(); }
}

impl<K, V, E> fmt::Debug for Loader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(super) fn wait_for_one<F: Future>(read: F) -> F::Output {
    wait(IS_ONLY_LOAD.scope(true, read))
}

/// It says so even though that is the default, as it may be called by the loader of a single read.
pub(super) fn wait_for_many<F: Future>(read: F) -> F::Output {
    wait(IS_ONLY_LOAD.scope(false, read))
}

fn asynchronous<In: Send + 'static, Out: Send + 'static>(
    function: impl Fn(In) -> Out + Send + Sync + 'static,
) -> impl Fn(In) -> BoxFuture<'static, Out> + Send + Sync + 'static {
    let function = Arc::new(function);
    move |input| {
        let function = function.clone();
        Box::pin(async move {
            let (run, is_only_load) = (move || function(input), IS_ONLY_LOAD.try_with(|is| *is).unwrap_or(false));
            match Handle::try_current() {
                Ok(runtime) if !is_only_load => join(runtime.spawn_blocking(carry(run))).await,
                _ => run(),
            }
        })
    }
}
