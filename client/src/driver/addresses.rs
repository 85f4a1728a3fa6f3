//! The nodes that a client knows of, and the search for one to use.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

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
/// Between an edge's attempts to go back to an upstream that it was given.
const HOMECOMING_PAUSE: Duration = Duration::from_secs(1);
const MOST_DISCOVERED: usize = 64;

/// A connection that has shaken hands.
pub(super) struct Reached {
    pub address: String,
    pub wire: Wire,
    pub welcome: Welcome,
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
        // A URL, or several addresses in one text, would be looked up as a name until the time is up.
        let is_host = |host: &str| !host.is_empty() && !host.contains(['/', ',']);
        let is_address = |address: &&String| {
            address.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok())
        };
        if let Some(wrong) = given.iter().find(|address| !is_address(address)) {
            return Err(Refusal::Invalid(format!("{wrong:?} is not an address: write it as HOST:PORT")));
        }
        Ok(Self { given, discovered: discovery.then(Vec::new) })
    }

    pub fn discover(&mut self, members: Vec<String>) {
        if let Some(discovered) = &mut self.discovered {
            *discovered = members.into_iter().filter(|member| !self.given.contains(member)).collect();
            discovered.truncate(MOST_DISCOVERED);
        }
    }

    /// Keeps trying until some node of the client's cluster answers. `last` is tried last.
    pub(super) fn reach_any(&self, near: Arc<Near>, last: Option<&str>) -> BoxFuture<'static, Reached> {
        self.search(near, last, Need::Any)
    }

    /// Like `reach_any`, but takes only a node that proves freshness.
    pub(super) fn reach_fresh(&self, near: Arc<Near>, last: &str) -> BoxFuture<'static, Reached> {
        self.search(near, Some(last), Need::Fresh)
    }

    /// For an edge that follows the node at `now`, and was not told to. Otherwise a tree would flatten with each
    /// failure.
    pub(super) fn reach_given(&self, near: Arc<Near>, now: &str) -> Option<BoxFuture<'static, Reached>> {
        (near.edge.is_some() && !self.given.iter().any(|given| given == now))
            .then(|| Search::start(near, self.given.clone(), Need::Preferred))
    }

    fn search(&self, near: Arc<Near>, last: Option<&str>, need: Need) -> BoxFuture<'static, Reached> {
        let mut order: Vec<String> = self.given.iter().chain(self.discovered.iter().flatten()).cloned().collect();
        if let Some(at) = order.iter().position(|address| Some(address.as_str()) == last) {
            order.rotate_left(at + 1);
        }
        Search::start(near, order, need)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Need {
    Any,
    /// One that proves freshness.
    Fresh,
    /// The same, but there is no hurry and nothing to report: the connection that there is works.
    Preferred,
}

struct Search {
    near: Arc<Near>,
    need: Need,
    causes: Mutex<BTreeMap<String, String>>,
    /// The addresses with no attempt that has failed, and the first denial.
    verdicts: Mutex<(BTreeSet<String>, Option<Refusal>)>,
}

impl Search {
    fn start(near: Arc<Near>, order: Vec<String>, need: Need) -> BoxFuture<'static, Reached> {
        let verdicts = Mutex::new((order.iter().cloned().collect(), None));
        let search = Arc::new(Search { near, need, causes: Mutex::default(), verdicts });
        search.report(&order[0], "no answer".to_owned());
        let attempts = (0..).zip(order).map(|(rank, address)| Box::pin(search.clone().persist(address, rank)));
        let first = select_all(attempts);
        Box::pin(async { first.await.0 })
    }

    async fn persist(self: Arc<Self>, address: String, rank: u32) -> Reached {
        if rank > 0 {
            sleep(STAGGER * rank).await;
        }
        let mut pause = SHORTEST_PAUSE;
        loop {
            if self.need == Need::Preferred {
                sleep(HOMECOMING_PAUSE).await;
            }
            match timeout(ATTEMPT_TIMEOUT, self.attempt(&address)).await {
                Ok(Ok((wire, welcome))) => return Reached { address, wire, welcome },
                Ok(Err(error)) => self.fail(&address, error),
                Err(_) => self.fail(&address, WireError::Refused("no answer".to_owned())),
            }
            // Jitter keeps the clients of a node that comes back from arriving as one.
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn attempt(&self, address: &str) -> Result<(Wire, Welcome), WireError> {
        let edge = self.near.edge.as_ref();
        let caller = edge.map_or(Caller::Client, |edge| edge.caller());
        let (mut wire, welcome) = Wire::dial(address, caller, &self.near.credentials).await?;
        edge.map_or(Ok(()), |edge| edge.vet(address, &welcome)).map_err(WireError::Refused)?;
        if let Some(own) = self.near.cluster().filter(|own| !welcome.predecessors.contains(own)) {
            match welcome.cluster {
                Some(other) if other == own => {}
                Some(other) => return Err(WireError::Refused(format!("it is in cluster {other}, not in {own}"))),
                None => return Err(WireError::Refused("it has not joined a cluster yet".to_owned())),
            }
        }
        if self.need != Need::Any {
            self.report(address, "it cannot reach a quorum".to_owned());
            let timeout_ms = ATTEMPT_TIMEOUT.as_millis() as u32 / 2;
            wire.queue(&Call { id: 0, timeout_ms, request: Request::Prove { max_age: Duration::ZERO } });
            if !matches!(wire.receive().await?, FromNode::Reply { result: Ok(_), .. }) {
                return Err(WireError::Refused("it cannot reach a quorum".to_owned()));
            }
        }
        Ok((wire, welcome))
    }

    /// One denial is not the last word, as its address may have passed to another cluster. An edge only keeps trying:
    /// its own clients are not at fault.
    fn fail(&self, address: &str, error: WireError) {
        self.report(address, error.to_string());
        let (untried, denial) = &mut *self.verdicts.lock();
        untried.remove(address);
        if let WireError::Denied(cause) = error {
            denial.get_or_insert(Refusal::Unauthenticated(cause));
        }
        if untried.is_empty() && denial.is_some() && self.need == Need::Any && self.near.edge.is_none() {
            self.near.denial.send_replace(denial.clone());
        }
    }

    fn report(&self, address: &str, cause: String) {
        let lacking = match self.need {
            Need::Any => "can be reached",
            Need::Fresh => "has proven that it is in touch with a quorum",
            Need::Preferred => return,
        };
        let mut causes = self.causes.lock();
        causes.insert(address.to_owned(), cause);
        let causes: Vec<String> = causes.iter().map(|(address, cause)| format!("{address}: {cause}")).collect();
        self.near.set_trouble(format!("no node {lacking} ({})", causes.join("; ")));
    }
}
