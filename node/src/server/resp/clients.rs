//! What one connection can know of the others, and the way that it passes invalidations to them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::reply::Protocol;
use super::tracking::Notice;

/// Past this, what waits for a client becomes one notice to drop everything.
const MOST_NOTICE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Clients {
    last_id: AtomicI64,
    open: Mutex<BTreeMap<i64, Arc<Client>>>,
}

pub(super) struct Client {
    pub id: i64,
    pub profile: Mutex<Profile>,
    /// The client's, and the node's.
    addresses: (SocketAddr, SocketAddr),
    opened: Instant,
    /// With their weight.
    notices: Mutex<(Vec<Notice>, usize)>,
    posted: Notify,
}

/// None of the texts has a space or a control character.
#[derive(Default)]
pub(super) struct Profile {
    pub name: String,
    pub library: String,
    pub library_version: String,
    /// The name of its token, if that was issued.
    pub user: Option<String>,
    pub database: usize,
    pub protocol: Protocol,
}

impl Clients {
    pub fn add(&self, addresses: (SocketAddr, SocketAddr)) -> Arc<Client> {
        let (id, (profile, notices, posted)) = (self.last_id.fetch_add(1, Relaxed) + 1, Default::default());
        let client = Arc::new(Client { id, profile, addresses, opened: Instant::now(), notices, posted });
        self.open.lock().insert(id, client.clone());
        client
    }

    pub fn remove(&self, id: i64) {
        self.open.lock().remove(&id);
    }

    pub fn find(&self, id: i64) -> Option<Arc<Client>> {
        self.open.lock().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        self.open.lock().values().cloned().collect()
    }

    /// How many are open, and how many there have been.
    pub fn counts(&self) -> (usize, i64) {
        (self.open.lock().len(), self.last_id.load(Relaxed))
    }
}

impl Client {
    pub fn post(&self, notice: Notice) {
        let (waiting, bytes) = &mut *self.notices.lock();
        *bytes += notice.weight();
        waiting.push(notice);
        if *bytes > MOST_NOTICE_BYTES {
            (*waiting, *bytes) = (vec![Notice::Everything], 0);
        }
        self.posted.notify_one();
    }

    /// Dropping the future loses nothing.
    pub async fn next_notices(&self) -> Vec<Notice> {
        self.posted.notified().await;
        std::mem::take(&mut *self.notices.lock()).0
    }

    /// Its line of `CLIENT LIST`.
    pub fn describe(&self) -> String {
        let Profile { name, library, library_version, user, database, protocol } = &*self.profile.lock();
        let user = user.as_deref().unwrap_or("default");
        let (id, (address, own_address), age) = (self.id, self.addresses, self.opened.elapsed().as_secs());
        format!(
            "id={id} addr={address} laddr={own_address} name={name} age={age} db={database} user={user} resp={} \
             lib-name={library} lib-ver={library_version}\n",
            *protocol as u8
        )
    }
}
