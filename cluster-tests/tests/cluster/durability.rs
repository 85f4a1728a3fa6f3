//! An acknowledged write is never lost, and never applied twice.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Party, eventually};
use freshbound_client::Error;
use futures_util::future::{join_all, try_join_all};

use crate::bad_input::{files_in, put_back};

const LONG: Duration = Duration::from_secs(60);

#[tokio::test]
async fn every_acknowledged_write_survives_a_power_cut_on_all_nodes_under_load() {
    let cluster = Cluster::builder().set("store.write_buffer", "64KiB").set("log.retain", "32KiB").start().await;
    let space = cluster.client().await.space("default");
    let (acknowledged, is_over) = (RefCell::new(Vec::new()), Cell::new(false));
    let write = async |writer: usize| {
        for key in (0..100_000).map(|count| format!("{writer}/{count}")).take_while(|_| !is_over.get()) {
            if space.put(&key, &key).timeout(Duration::from_secs(1)).await.is_ok() {
                acknowledged.borrow_mut().push(key);
            }
        }
    };
    let crash = async {
        for round in 1..=3 {
            eventually("writes flow", async || Ok(acknowledged.borrow().len() >= round * 600)).await;
            cluster.kill_all();
            is_over.set(round == 3);
            cluster.nodes().iter().for_each(|node| node.start());
        }
    };
    tokio::join!(join_all((0..16).map(write)), crash);

    cluster.until_serving().await;
    let keys = acknowledged.take();
    for node in cluster.nodes() {
        let entries = node.uncached_client().await.space("default").get_many(&keys).strong().await.unwrap();
        let lost: Vec<_> = keys.iter().zip(&entries).filter(|(key, entry)| entry.text() != Some(key)).collect();
        assert_eq!(lost, [], "on node {}", node.index());
    }
}

#[tokio::test]
async fn eight_clients_count_exactly_through_leader_kills() {
    let cluster = Cluster::start(3).await;
    let (counts, is_over) = (RefCell::new(Vec::new()), Cell::new(false));
    let count = async |client: usize| {
        let addresses = cluster.addresses().into_iter().cycle().skip(client).take(3);
        let space = freshbound_client::Client::connect(addresses).await?.space("default");
        for _ in (0..100_000).take_while(|_| !is_over.get()) {
            let counted = space.increment("counter", 1).timeout(LONG).await?;
            counts.borrow_mut().push(counted.value);
        }
        Ok::<_, Error>(())
    };
    let kill_leaders = async {
        for _ in 0..3 {
            let leader = cluster.node(cluster.leader().await);
            let before = counts.borrow().len();
            eventually("increments flow", async || Ok(counts.borrow().len() >= before + 200)).await;
            leader.restart().await;
        }
        is_over.set(true);
    };
    tokio::join!(try_join_all((0..8).map(count)), kill_leaders).0.unwrap();

    let mut counts = counts.take();
    counts.sort_unstable();
    assert_eq!(counts, (1..=counts.len() as i64).collect::<Vec<_>>());
    let total = cluster.client().await.space("default").get("counter").strong().await.unwrap();
    assert_eq!(total.text(), Some(&*counts.len().to_string()));
}

#[tokio::test]
async fn of_five_voters_three_go_on_and_two_acknowledge_and_prove_nothing() {
    let cluster = Cluster::builder().nodes(5).proxied().start().await;
    let leader = cluster.leader().await;
    let others = cluster.others(leader);
    let (minority, majority) = ([leader, others[0]], &others[1..]);
    let space_on = async |node: usize| cluster.node(node).client().await.space("default");
    let (cut_off, writer) = (join_all(minority.map(space_on)).await, space_on(majority[0]).await);
    writer.put("role", "admin").await.unwrap();
    for space in &cut_off {
        assert_eq!(space.get("role").strong().await.unwrap().text(), Some("admin"));
    }

    cluster.network().partition(&minority);
    writer.put("role", "guest").timeout(LONG).await.unwrap();
    let (acknowledged, briefly) = (Instant::now(), Duration::from_millis(500));
    for space in &cut_off {
        let read = space.get("role").max_staleness(acknowledged.elapsed()).timeout(briefly).await;
        assert!(matches!(read, Err(Error::NotFresh(_))), "{read:?}");
        assert!(space.put("other", "value").timeout(briefly).await.is_err());
    }

    // The write is now on the disk of just one of the three that are left.
    cluster.kill_all();
    cluster.network().heal();
    let survivors = [minority[0], minority[1], majority[2]];
    survivors.into_iter().for_each(|node| cluster.node(node).start());
    cluster.until_serving().await;
    for node in survivors {
        assert_eq!(space_on(node).await.get("role").strong().await.unwrap().text(), Some("guest"), "on node {node}");
    }
}

#[tokio::test]
async fn a_deep_pipeline_keeps_its_order_through_the_death_of_its_node() {
    const WRITES: i64 = 6000;
    let cluster = Cluster::start(3).await;
    let leader = cluster.leader().await;
    let addresses = cluster.addresses().into_iter().cycle().skip(leader).take(3);
    let space = freshbound_client::Client::connect(addresses).await.unwrap().space("default");
    let increment = async |rank: i64| {
        let counted = space.increment("counter", 1).timeout(LONG).await.unwrap();
        if rank == WRITES / 4 {
            cluster.node(leader).kill();
        }
        counted.value
    };
    assert_eq!(join_all((1..=WRITES).map(increment)).await, (1..=WRITES).collect::<Vec<_>>());
}

#[tokio::test]
async fn the_leader_warns_of_a_member_that_was_put_back_from_a_copy() {
    const WARNING: &str = "has lost log entries";
    let cluster = Cluster::start(3).await;
    let leader = cluster.node(cluster.leader().await);
    let member = cluster.node(cluster.others(leader.index())[0]);
    member.kill();
    let copy = files_in(member.data_dir());

    let client = leader.client().await;
    client.space("default").put("key", "value").await.unwrap();
    member.restart().await;
    let has_acknowledged = async || Ok(client.members().await?[member.index()].lag == Some(0));
    eventually("the member acknowledges the write", has_acknowledged).await;
    assert!(!leader.log().contains(WARNING));

    member.kill();
    put_back(member.data_dir(), &copy);
    member.restart().await;
    assert!(leader.log().contains(&format!("{} {WARNING}", member.address())));
}

#[tokio::test]
async fn the_largest_value_is_written_over_a_slow_link() {
    let cluster = Cluster::builder().nodes(1).proxied().start().await;
    let space = cluster.proxied_client(0, &[0]).await.space("default");
    cluster.network().throttle(Party::Client(0), 0, 4 << 20);
    space.put("large", vec![7; 8 << 20]).timeout(LONG).await.unwrap();
}

#[tokio::test]
async fn a_reply_may_take_longer_to_arrive_than_a_client_ever_waits_for_a_proof() {
    let cluster = Cluster::builder().nodes(1).proxied().start().await;
    let space = cluster.proxied_client(0, &[0]).await.space("default");
    space.put("large", vec![7; 1 << 20]).await.unwrap();
    cluster.network().throttle(0, Party::Client(0), 110 << 10);
    assert!(space.get("large").timeout(LONG).await.unwrap().exists());
}
