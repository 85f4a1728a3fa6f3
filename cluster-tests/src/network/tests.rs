use std::sync::Arc;
use std::time::{Duration, Instant};

use freshbound_client::internal::Wire;
use freshbound_protocol::message::{Caller, Hello};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::{Network, Subnet};

const SILENCE: Duration = Duration::from_millis(100);

/// A connection that node 1 made to node 0, through its proxy: the network, the caller's end and the callee's.
async fn link() -> (Network, Wire, Wire) {
    let subnet = Arc::new(Subnet::claim().unwrap());
    let listener = TcpListener::bind(subnet.node(0)).await.unwrap();
    let network = Network::new(subnet);
    let mut caller = Wire::new(TcpStream::connect(network.front(0)).await.unwrap()).unwrap();
    let hello = Hello::new(Caller::Scout { address: network.front(1) });
    caller.queue(&hello);
    caller.flush().await.unwrap();
    let mut callee = Wire::new(listener.accept().await.unwrap().0).unwrap();
    assert_eq!(callee.receive::<Hello>().await.unwrap(), hello);
    (network, caller, callee)
}

async fn send(wire: &mut Wire, number: u8) {
    wire.queue(&number);
    wire.flush().await.unwrap();
}

#[tokio::test]
async fn a_one_way_cut_holds_bytes_in_that_direction_until_it_heals() {
    let (network, mut caller, mut callee) = link().await;
    network.cut_one_way(1, 0);
    send(&mut caller, 1).await;
    send(&mut callee, 2).await;
    assert_eq!(caller.receive::<u8>().await.unwrap(), 2);
    assert!(timeout(SILENCE, callee.receive::<u8>()).await.is_err());
    network.heal();
    assert_eq!(callee.receive::<u8>().await.unwrap(), 1);
}

#[tokio::test]
async fn a_partition_hides_even_that_the_other_side_closed() {
    let (network, mut caller, callee) = link().await;
    network.isolate(0);
    drop(callee);
    assert!(timeout(SILENCE, caller.receive::<u8>()).await.is_err());
    network.heal();
    assert!(caller.receive::<u8>().await.is_err());
}

#[tokio::test]
async fn a_delay_slows_bytes_and_a_reset_loses_them() {
    let (network, mut caller, mut callee) = link().await;
    network.delay(0, 1, SILENCE);
    let sent = Instant::now();
    send(&mut callee, 1).await;
    assert_eq!(caller.receive::<u8>().await.unwrap(), 1);
    assert!(sent.elapsed() >= SILENCE);

    send(&mut callee, 2).await;
    network.reset(0, 1);
    assert!(caller.receive::<u8>().await.is_err());
}

#[tokio::test]
async fn a_throttle_holds_a_large_message_until_it_heals() {
    let (network, mut caller, mut callee) = link().await;
    network.throttle(1, 0, 10);
    caller.queue(&vec![7u8; 2000]);
    caller.flush().await.unwrap();
    assert!(timeout(SILENCE, callee.receive::<Vec<u8>>()).await.is_err());
    network.heal();
    assert_eq!(callee.receive::<Vec<u8>>().await.unwrap().len(), 2000);
}
