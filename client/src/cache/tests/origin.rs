//! A source of values whose every load stays open until the test answers it.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::TryFutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{Loader, tag};

pub const PANIC_MESSAGE: &str = "on purpose";

/// A loader's error. It is neither `Clone` nor an `Error`, as a cache must ask for neither.
#[derive(Debug, PartialEq, Eq)]
pub struct Fault(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Asked {
    Load(u64),
    /// By the future that a `get_with` brought.
    Own(u64),
    Reload {
        key: u64,
        old: u64,
    },
    Bulk(Vec<u64>),
}

enum Reply {
    Values(Vec<(u64, u64)>, Option<u8>),
    Fault(Fault),
    Panic,
}

#[derive(Clone, Default)]
pub struct Origin(Arc<Mutex<VecDeque<Request>>>);

impl Origin {
    pub fn loader(&self) -> Loader<u64, u64, Fault> {
        let origin = self.clone();
        Loader::new(move |key| origin.ask_for_one(Asked::Load(key)))
    }

    pub fn reloader(&self) -> Loader<u64, u64, Fault> {
        let origin = self.clone();
        self.loader().reload(move |key, old| origin.ask_for_one(Asked::Reload { key, old: *old }).map_ok(Arc::new))
    }

    pub fn with_bulk(&self, loader: Loader<u64, u64, Fault>) -> Loader<u64, u64, Fault> {
        let origin = self.clone();
        loader.bulk(move |keys| origin.clone().ask(Asked::Bulk(keys)))
    }

    /// It asks only once it is awaited.
    pub fn ask_for_one(&self, asked: Asked) -> impl Future<Output = Result<u64, Fault>> + use<> {
        self.clone().ask(asked).map_ok(|values| values[0].1)
    }

    async fn ask(self, asked: Asked) -> Result<Vec<(u64, u64)>, Fault> {
        let (sender, reply) = oneshot::channel();
        self.0.lock().push_back(Request { asked, sender });
        match reply.await {
            Ok(Reply::Values(values, label)) => {
                label.into_iter().for_each(|label| assert!(tag([label])));
                Ok(values)
            }
            Ok(Reply::Fault(fault)) => Err(fault),
            // Unlike `panic!`, it prints nothing.
            Ok(Reply::Panic) => std::panic::resume_unwind(Box::new(PANIC_MESSAGE)),
            Err(_unanswered) => std::future::pending().await,
        }
    }

    /// The oldest request that the test has not seen, which must be this one.
    #[track_caller]
    pub fn expect(&self, asked: Asked) -> Request {
        let request = self.0.lock().pop_front();
        assert_eq!(request.as_ref().map(|request| &request.asked), Some(&asked));
        request.unwrap()
    }

    #[track_caller]
    pub fn expect_nothing(&self) {
        assert_eq!(self.0.lock().front().map(|request| request.asked.clone()), None);
    }
}

/// A load that is open.
pub struct Request {
    asked: Asked,
    sender: oneshot::Sender<Reply>,
}

impl Request {
    pub fn give(self, value: u64) {
        self.give_tagged(value, None);
    }

    pub fn give_tagged(self, value: u64, tag: Option<u8>) {
        let (Asked::Load(key) | Asked::Own(key) | Asked::Reload { key, .. }) = self.asked else {
            panic!("a bulk load is answered with keys");
        };
        self.reply(Reply::Values(vec![(key, value)], tag));
    }

    pub fn give_all(self, values: impl IntoIterator<Item = (u64, u64)>) {
        self.reply(Reply::Values(values.into_iter().collect(), None));
    }

    pub fn fail(self, fault: Fault) {
        self.reply(Reply::Fault(fault));
    }

    pub fn panic(self) {
        self.reply(Reply::Panic);
    }

    pub fn is_cancelled(&self) -> bool {
        self.sender.is_closed()
    }

    fn reply(self, reply: Reply) {
        assert!(self.sender.send(reply).is_ok(), "{:?} was cancelled", self.asked);
    }
}
