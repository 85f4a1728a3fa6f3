//! The bound: what is cached changes in time, or is not served.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Party, eventually};
use freshbound_client::internal::Wire;
use freshbound_client::{ByteRange, ChangeCause, Client, Error, Event, Refusal, Space, Tier};
use freshbound_protocol::message::{Call, FromNode, Greeting, Hello, Reply, Request, Welcome};
use freshbound_protocol::proof::Proof;
use freshbound_protocol::time::LogTime;
use tokio::net::TcpListener;

const BOUND: Duration = Duration::from_secs(1);
const BRIEFLY: Duration = Duration::from_millis(300);

/// Reads `key` until it comes from `tier` with `value`.
pub async fn until_cached(space: &Space, key: &str, tier: Tier, value: &str) {
    let is_cached =
        async || Ok(space.get(key).await.map(|entry| (entry.tier(), entry.text()) == (tier, Some(value)))?);
    eventually(&format!("{key} is {value} in tier {tier}"), is_cached).await;
}

#[tokio::test]
async fn a_write_shows_at_once_on_its_node_and_within_the_bound_elsewhere() {
    let cluster = Cluster::start(3).await;
    let writer = cluster.node(0).client().await.space("default");
    let on_a = cluster.node(0).uncached_client().await.space("default");
    let on_b = cluster.node(1).uncached_client().await.space("default");
    let near_b = cluster.node(1).client().await.space("default");
    writer.put("role", "0").await.unwrap();

    for round in 1..=20 {
        let (old, new) = ((round - 1).to_string(), round.to_string());
        for (space, tier) in
            [(&writer, Tier::Near), (&on_a, Tier::Memory), (&on_b, Tier::Memory), (&near_b, Tier::Near)]
        {
            until_cached(space, "role", tier, &old).await;
        }
        writer.put("role", &new).await.unwrap();
        let acknowledged = Instant::now();
        assert_eq!(writer.get("role").await.unwrap().text(), Some(&*new));
        assert_eq!(on_a.get("role").await.unwrap().text(), Some(&*new));
        for space in [&on_b, &near_b] {
            let has_changed = async || {
                let since_write = acknowledged.elapsed();
                let entry = space.get("role").await?;
                assert!(entry.age() <= BOUND);
                assert!(entry.text() == Some(&new) || since_write <= entry.age(), "{entry:?} after {since_write:?}");
                Ok(entry.text() == Some(&new))
            };
            eventually("the write shows on another node", has_changed).await;
        }
    }
}

#[tokio::test]
async fn a_node_without_its_peers_refuses_cached_reads_past_the_bound_and_recovers() {
    let cluster = Cluster::start(3).await;
    let leader = cluster.leader().await;
    for survivor in [leader, cluster.others(leader)[0]] {
        let near = cluster.node(survivor).client().await.space("default");
        let memory = cluster.node(survivor).uncached_client().await.space("default");
        near.put("role", "admin").await.unwrap();
        until_cached(&near, "role", Tier::Near, "admin").await;
        until_cached(&memory, "role", Tier::Memory, "admin").await;

        cluster.others(survivor).into_iter().for_each(|other| cluster.node(other).pause());
        let stopped = Instant::now();
        for (space, tier) in [(&near, Tier::Near), (&memory, Tier::Memory)] {
            let is_refused = async || {
                let since_stop = stopped.elapsed();
                match space.get("role").timeout(BRIEFLY).await {
                    Err(Error::NotFresh(_)) => return Ok(since_stop > BOUND),
                    served => assert!(served.is_ok() && since_stop <= BOUND, "{served:?} after {since_stop:?}"),
                }
                Ok(false)
            };
            eventually("cached reads are refused", is_refused).await;
            let since_stop = stopped.elapsed();
            let stale = space.get("role").allow_stale().await.unwrap();
            assert_eq!((stale.text(), stale.tier()), (Some("admin"), tier));
            assert!(stale.age() >= since_stop);
        }
        let write = near.put("role", "guest").timeout(BRIEFLY).await;
        assert!(matches!(write, Err(Error::NotApplied(_))), "{write:?}");

        cluster.others(survivor).into_iter().for_each(|other| cluster.node(other).resume());
        until_cached(&near, "role", Tier::Near, "admin").await;
        until_cached(&memory, "role", Tier::Memory, "admin").await;
        cluster.until_serving().await;
    }
}

#[tokio::test]
async fn a_fill_held_back_until_after_its_invalidation_is_not_stored() {
    let cluster = Cluster::start(3).await;
    let (writer, node) = (cluster.node(0).client().await.space("default"), cluster.node(1));
    let (near, memory) = (node.client().await.space("default"), node.uncached_client().await.space("default"));
    let old = writer.put("role", "old").await.unwrap();

    node.hold_fills("role").await;
    let (slow, ()) = tokio::join!(near.get("role").at_least(old.receipt).into_future(), async {
        node.until_fill_held().await;
        let new = writer.put("role", "new").await.unwrap();
        near.get("another key").at_least(new.receipt).await.unwrap();
        node.release_fills().await;
    });
    assert_eq!(slow.unwrap().text(), Some("old"), "the fill was not held");

    let on_node = memory.get("role").await.unwrap();
    assert_eq!((on_node.text(), on_node.tier()), (Some("new"), Tier::Store));
    let in_client = near.get("role").await.unwrap();
    assert_eq!((in_client.text(), in_client.tier()), (Some("new"), Tier::Memory));
}

#[tokio::test]
async fn a_lagging_node_fills_nothing_for_a_client_that_has_seen_further() {
    let cluster = Cluster::builder().proxied().set("cache.max_staleness", "1h").start().await;
    let leader = cluster.leader().await;
    let lagging = cluster.others(leader)[0];
    let space = cluster.proxied_client(0, &[leader, lagging]).await.space("default");
    let on_lagging = cluster.node(lagging).uncached_client().await.space("default");
    space.put("role", "old").await.unwrap();
    until_cached(&on_lagging, "role", Tier::Memory, "old").await;

    cluster.network().isolate(lagging);
    let new = space.put("role", "new").await.unwrap();
    let connections = cluster.node(lagging).status().await.unwrap().connections;
    cluster.network().cut(Party::Client(0), leader);
    cluster.network().reset(Party::Client(0), leader);
    eventually("the client moves", async || Ok(cluster.node(lagging).status().await?.connections > connections)).await;

    assert_eq!(on_lagging.get("role").await.unwrap().text(), Some("old"), "the node does not lag");
    let by_receipt = on_lagging.get("role").at_least(new.receipt).timeout(BRIEFLY).await;
    assert!(matches!(by_receipt, Err(Error::NotFresh(_))), "{by_receipt:?}");
    let own_write = space.get("role").allow_stale().timeout(BRIEFLY).await;
    assert!(matches!(own_write, Err(Error::NotFresh(_))), "{own_write:?}");

    cluster.network().heal();
    assert_eq!(space.get("role").await.unwrap().text(), Some("new"));
    until_cached(&space, "role", Tier::Near, "new").await;
}

#[tokio::test]
async fn a_client_leaves_a_node_that_answers_but_cannot_prove_and_keeps_its_cache_and_watch() {
    let cluster = Cluster::builder().proxied().start().await;
    let cut_off = cluster.leader().await;
    let other = cluster.others(cut_off)[0];
    let space = cluster.proxied_client(0, &[cut_off, other]).await.space("default");
    space.put("kept", "1").await.unwrap();
    space.put("changed", "1").await.unwrap();
    until_cached(&space, "kept", Tier::Near, "1").await;
    until_cached(&space, "changed", Tier::Near, "1").await;
    let mut watch = space.watch(ByteRange::ALL).await.unwrap();

    cluster.network().isolate(cut_off);
    let written = cluster.node(other).client().await.space("default").put("changed", "2").await.unwrap();

    let Some(Ok(Event::Changed { key, version, cause, .. })) = watch.recv().await else { panic!("no key changed") };
    assert_eq!((key, version, cause), ("changed".into(), written.version, ChangeCause::Written));
    assert_eq!(space.get("changed").await.unwrap().text(), Some("2"));
    assert_eq!(space.get("kept").await.unwrap().tier(), Tier::Near);
}

#[tokio::test]
async fn a_client_finds_the_nodes_that_it_was_not_given() {
    let cluster = Cluster::start(3).await;
    let client = Client::connect([cluster.node(0).address()]).await.unwrap();
    client.space("default").put("role", "admin").await.unwrap();
    cluster.node(0).kill();
    until_cached(&client.space("default"), "role", Tier::Near, "admin").await;
}

#[tokio::test]
async fn a_subscriber_that_stops_reading_slows_no_writer_and_is_told_of_the_gap() {
    let cluster = Cluster::builder().nodes(1).proxied().set("feed.history", "64KiB").start().await;
    let (writer, slow) = (cluster.client().await.space("default"), cluster.proxied_client(0, &[0]).await);
    let slow = slow.space("default");
    writer.put("role", "old").await.unwrap();
    until_cached(&slow, "role", Tier::Near, "old").await;
    let mut watch = slow.watch(ByteRange::only("role")).await.unwrap();

    cluster.network().cut_one_way(0, Party::Client(0));
    // More invalidations than the sockets between the two can hold.
    for _ in 0..40 {
        let writes = (0..64).map(|_| writer.put([b'k'; 16 << 10], "").into_future());
        futures_util::future::try_join_all(writes).await.unwrap();
    }
    writer.put("role", "new").await.unwrap();
    for _ in 0..8 {
        writer.put([b'k'; 16 << 10], "").await.unwrap();
    }
    cluster.network().heal();

    assert_eq!(watch.recv().await, Some(Ok(Event::Gap)));
    assert_eq!(slow.get("role").await.unwrap().text(), Some("new"));
}

#[tokio::test]
async fn a_key_expires_on_time_in_every_tier_whatever_the_wall_clocks_say() {
    const LIFE: Duration = Duration::from_secs(3);
    let cluster = Cluster::start(3).await;
    let leader = cluster.leader().await;
    let follower = cluster.others(leader)[0];
    let space = cluster.node(follower).client().await.space("default");
    let before = Instant::now();
    space.put("session", "open").ttl(LIFE).await.unwrap();
    let after = Instant::now();
    space.put("lasting", "yes").ttl(Duration::from_secs(600)).await.unwrap();

    for (node, seconds) in cluster.nodes().iter().zip([86_400, -86_400, 3_600]) {
        node.offset_clock(seconds).await;
    }
    cluster.node(leader).kill();

    let has_expired = async || {
        let started = after.elapsed();
        let exists = space.get("session").await?.exists();
        assert!(exists || before.elapsed() >= LIFE.mul_f64(0.99), "it expired after {:?}", before.elapsed());
        // A new leader's clock is behind by the time that the last reading took to reach it.
        assert!(!exists || started <= LIFE + BRIEFLY, "it was served after {started:?}");
        Ok(!exists)
    };
    eventually("the key expires", has_expired).await;
    assert!(space.get("lasting").strong().await.unwrap().ttl().unwrap() > Duration::from_secs(500));
}

#[tokio::test]
async fn followers_stop_waiting_for_an_index_that_died_with_its_leader() {
    let cluster = Cluster::builder().proxied().start().await;
    let (leader, network) = (cluster.node(cluster.leader().await), cluster.network());
    let [one, other] = cluster.others(leader.index())[..] else { unreachable!() };

    // The leader alone gets an entry, and alone can win the next election. It logs one more when it does.
    network.cut(one, other);
    for follower in [one, other] {
        network.throttle(leader.index(), follower, 10_000);
    }
    let last_sync = || std::fs::read(leader.data_dir().join("log.witness"));
    let (space, earlier_sync) = (leader.client().await.space("default"), last_sync().unwrap());
    tokio::select! {
        written = space.put("large", vec![7; 2 << 20]).into_future() => panic!("the write ended: {written:?}"),
        () = eventually("the entry is durable", async || Ok(last_sync()? != earlier_sync)) => drop(space),
    }
    leader.kill();
    leader.start();
    for follower in [one, other] {
        let is_waiting = async || Ok(cluster.node(follower).status().await?.warnings.concat().contains("behind"));
        eventually("the follower waits for the leader's index", is_waiting).await;
    }

    leader.kill();
    network.heal_one_way(one, other);
    network.heal_one_way(other, one);
    cluster.until_serving().await;
}

#[tokio::test]
async fn a_client_hangs_up_on_a_node_that_refuses_it_the_feed() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let accept = async {
        let mut wire = Wire::new(listener.accept().await.unwrap().0).unwrap();
        wire.receive::<Hello>().await.unwrap();
        wire.queue(&Greeting::Welcome(Welcome {
            node: 1.into(),
            cluster: Some(1.into()),
            predecessors: Vec::new(),
            level: 0,
        }));
        wire.flush().await.unwrap();
        wire
    };
    let (client, mut wire) = tokio::join!(Client::connect([listener.local_addr().unwrap().to_string()]), accept);

    let mut has_proven = false;
    while let Ok(Call { id, request, .. }) = wire.receive().await {
        let result = if let Request::Prove { .. } = request {
            assert!(!std::mem::replace(&mut has_proven, true), "the client goes on taking proofs");
            Ok(Reply::Proof(Proof { age: Duration::ZERO, log_time: LogTime(0) }, Vec::new()))
        } else {
            Err(Refusal::Invalid("no more subscribers".to_owned()).into())
        };
        wire.queue(&FromNode::Reply { id, result });
    }
    drop(client.unwrap());
}

#[tokio::test]
async fn a_client_takes_up_the_default_bound_of_the_node_that_it_moves_to() {
    let cluster = Cluster::builder().proxied().prepare();
    let (loose, tight) = (cluster.node(0), cluster.node(1));
    loose.set_flags([loose.flags(), vec!["--set".to_owned(), "cache.max_staleness=1h".to_owned()]].concat());
    cluster.nodes().iter().for_each(|node| node.start());
    cluster.until_serving().await;
    cluster.network().cut(Party::Client(0), tight.index());
    let client = cluster.proxied_client(0, &[loose.index(), tight.index()]).await;
    let space = client.space("default");
    space.put("role", "admin").await.unwrap();
    until_cached(&space, "role", Tier::Near, "admin").await;

    cluster.network().heal();
    cluster.network().cut(Party::Client(0), loose.index());
    space.get("role").strong().await.unwrap();
    until_cached(&space, "role", Tier::Near, "admin").await;
    cluster.network().cut(Party::Client(0), tight.index());
    let is_refused = async || {
        let read = space.get("role").timeout(BRIEFLY).await;
        assert!(!read.as_ref().is_ok_and(|entry| entry.age() > BOUND), "{read:?}");
        Ok(read.is_err())
    };
    eventually("cached reads are refused", is_refused).await;
}
