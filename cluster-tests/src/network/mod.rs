//! A network that can be cut and slowed, link by link and in each direction, with no privileges.
//!
//! Each node advertises a proxy. A connection's first frame names the peer that made it, which tells the proxy what
//! link it is on. A numbered client has proxies of its own.
//!
//! A cut is silent, as when packets are dropped: nothing is refused or closed. Bytes wait, and arrive when the link
//! heals, as they would by retransmission.

mod proxy;
mod subnet;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::proxy::Proxy;
pub use self::subnet::Subnet;

/// One end of a link. A bare number stands for that node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Party {
    Node(usize),
    /// Whoever connects through [`Network::address_for_client`] with this number.
    Client(usize),
    /// Anyone else who connects to an advertised address.
    Guest,
}

impl From<usize> for Party {
    fn from(node: usize) -> Self {
        Party::Node(node)
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Party::Node(node) => write!(f, "node {node}"),
            Party::Client(client) => write!(f, "client {client}"),
            Party::Guest => f.write_str("a guest"),
        }
    }
}

/// The state of one direction of a link.
#[derive(Clone, Copy, Default)]
struct Flow {
    is_cut: bool,
    delay: Duration,
    bytes_per_second: Option<u32>,
    /// A connection ends when this changes.
    resets: u64,
}

type Flows = HashMap<(Party, Party), Flow>;

/// The proxies of one cluster. They run on the caller's Tokio runtime, and end when this is dropped.
pub struct Network {
    subnet: Arc<Subnet>,
    flows: watch::Sender<Flows>,
    nodes: Mutex<Vec<usize>>,
    listening: Mutex<Vec<SocketAddr>>,
    proxies: Mutex<JoinSet<()>>,
}

impl Network {
    pub(crate) fn new(subnet: Arc<Subnet>) -> Self {
        let flows = watch::Sender::default();
        Self { subnet, flows, nodes: Mutex::default(), listening: Mutex::default(), proxies: Mutex::default() }
    }

    /// The address for `node` to advertise.
    pub(crate) fn front(&self, node: usize) -> String {
        self.nodes.lock().push(node);
        self.listen(self.subnet.proxy(node), None, node, self.subnet.node(node))
    }

    /// The address at which `Party::Client(client)` reaches `node`. Turn that client's discovery off.
    pub fn address_for_client(&self, client: usize, node: usize) -> String {
        self.listen(self.subnet.client_proxy(client, node), Some(Party::Client(client)), node, self.subnet.node(node))
    }

    /// The address at which `Party::Client(client)` reaches the Redis protocol of `node`, over the same link.
    pub fn resp_address_for_client(&self, client: usize, node: usize) -> SocketAddr {
        let address = self.subnet.client_resp_proxy(client, node);
        self.listen(address, Some(Party::Client(client)), node, self.subnet.resp(node));
        address
    }

    /// Stops all bytes from `from` to `to`, whichever of them made the connection.
    pub fn cut_one_way(&self, from: impl Into<Party>, to: impl Into<Party>) {
        self.change(from.into(), to.into(), |flow| flow.is_cut = true);
    }

    /// Stops all bytes between the two.
    pub fn cut(&self, one: impl Into<Party>, other: impl Into<Party>) {
        let (one, other) = (one.into(), other.into());
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    /// Cuts a node off from all other nodes. Clients still reach it.
    pub fn isolate(&self, node: usize) {
        self.partition(&[node]);
    }

    /// Cuts the nodes of `side` off from all other nodes.
    pub fn partition(&self, side: &[usize]) {
        for &outside in self.nodes.lock().iter().filter(|node| !side.contains(node)) {
            side.iter().for_each(|&inside| self.cut(inside, outside));
        }
    }

    /// Makes bytes from `from` to `to` take this long.
    pub fn delay(&self, from: impl Into<Party>, to: impl Into<Party>, delay: Duration) {
        self.change(from.into(), to.into(), |flow| flow.delay = delay);
    }

    /// Limits the rate of each connection from `from` to `to`. So heartbeats pass while large entries crawl.
    pub fn throttle(&self, from: impl Into<Party>, to: impl Into<Party>, bytes_per_second: u32) {
        self.change(from.into(), to.into(), |flow| flow.bytes_per_second = Some(bytes_per_second));
    }

    /// Closes the connections between the two, and loses what was on its way. They may connect again at once.
    pub fn reset(&self, one: impl Into<Party>, other: impl Into<Party>) {
        let (one, other) = (one.into(), other.into());
        self.change(one, other, |flow| flow.resets += 1);
        self.change(other, one, |flow| flow.resets += 1);
    }

    /// Ends the cut, the delay and the throttle from `from` to `to`.
    pub fn heal_one_way(&self, from: impl Into<Party>, to: impl Into<Party>) {
        self.change(from.into(), to.into(), Flow::heal);
    }

    /// Ends every cut, delay and throttle.
    pub fn heal(&self) {
        self.flows.send_modify(|flows| flows.values_mut().for_each(Flow::heal));
    }

    fn change(&self, from: Party, to: Party, change: impl FnOnce(&mut Flow)) {
        self.flows.send_modify(|flows| change(flows.entry((from, to)).or_default()));
    }

    fn listen(&self, address: SocketAddr, caller: Option<Party>, node: usize, target: SocketAddr) -> String {
        let mut listening = self.listening.lock();
        if !listening.contains(&address) {
            let proxy = Proxy { subnet: self.subnet.clone(), flows: self.flows.subscribe(), caller, node, target };
            self.proxies.lock().spawn(proxy.listen(address).expect("the subnet's addresses are free"));
            listening.push(address);
        }
        address.to_string()
    }
}

impl Flow {
    fn heal(&mut self) {
        *self = Flow { resets: self.resets, ..Flow::default() };
    }
}
