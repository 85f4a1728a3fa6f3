//! SQL through the blocking client.

use cluster_tests::PATIENCE;
use freshbound_client::blocking::Client;

use super::{Shop, number, stock};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn the_blocking_client_runs_statements_and_looks_rows_up() {
    let shop = Shop::open("").await;
    let space = Client::builder().timeout(PATIENCE).connect(shop.cluster.addresses()).unwrap().space("shop");
    assert_eq!(number(&space.sql("select count(*) from products where stock > $1").bind(10).wait().unwrap()), 2);
    assert_eq!(stock(&space.row("products", 2).wait().unwrap()), Some(20));

    shop.postgres.run("update products set stock = 0 where id = 2").await;
    assert_eq!(stock(&space.row("products", 2).strong().wait().unwrap()), Some(0));
}
