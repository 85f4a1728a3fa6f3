//! The Redis protocol, on real nodes.

mod gets;
mod hostile;
mod import;
mod order;
mod peers;
mod tracking;

use cluster_tests::Node;
use cluster_tests::resp::RespClient;

async fn connect(node: &Node) -> RespClient {
    RespClient::connect(node.resp_address()).await.unwrap()
}
