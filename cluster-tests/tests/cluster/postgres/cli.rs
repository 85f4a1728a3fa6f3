//! From an existing database to a cached query, and back, on the command line.

use cluster_tests::postgres::Postgres;
use cluster_tests::{Cluster, eventually};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;

use super::SHOP;

const OURS: &str = "select (select count(*) from pg_replication_slots) + (select count(*) from pg_publication)
    + (select count(*) from pg_event_trigger) + (select count(*) from pg_namespace where nspname like 'freshbound%')";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_space_is_checked_made_queried_and_dropped_without_a_trace_or_a_word_of_its_password() {
    let (postgres, cluster) = tokio::join!(Postgres::start(&["wal_level = replica"]), Cluster::start(1));
    postgres.run(SHOP).await;
    postgres.run("create table notes (text text); create role app login password 'hunter2'").await;
    postgres.run("grant select on products to app").await;
    let (url, reader) = (postgres.url(), format!("postgres://app:hunter2@{}/postgres", postgres.address()));
    let run = async |arguments: &[&str], code| {
        let output = cluster.cli(arguments).args(["--timeout", "30s"]).run().await.exited(code);
        assert!(!format!("{output:?}").contains("hunter2"), "{output:?}");
        output
    };

    let unfit = run(&["space", "create", "shop", "--postgres", &reader], 2).await.stderr;
    assert!(unfit.contains("ALTER SYSTEM SET wal_level = logical") && unfit.contains("app is no superuser"), "{unfit}");
    let wrong = run(&["space", "create", "shop", "--postgres", &reader.replace("2@", "22@")], 2).await.stderr;
    assert!(wrong.contains("password authentication failed"), "{wrong}");
    run(&["space", "create", "shop", "--postgres", &reader.replace("2@", "2/@")], 2).await;
    run(&["space", "create", "shop", &reader], 2).await;
    run(&["space", "create", &reader], 2).await;
    assert_eq!(postgres.number(OURS).await, 0);

    postgres.stop().await;
    run(&["space", "create", "shop", "--postgres", &url], 3).await;
    postgres.configure(&["wal_level = logical"]).unwrap();
    postgres.launch().await.unwrap();
    let created = run(&["space", "create", "shop", "--postgres", &url, "--postgres-reader", &reader], 0).await;
    assert!(created.stderr.contains("ALTER TABLE public.notes REPLICA IDENTITY FULL"), "{created:?}");

    let statement = "select name, 1.50 as price, json '[1e999]' as j, null::int[] as n from products where id = $1";
    let sql = ["sql", "--space", "shop", statement, "--param", "1", "--cache", "--json"];
    let expected = concat!(
        r#"{"columns":["name","price","j","n"],"types":["text","numeric","json","integer[]"],"#,
        r#""rows":[["anvil","1.50",[1e999],null]],"count":1,"cached":"#
    );
    assert!(run(&sql, 0).await.stdout.starts_with(&format!("{expected}false")));
    eventually("it is cached", async || Ok(run(&sql, 0).await.stdout.starts_with(&format!("{expected}true")))).await;
    let row = run(&["sql", "--space", "shop", "--table", "products", "--key", "2"], 0).await.stdout;
    assert_eq!(row, "id  name    stock\n2   bucket  20\n");
    assert!(run(&["sql", "--space", "shop", "table orders"], 2).await.stderr.contains("permission denied"));
    assert!(run(&["sql", "--space", "shop", "select now()", "--cache"], 0).await.stderr.contains("reads the time"));
    assert!(run(&["query-cache", "list", "--space", "shop"], 0).await.stdout.contains("from products where id = $1"));

    let status = run(&["space", "status", "shop", "--json"], 0).await.json();
    assert!(status["slot_lag_bytes"].is_u64() && status["stream_age_ms"].is_f64(), "{status}");
    assert_eq!(run(&["space", "list", "--json"], 0).await.json()[1]["source"], json!("postgres"));
    run(&["status"], 0).await;

    // A new password, from the environment.
    postgres.run("alter role app superuser password 'hunter2 &new'").await;
    let set = cluster.cli(["space", "set", "shop", "--timeout", "30s", "--postgres", &reader.replace(":hunter2", "")]);
    assert!(set.env("PGPASSWORD", "hunter2 &new").run().await.success().stderr.contains("run as a superuser"));
    run(&["sql", "--space", "shop", "table orders"], 0).await;

    assert_eq!(run(&["space", "drop", "shop"], 0).await.stderr, "");
    assert_eq!(postgres.number(OURS).await, 0);
    assert!(!cluster.node(0).log().contains("hunter2"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tls_is_verified_as_far_as_the_url_asks() {
    let (postgres, cluster) = tokio::join!(Postgres::start(&[]), Cluster::start(1));
    postgres.run(SHOP).await;
    let create = async |space: &str, parameters: String| {
        let url = format!("{}?{parameters}", postgres.url());
        cluster.cli(["space", "create", space, "--timeout", "30s", "--postgres", &url]).run().await
    };
    assert!(create("plain", "sslmode=require".to_owned()).await.exited(2).stderr.contains("does not offer TLS"));

    let authority = |name: &str| {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        std::fs::write(cluster.directory().join(name), issuer.pem()).unwrap();
        (issuer, cluster.directory().join(name).display().to_string())
    };
    let ((issuer, trusted), (_, stranger)) = (authority("trusted"), authority("stranger"));
    let serve_as = async |name: String| {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name]).unwrap().signed_by(&key, &issuer).unwrap();
        postgres.stop().await;
        postgres.write_private("data/server.crt", &certificate.pem()).unwrap();
        postgres.write_private("data/server.key", &key.serialize_pem()).unwrap();
        postgres.write_private("data/pg_hba.conf", "hostssl all all 127.0.0.0/8 scram-sha-256").unwrap();
        postgres.configure(&["ssl = on"]).unwrap();
        postgres.launch().await.unwrap();
    };

    serve_as("elsewhere.example".to_owned()).await;
    for (parameters, cause) in [
        ("sslmode=disable".to_owned(), "no encryption"),
        (format!("sslmode=verify-ca&sslrootcert={stranger}"), "UnknownIssuer"),
        (format!("sslmode=verify-full&sslrootcert={trusted}"), "not valid for name"),
        ("sslmode=verify-ca&sslrootcert=/nowhere".to_owned(), "/nowhere"),
    ] {
        let refused = create("refused", parameters).await.exited(2);
        assert!(refused.stderr.contains(cause), "{refused:?}");
    }
    create("loose", format!("sslmode=verify-ca&sslrootcert={trusted}")).await.success();

    serve_as(postgres.address().ip().to_string()).await;
    create("strict", format!("sslmode=verify-full&sslrootcert={trusted}")).await.success();
    for space in ["loose", "strict"] {
        let row = ["sql", "--space", space, "--table", "products", "--key", "1", "--json"];
        eventually("both streams run", async || Ok(cluster.cli(row).run().await.success().json()["cached"] == true))
            .await;
    }
}
