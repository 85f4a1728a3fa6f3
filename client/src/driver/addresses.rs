//! The nodes that a client knows of, and the search for one to use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::ClusterId;
use freshbound_protocol::message::{Call, Caller, FromNode, Refusal, Request, Welcome};
use futures_util::future::{BoxFuture, select_all};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::near::Near;
use crate::wire::{Wire, WireError};

/// The head start that each address has on the next.
const STAGGER: Duration = Duration::from_millis(100);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const MOST_DISCOVERED: usize = 64;

/// A connection that has shaken hands.
pub(super) struct Reached {
    pub address: String,
    pub wire: Wire,
    pub cluster: Option<ClusterId>,
}

pub(crate) struct Addresses {
    given: Vec<String>,
    /// `None` if the client may talk only to those given.
    discovered: Option<Vec<String>>,
}

impl Addresses {
    pub fn new(given: Vec<String>, discovery: bool) -> Result<Self, Refusal> {
        if given.is_empty() {
            return Err(Refusal::Invalid("no address was given to connect to".to_owned()));
        }
        let has_port = |address: &&String| {
            address.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        if let Some(wrong) = given.iter().find(|address| !has_port(address)) {
            return Err(Refusal::Invalid(format!("{wrong:?} is not an address: write it as HOST:PORT")));
        }
        Ok(Self { given, discovered: discovery.then(Vec::new) })
    }

    pub(super) fn discover(&mut self, members: Vec<String>) {
        if let Some(discovered) = &mut self.discovered {
            *discovered = members.into_iter().filter(|member| !self.given.contains(member)).collect();
            discovered.truncate(MOST_DISCOVERED);
        }
    }

    /// Keeps trying until some node of the client's cluster answers. `last` is tried last.
    pub(super) fn reach_any(&self, near: Arc<Near>, last: Option<&str>) -> BoxFuture<'static, Reached> {
        self.search(near, last, false)
    }

    /// Like `reach_any`, but takes only a node that proves freshness.
    pub(super) fn reach_fresh(&self, near: Arc<Near>, last: &str) -> BoxFuture<'static, Reached> {
        self.search(near, Some(last), true)
    }

    fn search(&self, near: Arc<Near>, last: Option<&str>, must_prove: bool) -> BoxFuture<'static, Reached> {
        let mut order: Vec<String> = self.given.iter().chain(self.discovered.iter().flatten()).cloned().collect();
        if let Some(at) = order.iter().position(|address| Some(address.as_str()) == last) {
            order.rotate_left(at + 1);
        }
        let search = Arc::new(Search { near, must_prove, causes: Mutex::default() });
        search.report(&order[0], "no answer".to_owned());
        let attempts = (0..).zip(order).map(|(rank, address)| Box::pin(search.clone().persist(address, rank)));
        let first = select_all(attempts);
        Box::pin(async { first.await.0 })
    }
}

struct Search {
    near: Arc<Near>,
    must_prove: bool,
    causes: Mutex<BTreeMap<String, String>>,
}

impl Search {
    async fn persist(self: Arc<Self>, address: String, rank: u32) -> Reached {
        if rank > 0 {
            sleep(STAGGER * rank).await;
        }
        let mut pause = SHORTEST_PAUSE;
        loop {
            match timeout(ATTEMPT_TIMEOUT, self.attempt(&address)).await {
                Ok(Ok((wire, welcome))) => return Reached { address, wire, cluster: welcome.cluster },
                Ok(Err(error)) => self.report(&address, error.to_string()),
                Err(_) => self.report(&address, "no answer".to_owned()),
            }
            // Jitter keeps the clients of a node that comes back from arriving as one.
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn attempt(&self, address: &str) -> Result<(Wire, Welcome), WireError> {
        let (mut wire, welcome) = Wire::dial(address, Caller::Client).await?;
        if let Some(own) = self.near.cluster().filter(|own| !welcome.predecessors.contains(own)) {
            match welcome.cluster {
                Some(other) if other == own => {}
                Some(other) => return Err(WireError::Refused(format!("it is in cluster {other}, not in {own}"))),
                None => return Err(WireError::Refused("it has not joined a cluster yet".to_owned())),
            }
        }
        if self.must_prove {
            self.report(address, "it cannot reach a quorum".to_owned());
            let timeout_ms = ATTEMPT_TIMEOUT.as_millis() as u32 / 2;
            wire.queue(&Call { id: 0, timeout_ms, request: Request::Prove { max_age: Duration::ZERO } });
            if !matches!(wire.receive().await?, FromNode::Reply { result: Ok(_), .. }) {
                return Err(WireError::Refused("it cannot reach a quorum".to_owned()));
            }
        }
        Ok((wire, welcome))
    }

    fn report(&self, address: &str, cause: String) {
        let mut causes = self.causes.lock();
        causes.insert(address.to_owned(), cause);
        let causes: Vec<String> = causes.iter().map(|(address, cause)| format!("{address}: {cause}")).collect();
        let lacking = if self.must_prove { "has proven that it is in touch with a quorum" } else { "can be reached" };
        self.near.set_trouble(format!("no node {lacking} ({})", causes.join("; ")));
    }
}
