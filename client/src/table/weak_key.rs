//! Keys that are compared by identity and keep nothing alive.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

/// A key that stands for one `Arc` and its clones, whatever they hold, and does not keep it alive.
///
/// It does keep the address taken, so a later `Arc` is never mistaken for a collected one.
pub struct WeakKey<T: ?Sized>(Weak<T>);

impl<T: ?Sized> WeakKey<T> {
    /// The key that stands for `target`.
    pub fn new(target: &Arc<T>) -> Self {
        Self(Arc::downgrade(target))
    }

    /// The target, unless it has been collected.
    pub fn upgrade(&self) -> Option<Arc<T>> {
        self.0.upgrade()
    }

    /// Whether the last `Arc` of the target has been dropped.
    pub fn is_collected(&self) -> bool {
        self.0.strong_count() == 0
    }

    fn address(&self) -> *const () {
        self.0.as_ptr().cast()
    }
}

impl<T: ?Sized> Clone for WeakKey<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> PartialEq for WeakKey<T> {
    fn eq(&self, other: &Self) -> bool {
        self.address() == other.address()
    }
}

impl<T: ?Sized> Eq for WeakKey<T> {}

impl<T: ?Sized> Hash for WeakKey<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.address().hash(state);
    }
}

impl<T: ?Sized> fmt::Debug for WeakKey<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("WeakKey").field(&self.address()).finish()
    }
}
