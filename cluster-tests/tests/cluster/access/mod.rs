//! Tokens, rights and TLS, on every way in but HTTP.

mod handshakes;
mod redis;
mod revocation;
mod rights;
mod tls;

use std::fmt::Debug;

use cluster_tests::resp::RespClient;
use cluster_tests::{Cluster, Node, PATIENCE};
use freshbound_client::internal::Credentials;
use freshbound_client::{Client, Error, Refusal, SpaceOptions};
use freshbound_protocol::message::Secret;

const ADMIN: &str = "the-admin-token-of-this-test";

/// One cluster serves for all that leaves its nodes running. Its members and its edge have let each other in.
#[tokio::test]
async fn every_way_in_needs_a_token_and_every_call_a_right() {
    let mut cluster = Cluster::builder().token(ADMIN).tls().set("disk.free_space_ratio", "0").start().await;
    let edge = cluster.add_edge(&[1]).await;
    let admin = cluster.client().await;
    for name in ["ours", "theirs"] {
        let space = admin.create_space(name, SpaceOptions::default()).await.unwrap();
        space.put_record("ada", [("friend", "ada")]).await.unwrap();
    }
    let mut silent = RespClient::connect_with(cluster.node(0).resp_address(), cluster.credentials()).await.unwrap();
    let resetting = RespClient::connect_with(cluster.node(0).resp_address(), cluster.credentials()).await.unwrap();
    let resetting = tokio::spawn(redis::reset_until_closed(resetting));
    for node in [cluster.node(0), cluster.node(edge)] {
        let scene = Scene { cluster: &cluster, node, admin: node.client().await };
        handshakes::every_caller_needs_a_token(&scene).await;
        rights::hold_on_keys(&scene).await;
        rights::hold_on_queries_and_transactions(&scene).await;
        rights::hold_on_the_cluster(&scene).await;
        rights::hold_on_the_feed(&scene).await;
        rights::hold_on_loaded_values(&scene).await;
        rights::hold_on_objects(&scene).await;
        redis::needs_a_token(&scene).await;
        redis::rights_hold(&scene).await;
        revocation::ends_open_connections(&scene).await;
    }
    assert!(redis::is_closed(&mut silent).await, "a connection that shows no token has little time");
    resetting.await.unwrap();
    redis::can_be_the_source_of_an_import(&cluster).await;
    handshakes::the_command_line_manages_tokens(&cluster).await;
    handshakes::an_edge_with_an_issued_token_is_never_called(&mut cluster).await;
}

/// A node to try things on.
struct Scene<'a> {
    cluster: &'a Cluster,
    node: &'a Node,
    admin: Client,
}

struct Token {
    name: String,
    text: String,
}

/// `grants` are options of `token create`.
async fn issue(cluster: &Cluster, grants: &str) -> Token {
    let name = format!("t{:x}", fastrand::u64(..));
    let created = cluster.cli(["token", "create", &name]).args(grants.split(' ')).run().await.success();
    Token { name, text: created.stdout.trim().to_owned() }
}

impl Scene<'_> {
    fn credentials(&self, token: Option<&str>) -> Credentials {
        Credentials { token: token.map(Secret::new), ..self.cluster.credentials().clone() }
    }

    async fn connect(&self, token: Option<&str>) -> Result<Client, Error> {
        let builder = Client::builder().discovery(false).timeout(PATIENCE).credentials(self.credentials(token));
        builder.connect([self.node.listen_address()]).await
    }

    async fn client(&self, grants: &str) -> Client {
        self.connect(Some(&issue(self.cluster, grants).await.text)).await.unwrap()
    }

    /// A name that the checks on another node do not use.
    fn name(&self, stem: &str) -> String {
        format!("{stem}{}", self.node.index())
    }
}

#[track_caller]
fn assert_not_permitted<T: Debug>(result: Result<T, Error>) {
    assert!(matches!(result, Err(Error::Refused(Refusal::NotPermitted { .. }))), "{result:?}");
}

fn is_denied<T>(result: &Result<T, Error>) -> bool {
    matches!(result, Err(Error::Refused(Refusal::Unauthenticated(_))))
}
