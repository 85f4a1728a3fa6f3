//! Redis's own tools, and clients in Python.

use std::env;
use std::io::{Seek, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use cluster_tests::resp::{RespClient, encode};
use tokio::process::Command;
use tokio::time::timeout;

use super::followers;

const PYTHON: &str = "CLUSTER_TESTS_PYTHON";
const LONGEST_RUN: Duration = Duration::from_secs(120);

/// Whether it succeeded, and all that it printed.
async fn run(command: &mut Command, input: &[u8]) -> (bool, String) {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    let output = timeout(LONGEST_RUN, command.stdin(stdin).kill_on_drop(true).output()).await;
    let output = output.unwrap_or_else(|_| panic!("{command:?} did not end"));
    let output = output.unwrap_or_else(|error| panic!("{command:?}: {error}. `.ci/run redis` installs it"));
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

fn tool(name: &str, address: SocketAddr, arguments: &str) -> Command {
    let mut command = Command::new(name);
    command.args(["-h", &address.ip().to_string(), "-p", &address.port().to_string()]);
    command.args(arguments.split_whitespace());
    command
}

async fn printed_by(mut command: Command, input: &[u8]) -> String {
    let (has_succeeded, printed) = run(&mut command, input).await;
    assert!(has_succeeded, "{command:?} failed:\n{printed}");
    printed
}

#[tokio::test]
#[ignore = "needs redis-cli"]
async fn redis_cli_runs_commands_loads_a_pipe_and_scans() {
    let (_cluster, [follower, _]) = followers().await;
    let cli = async |arguments, input: &[u8]| printed_by(tool("redis-cli", follower, arguments), input).await;
    assert_eq!(cli("set greeting hello", b"").await, "OK\n");
    assert_eq!(cli("", b"get greeting\nmulti\nhset point x 3\nexec\n").await, "hello\nOK\nQUEUED\n1\n");
    assert_eq!(cli("-3 --no-raw hgetall point", b"").await, "1# \"x\" => \"3\"\n");
    assert_eq!(cli("-n 1 dbsize", b"").await, "0\n");

    let mut keys: Vec<_> = (0..5000).map(|number| format!("key:{number}")).collect();
    let sets: Vec<u8> = keys.iter().flat_map(|key| encode(&["SET", key, "value"])).collect();
    let piped = cli("--pipe", &sets).await;
    assert!(piped.ends_with("errors: 0, replies: 5000\n"), "{piped}");

    let scanned = cli("--scan --pattern key:*", b"").await;
    let mut scanned: Vec<_> = scanned.lines().collect();
    scanned.sort_unstable();
    keys.sort_unstable();
    assert_eq!(scanned, keys);
}

#[tokio::test]
#[ignore = "needs redis-benchmark"]
async fn redis_benchmark_runs_the_tests_whose_commands_are_offered() {
    let (_cluster, [follower, _]) = followers().await;
    for depth in [1, 16] {
        let arguments = format!("-n 1600 -P {depth} --csv -t ping,set,get,incr,hset,mset");
        let printed = printed_by(tool("redis-benchmark", follower, &arguments), b"").await;
        let tests: Vec<_> = printed.lines().map(|line| line.split('"').nth(1).unwrap_or(line)).collect();
        assert_eq!(tests, ["test", "PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "HSET", "MSET (10 keys)"]);
    }
    let mut client = RespClient::connect(follower).await.unwrap();
    assert_eq!(client.ask("GET counter:__rand_int__").await, "$3200");

    let (has_succeeded, printed) = run(&mut tool("redis-benchmark", follower, "-n 100 --csv"), b"").await;
    assert!(!has_succeeded && printed.contains("\"INCR\""), "{printed}");
    assert!(printed.contains("ERR unknown command 'LPUSH': it is not offered"), "{printed}");
}

async fn python(file: &str) {
    let python = env::var_os(PYTHON)
        .unwrap_or_else(|| panic!("set {PYTHON} to a Python that has redis and Django, or run `.ci/run redis`"));
    let (_cluster, [node, other_node]) = followers().await;
    let mut command = Command::new(python);
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cluster/redis/peers/python").join(file));
    command.env("NODE_URL", format!("redis://{node}")).env("OTHER_NODE_URL", format!("redis://{other_node}"));
    println!("{}", printed_by(command, b"").await);
}

#[tokio::test]
#[ignore = "needs a Python with redis at CLUSTER_TESTS_PYTHON"]
async fn redis_py_works_with_its_own_cache_too() {
    python("redis_py.py").await;
}

#[tokio::test]
#[ignore = "needs a Python with redis and Django at CLUSTER_TESTS_PYTHON"]
async fn every_method_of_djangos_cache_works() {
    python("django_cache.py").await;
}
