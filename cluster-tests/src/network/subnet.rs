//! Loopback addresses that no other test uses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};

/// Every port is below the ephemeral range, so no outgoing connection can take one while its node is down.
const CLAIM_PORT: u16 = 7399;
const NODE_PORT: u16 = 7400;
const PROXY_PORT: u16 = 7401;
const CONTROL_PORT: u16 = 7402;
const RESP_PORT: u16 = 7403;
const HTTP_PORT: u16 = 7404;
const FIRST_CLIENT_PORT: u16 = 7500;
const FIRST_CLIENT_RESP_PORT: u16 = 7800;

/// Hosts have two digits, so addresses sort alike as numbers and as text.
const FIRST_HOST: usize = 10;
const MOST_NODES: usize = 90;

const CLAIM_ATTEMPTS: usize = 100;

/// A block `127.x.y.0/24`, which is its holder's own until this is dropped. Each node has one host in it.
#[derive(Debug)]
pub struct Subnet {
    block: [u8; 2],
    _claim: TcpListener,
}

impl Subnet {
    pub fn claim() -> io::Result<Self> {
        let mut refusal = io::ErrorKind::AddrInUse.into();
        for _ in 0..CLAIM_ATTEMPTS {
            let block @ [x, y] = [fastrand::u8(64..255), fastrand::u8(..)];
            match TcpListener::bind((Ipv4Addr::new(127, x, y, 1), CLAIM_PORT)) {
                Ok(claim) => return Ok(Self { block, _claim: claim }),
                Err(error) => refusal = error,
            }
        }
        Err(refusal)
    }

    /// Where node number `node` listens.
    pub fn node(&self, node: usize) -> SocketAddr {
        self.address(node, NODE_PORT)
    }

    /// Where it serves the Redis protocol.
    pub fn resp(&self, node: usize) -> SocketAddr {
        self.address(node, RESP_PORT)
    }

    /// Where it serves HTTP.
    pub fn http(&self, node: usize) -> SocketAddr {
        self.address(node, HTTP_PORT)
    }

    /// The addresses of all the nodes that there can be.
    pub fn hosts(&self) -> impl Iterator<Item = IpAddr> {
        (0..MOST_NODES).map(|node| self.node(node).ip())
    }

    pub(crate) fn proxy(&self, node: usize) -> SocketAddr {
        self.address(node, PROXY_PORT)
    }

    pub(crate) fn control(&self, node: usize) -> SocketAddr {
        self.address(node, CONTROL_PORT)
    }

    pub(crate) fn client_proxy(&self, client: usize, node: usize) -> SocketAddr {
        self.address(node, FIRST_CLIENT_PORT + u16::from(u8::try_from(client).expect("clients are few")))
    }

    pub(crate) fn client_resp_proxy(&self, client: usize, node: usize) -> SocketAddr {
        self.address(node, FIRST_CLIENT_RESP_PORT + u16::from(u8::try_from(client).expect("clients are few")))
    }

    /// The node whose proxy is at `address`.
    pub(crate) fn node_behind(&self, address: &str) -> Option<usize> {
        let address = address.parse().ok()?;
        (0..MOST_NODES).find(|&node| self.proxy(node) == address)
    }

    fn address(&self, node: usize, port: u16) -> SocketAddr {
        assert!(node < MOST_NODES, "a subnet has room for {MOST_NODES} nodes");
        (Ipv4Addr::new(127, self.block[0], self.block[1], (FIRST_HOST + node) as u8), port).into()
    }
}
