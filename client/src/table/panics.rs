//! Keeping a panic in the application's code from the caller who happened to run it.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_util::FutureExt;

pub(super) const DESTRUCTOR: &str = "the destructor of a cached key or value";

pub(super) fn contain_panic<T>(culprit: &str, work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| log(culprit, &*payload)).ok()
}

pub(super) async fn contain_async_panic(culprit: &str, work: impl Future<Output = ()>) {
    if let Err(payload) = AssertUnwindSafe(work).catch_unwind().await {
        log(culprit, &*payload);
    }
}

fn log(culprit: &str, payload: &(dyn Any + Send)) {
    let panic =
        payload.downcast_ref::<&str>().copied().or_else(|| payload.downcast_ref::<String>().map(|text| &**text));
    tracing::error!(panic, "{culprit} panicked; the cache carries on");
}
