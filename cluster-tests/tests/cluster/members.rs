//! Members that join, leave, lose their disks, move and hand over.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use cluster_tests::{Cli, Cluster, Node, Party, eventually};
use freshbound_client::{Client, Error, Tier};
use freshbound_protocol::message::Role;

use crate::freshness::until_cached;

async fn voters(node: &Node) -> anyhow::Result<Vec<String>> {
    let members = node.status().await?.members.into_iter();
    Ok(members.filter(|member| member.role != Role::Learner).map(|member| member.id.to_string()).collect())
}

async fn value_on(node: &Node, key: &str) -> Option<String> {
    node.client().await.space("default").get(key).strong().await.unwrap().text().map(str::to_owned)
}

#[tokio::test]
async fn a_lone_node_grows_into_a_cluster_and_is_warned() {
    let mut cluster = Cluster::builder().nodes(1).prepare();
    cluster.node(0).set_flags(Vec::<String>::new());
    cluster.node(0).restart().await;
    cluster.client().await.space("default").put("key", "value").await.unwrap();
    assert_eq!(cluster.node(0).status().await.unwrap().warnings, [""; 0]);

    let joiners = [cluster.add_node(), cluster.add_node()];
    for joiner in joiners {
        cluster.node(joiner).until_voting().await;
    }
    assert!(cluster.node(0).status().await.unwrap().warnings.concat().contains("second cluster"));
    assert!(cluster.node(0).log().contains("second cluster"));

    eventually("the change is over", async || {
        Ok(cluster.client().await.add_member(cluster.node(0).address()).await.is_ok())
    })
    .await;
    cluster.node(0).kill();
    cluster.node(joiners[0]).until_serving().await;
    assert_eq!(value_on(cluster.node(joiners[0]), "key").await.as_deref(), Some("value"));
}

#[tokio::test]
async fn a_wiped_founder_replaces_its_old_self_and_founds_nothing() {
    let cluster = Cluster::start(3).await;
    cluster.client().await.space("default").put("key", "value").await.unwrap();
    let (founder, old) = (cluster.node(0), cluster.node(0).status().await.unwrap());

    cluster.kill_all();
    founder.wipe();
    founder.start();
    cluster.node(1).start();
    eventually("it says what it waits for", async || Ok(founder.log().contains("waiting to join"))).await;
    let waiting = founder.status().await.unwrap();
    assert_eq!((waiting.cluster, waiting.role), (None, Role::Outsider));
    assert_eq!(
        cluster.node(1).client().await.space("default").get("key").timeout(Duration::from_millis(300)).await.ok(),
        None
    );

    cluster.node(2).start();
    founder.until_voting().await;
    let new = founder.status().await.unwrap();
    assert!(new.cluster == old.cluster && new.id != old.id);
    eventually("the old self is gone", async || Ok(founder.status().await?.members.len() == 3)).await;
    assert!(!voters(founder).await.unwrap().contains(&old.id.to_string()));
    assert_eq!(value_on(founder, "key").await.as_deref(), Some("value"));
}

#[tokio::test]
async fn founders_that_all_lose_their_disks_found_nothing_beside_the_cluster_that_outgrew_them() {
    let mut cluster = Cluster::start(2).await;
    for _ in 0..3 {
        let joiner = cluster.add_node();
        cluster.node(joiner).until_voting().await;
    }
    let (founders, joiner) = (&cluster.nodes()[..2], cluster.node(2));
    let client = joiner.client().await;
    eventually("the last change is over", async || Ok(client.add_member(joiner.address()).await.is_ok())).await;
    eventually("a joiner leads", async || Ok(client.transfer_leader(Some(joiner.address())).await.is_ok())).await;
    client.space("default").put("key", "value").await.unwrap();
    assert!(founders[0].status().await.unwrap().warnings.concat().contains("second cluster"));

    founders.iter().for_each(Node::wipe);
    founders.iter().for_each(Node::start);
    let has_decided = async || {
        assert_eq!(founders[0].status().await?.cluster, None);
        Ok(founders[0].log().contains("founds no other"))
    };
    eventually("the first says why it waits", has_decided).await;

    client.add_member(founders[0].address()).await.unwrap();
    for founder in founders {
        founder.until_voting().await;
        assert_eq!(value_on(founder, "key").await.as_deref(), Some("value"));
    }
}

#[tokio::test]
async fn a_removal_that_would_lose_the_quorum_is_refused() {
    let cluster = Cluster::start(3).await;
    let leader = cluster.leader().await;
    let [dead, alive] = cluster.others(leader)[..] else { unreachable!() };
    let client = cluster.node(leader).client().await;

    cluster.node(dead).kill();
    let refused = client.remove_member(cluster.node(alive).address()).await;
    assert!(matches!(&refused, Err(error @ Error::Refused(_)) if error.to_string().contains("quorum")), "{refused:?}");
    assert!(client.transfer_leader(Some(cluster.node(dead).address())).await.is_err());

    assert_eq!(client.remove_member(cluster.node(dead).address()).await.unwrap().len(), 2);
    assert_eq!(client.remove_member(cluster.node(leader).address()).await.unwrap().len(), 1);
    cluster.node(leader).kill();
    let last = cluster.node(alive).client().await;
    last.space("default").put("key", "value").await.unwrap();
    assert!(last.remove_member(cluster.node(alive).address()).await.unwrap_err().to_string().contains("last voter"));

    cluster.node(dead).start();
    eventually("the removed node runs", async || Ok(cluster.node(dead).status().await.is_ok())).await;
    assert_eq!(last.members().await.unwrap().len(), 1);
    last.add_member(cluster.node(dead).address()).await.unwrap();
    cluster.node(dead).until_voting().await;
    assert_eq!(value_on(cluster.node(dead), "key").await.as_deref(), Some("value"));
}

#[tokio::test]
async fn a_node_that_comes_back_at_another_address_tells_the_cluster() {
    let mut cluster = Cluster::start(3).await;
    let moved = cluster.prepare_node();
    let (old, moved) = (cluster.node(2), cluster.node(moved));
    let id = old.status().await.unwrap().id;
    old.kill();
    std::fs::rename(old.data_dir(), moved.data_dir()).unwrap();
    moved.restart().await;

    let members = cluster.client().await.members().await.unwrap();
    assert_eq!(members.len(), 3);
    assert_eq!(members.iter().find(|member| member.id == id).unwrap().address, moved.address());
}

#[tokio::test]
async fn adding_a_member_by_another_name_leaves_its_address_alone() {
    let cluster = Cluster::builder().proxied().start().await;
    let members = cluster.client().await.add_member(cluster.node(1).listen_address()).await.unwrap();
    let listed: Vec<&str> = members.iter().map(|member| member.address.as_str()).collect();
    assert_eq!(listed, cluster.nodes().iter().map(Node::address).collect::<Vec<_>>());
}

#[tokio::test]
async fn leadership_goes_where_it_is_sent() {
    let cluster = Cluster::start(3).await;
    for through in 0..3 {
        let heir = cluster.others(cluster.leader().await)[0];
        let client = cluster.node(through).client().await;
        let members = client.transfer_leader(Some(cluster.node(heir).address())).await.unwrap();
        assert_eq!(members[heir].role, Role::Leader);
        assert_eq!(cluster.leader().await, heir);
    }
}

/// Runs `call` for `Party::Client(0)`, and loses its reply from `node` by a reset as soon as `is_done`.
async fn losing_the_reply<T>(
    cluster: &Cluster,
    node: usize,
    call: impl Future<Output = T>,
    is_done: impl AsyncFnMut() -> anyhow::Result<bool>,
) -> T {
    cluster.network().delay(node, Party::Client(0), Duration::from_millis(300));
    let lose = async {
        eventually("the call has been carried out", is_done).await;
        cluster.network().reset(node, Party::Client(0));
    };
    tokio::join!(call, lose).0
}

#[tokio::test]
async fn a_removal_whose_reply_is_lost_is_reported_as_done() {
    let cluster = Cluster::builder().proxied().start().await;
    let leader = cluster.leader().await;
    let (client, leaver) = (cluster.proxied_client(0, &[leader]).await, cluster.node(cluster.others(leader)[0]));
    let is_removed = async || Ok(cluster.node(leader).status().await?.members.len() == 2);
    let members = losing_the_reply(&cluster, leader, client.remove_member(leaver.address()), is_removed).await;
    assert_eq!(members.unwrap().len(), 2);
    assert!(matches!(client.remove_member(leaver.address()).await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn a_transfer_whose_reply_is_lost_moves_leadership_once() {
    let cluster = Cluster::builder().proxied().start().await;
    let old = cluster.node(cluster.leader().await);
    let (client, term) = (cluster.proxied_client(0, &[old.index()]).await, old.status().await.unwrap().term);
    let has_moved = async || Ok(old.status().await?.term > term);
    losing_the_reply(&cluster, old.index(), client.transfer_leader(None), has_moved).await.unwrap();

    // On a busy machine an election can take two terms, so only those that had a leader count.
    let led_terms = || {
        let logs: String = cluster.nodes().iter().map(|node| node.log()).collect();
        let terms =
            logs.lines().filter(|line| line.contains("the leader is")).filter_map(|line| line.rsplit_once("term="));
        BTreeSet::from_iter(terms.map(|(_, led)| led.parse::<u64>().unwrap())).split_off(&(term + 1))
    };
    let last = cluster.node(cluster.leader().await).status().await.unwrap().term;
    eventually("the last leader is logged", async || Ok(led_terms().contains(&last))).await;
    assert_eq!(led_terms(), BTreeSet::from([last]));
}

#[tokio::test]
async fn leadership_is_not_sent_to_a_member_that_answers_but_lags() {
    let cluster = Cluster::builder().proxied().start().await;
    let leader = cluster.leader().await;
    let (client, lagging) = (cluster.node(leader).client().await, cluster.node(cluster.others(leader)[0]));
    cluster.network().throttle(leader, lagging.index(), 10_000);
    client.space("default").put("large", vec![7; 1 << 20]).await.unwrap();

    let term = client.status().await.unwrap().term;
    let refused = client.transfer_leader(Some(lagging.address())).await;
    assert!(matches!(&refused, Err(error @ Error::Refused(_)) if error.to_string().contains("behind")), "{refused:?}");
    client.space("default").put("key", "value").await.unwrap();
    assert_eq!(client.status().await.unwrap().term, term);
}

#[tokio::test]
async fn a_node_that_returns_from_a_partition_does_not_disturb_the_leader() {
    let cluster = Cluster::builder().proxied().start().await;
    let leader = cluster.leader().await;
    let (away, term) = (cluster.node(cluster.others(leader)[0]), cluster.node(leader).status().await.unwrap().term);

    cluster.network().isolate(away.index());
    let has_missed_elections = async || Ok(away.status().await?.proof_age > Some(Duration::from_secs(4)));
    eventually("several election timeouts pass", has_missed_elections).await;
    assert_eq!(away.status().await.unwrap().term, term);
    cluster.network().heal();
    away.until_serving().await;
    assert_eq!((cluster.leader().await, away.status().await.unwrap().term), (leader, term));
}

#[tokio::test]
async fn on_sigterm_a_leader_hands_over_and_finishes_its_calls() {
    let cluster = Cluster::start(3).await;
    let leader = cluster.node(cluster.leader().await);
    let (pinned, term) = (leader.client().await.space("default"), leader.status().await.unwrap().term);
    pinned.put("key", "value").await.unwrap();

    leader.hold_fills("key").await;
    let is_answered = Cell::new(false);
    let read = async { (pinned.get("key").await, is_answered.set(true)).0 };
    let (read, ()) = tokio::join!(read, async {
        leader.until_fill_held().await;
        leader.terminate();
        let heir = cluster.node(cluster.others(leader.index())[0]);
        eventually("another leads", async || Ok(heir.status().await?.term > term)).await;
        assert!(leader.is_running() && !is_answered.get());
        leader.release_fills().await;
    });
    assert_eq!(read.unwrap().text(), Some("value"));
    assert!(leader.until_exited().await.success());
}

#[tokio::test]
async fn one_survivor_makes_a_new_cluster_and_clients_drop_what_they_hold() {
    let cluster = Cluster::builder().set("cache.max_staleness", "1h").start().await;
    let leader = cluster.leader().await;
    let [survivor, lost] = cluster.others(leader)[..] else { unreachable!() };
    let addresses = [leader, survivor].map(|node| cluster.node(node).address());
    let space = Client::connect(addresses).await.unwrap().space("default");
    let survivor = cluster.node(survivor);
    space.put("key", "kept").await.unwrap();
    assert_eq!(value_on(survivor, "key").await.as_deref(), Some("kept"));
    let old = survivor.status().await.unwrap().cluster;

    survivor.terminate();
    survivor.until_exited().await;
    let lost_write = space.put("key", "lost").await.unwrap();
    until_cached(&space, "key", Tier::Near, "lost").await;
    cluster.kill_all();

    let recover = || Cli::new(["recover", "--data-dir"]).args([survivor.data_dir()]);
    assert!(recover().run().await.exited(2).stderr.contains("are lost"));
    recover().args(["--yes"]).run().await.success();
    survivor.restart().await;
    assert_ne!(survivor.status().await.unwrap().cluster, old);
    until_cached(&space, "key", Tier::Near, "kept").await;
    assert!(space.put("key", "new").await.unwrap().version > lost_write.version);

    cluster.node(lost).wipe();
    cluster.node(lost).start();
    cluster.node(leader).start();
    cluster.node(lost).until_voting().await;
    assert_eq!(value_on(cluster.node(lost), "key").await.as_deref(), Some("new"));
    assert_eq!(voters(survivor).await.unwrap().len(), 2);
}
