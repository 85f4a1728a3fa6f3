//! Why a loading cache has no value to give.

use std::fmt;
use std::sync::Arc;

use crate::error::Error;

/// A failed load. Trouble with the cluster is never one: the read then goes to the loader.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The loader's own error, which everyone who waited for that load shares.
    Loader(Arc<E>),
    /// The loader panicked, with this message.
    Panicked(String),
    /// The loader asked for its own key, directly or through other loads that wait for it. This is not seen from a
    /// task that the loader spawns, which cannot be told from any other caller: such a load never ends.
    Recursive,
    /// The cache was built without a loader.
    NoLoader,
    /// The bulk loader gave no value for a key that it was asked for.
    Missing,
    /// The key cannot be sent to the cluster: it is too long, or has no form in JSON.
    BadKey(Error),
}

impl<E> LoadError<E> {
    /// The loader's own error, if this is one.
    pub fn loader_error(&self) -> Option<&E> {
        if let LoadError::Loader(error) = self { Some(error) } else { None }
    }
}

impl<E> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match self {
            LoadError::Loader(error) => LoadError::Loader(error.clone()),
            LoadError::Panicked(message) => LoadError::Panicked(message.clone()),
            LoadError::Recursive => LoadError::Recursive,
            LoadError::NoLoader => LoadError::NoLoader,
            LoadError::Missing => LoadError::Missing,
            LoadError::BadKey(error) => LoadError::BadKey(error.clone()),
        }
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            LoadError::Loader(error) => write!(f, "the load failed: {error}"),
            LoadError::Panicked(message) => write!(f, "the loader panicked: {message}"),
            LoadError::Recursive => f.write_str("the loader asked for the key that it is loading"),
            LoadError::NoLoader => f.write_str("the cache has no loader: use get_with, or build it with one"),
            LoadError::Missing => f.write_str("the bulk loader gave no value for a key that it was asked for"),
            LoadError::BadKey(error) => write!(f, "the key cannot be used in a cluster: {error}"),
        }
    }
}

/// It does not ask that `E` be an `Error` too, as boxed errors are not.
impl<E: fmt::Debug + fmt::Display> std::error::Error for LoadError<E> {}
