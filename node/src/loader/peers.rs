//! Connections to the other homes. One that fails is left alone until it has shown, in the background, that it is back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::Credentials;
use freshbound_client::{Client, Error};
use freshbound_protocol::id::NodeId;
use freshbound_protocol::message::{ListedNode, LoaderCall, LoaderReply, Refusal, Reply, Request};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};

use crate::feed::Holder;

/// A home answers within a quarter of a second, even while the caller has to wait for a lease.
const PATIENCE: Duration = Duration::from_secs(1);

const PROBE_PAUSE: Duration = Duration::from_millis(500);

/// Made by the first call that needs it.
type Connection = Arc<OnceCell<Client>>;

pub(super) struct Peers {
    holder: Arc<Holder>,
    credentials: Credentials,
    /// `None` while a home is being probed.
    known: Mutex<HashMap<(NodeId, String), Option<Connection>>>,
}

impl Peers {
    pub fn new(holder: Arc<Holder>, credentials: Credentials) -> Self {
        Self { holder, credentials, known: Mutex::default() }
    }

    /// `None` if `home` is of no use at the moment.
    pub async fn ask(self: &Arc<Self>, home: &ListedNode, call: LoaderCall) -> Option<LoaderReply> {
        let name = (home.id, home.address.clone());
        let connection = {
            let mut known = self.known.lock();
            if !known.contains_key(&name) {
                known.retain(|name, _| self.is_listed(name));
            }
            known.entry(name.clone()).or_insert_with(|| Some(Connection::default())).clone()?
        };
        let ask = async {
            let client = connection.get_or_try_init(|| self.connect(&home.address)).await?;
            client.call(Request::Loader(Box::new(call))).await
        };
        match timeout(PATIENCE, ask).await {
            Ok(Ok(Reply::Loader(reply))) => return Some(reply),
            // It works, and whatever is wrong with the call will be found here too.
            Ok(Err(Error::Refused(refusal))) if !matches!(refusal, Refusal::Unauthenticated(_)) => return None,
            _ => {}
        }
        let is_same = |known: &mut Connection| Arc::ptr_eq(known, &connection);
        if self.known.lock().get_mut(&name).and_then(|known| known.take_if(is_same)).is_some() {
            tracing::info!("{} does not answer, so other nodes stand in as the home of its keys", home.address);
            actix::spawn(self.clone().probe(name));
        }
        None
    }

    async fn probe(self: Arc<Self>, name: (NodeId, String)) {
        while self.is_listed(&name) {
            sleep(PROBE_PAUSE).await;
            if let Ok(client) = self.connect(&name.1).await
                && client.call(Request::Prove { max_age: PATIENCE }).await.is_ok()
            {
                self.known.lock().insert(name, Some(Arc::new(client.into())));
                return;
            }
        }
        self.known.lock().remove(&name);
    }

    fn is_listed(&self, (id, address): &(NodeId, String)) -> bool {
        self.holder.schema().outline.nodes.iter().any(|node| node.id == *id && node.address == *address)
    }

    async fn connect(&self, address: &str) -> Result<Client, Error> {
        let builder = Client::builder().near_cache_bytes(0).discovery(false).timeout(PATIENCE);
        builder.credentials(self.credentials.clone()).connect([address]).await
    }
}
