//! Restarting the nodes one by one, as an upgrade does, fails no call.

use std::cell::Cell;

use anyhow::{Context, Result, ensure};
use cluster_tests::{Cluster, eventually};
use freshbound_client::{ByteRange, Client, SpaceOptions};
use futures_util::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const MOST_ROUNDS: i64 = 100_000;

/// Each client makes this many rounds of calls in each phase of a restart.
const ROUNDS_IN_PHASE: i64 = 2;

/// Makes every kind of call, and checks each result, until it is told to stop. It has the default options.
async fn work(address: &str, rounds: &Cell<i64>, is_over: &Cell<bool>) -> Result<()> {
    let client = Client::connect([address]).await?;
    let (space, objects, total) = (client.space("default"), client.objects("files"), &format!("total of {address}"));
    let doubles = client.cache::<i64, i64>("doubles").build(async |key| Ok::<_, String>(2 * key)).await?;
    for round in (1..=MOST_ROUNDS).take_while(|_| !is_over.get()) {
        let text = round.to_string();
        let counted =
            try_join_all((0..8).map(async |_| space.increment(address, 1).await)).await.context("increment")?;
        ensure!(counted.iter().map(|it| it.value).eq(8 * round - 7..=8 * round), "{counted:?} in round {round}");
        let count = Some((8 * round).to_string());
        ensure!(space.get(address).await.context("get")?.text() == count.as_deref());
        ensure!(space.get(address).strong().await.context("strong get")?.text() == count.as_deref());
        ensure!(space.scan(ByteRange::only(address)).await.context("scan")?.rows.len() == 1);

        let add = client.transact(async |transaction| {
            let sum = transaction.get(&space, total).await?.json::<i64>()?.unwrap_or(0) + 1;
            transaction.put_json(&space, total, &sum).await.map(|()| sum)
        });
        ensure!(add.await.context("transaction")? == round);

        ensure!(doubles.get(&round).await.is_ok_and(|double| *double == 2 * round));
        doubles.invalidate(&round).await.context("invalidate")?;

        let mut writer = objects.create(address).await.context("create an object")?;
        writer.write_all(text.as_bytes()).await?;
        writer.close().await.context("close an object")?;
        let mut content = String::new();
        objects.open(address).await.context("open an object")?.read_to_string(&mut content).await?;
        ensure!(content == text);
        rounds.set(round);
    }
    Ok(())
}

#[tokio::test]
async fn a_rolling_restart_under_load_fails_no_call() {
    let mut cluster = Cluster::builder().set("disk.free_space_ratio", "0").start().await;
    let edge = cluster.add_edge(&[0, 1, 2]).await;
    let origin = cluster.directory().join("origin");
    cluster
        .client()
        .await
        .create_object_space("files", origin.to_str().unwrap(), SpaceOptions::default())
        .await
        .unwrap();

    // Each node starts with a client, which learns of the others from it.
    let (addresses, rounds, is_over) = (cluster.addresses(), [const { Cell::new(0) }; 4], Cell::new(false));
    let load = try_join_all(addresses.iter().zip(&rounds).map(|(address, rounds)| work(address, rounds, &is_over)));
    let go_on = async || {
        let goals = rounds.each_ref().map(|rounds| rounds.get() + ROUNDS_IN_PHASE);
        eventually("all clients go on", async || Ok(rounds.iter().zip(goals).all(|(it, goal)| it.get() >= goal))).await;
    };
    let restart = async |node: usize| {
        go_on().await;
        let node = cluster.node(node);
        node.terminate();
        assert!(node.until_exited().await.success());
        go_on().await;
        node.restart().await;
    };
    let roll = async {
        restart(edge).await;
        let first = cluster.leader().await;
        restart(first).await;
        // The worst order takes the leader each time that it can.
        let leader = cluster.leader().await;
        let mut rest = cluster.others(first);
        rest.retain(|&node| node != edge);
        rest.sort_by_key(|&node| node != leader);
        for node in rest {
            restart(node).await;
        }
        go_on().await;
        is_over.set(true);
        Ok(())
    };
    tokio::try_join!(load, roll).unwrap();
}
