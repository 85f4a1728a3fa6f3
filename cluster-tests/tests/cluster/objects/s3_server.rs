//! The S3 server of the tests: its buckets, and a proxy in front of it that spoils requests.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

const ADDRESS: &str = "CLUSTER_TESTS_S3";

/// moto checks no signature, but takes a request without one for a stranger's.
const AUTHORIZATION: &str =
    "AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";

pub fn server() -> SocketAddr {
    let address = std::env::var(ADDRESS).ok().and_then(|text| text.parse::<SocketAddr>().ok());
    address.filter(|address| address.ip().is_loopback()).unwrap_or_else(|| {
        panic!("set {ADDRESS} to the address of moto on loopback, such as 127.0.0.1:5000, or run `.ci/run s3`")
    })
}

/// A bucket of one test's own, which it reaches past the nodes and the proxy.
pub struct Bucket {
    pub name: String,
}

impl Bucket {
    pub async fn create() -> Self {
        let bucket = Self { name: format!("test-{:x}", fastrand::u64(..)) };
        bucket.request("PUT", "", "").await.unwrap();
        bucket
    }

    pub async fn put(&self, key: &str, text: &str) {
        self.request("PUT", &format!("/{key}"), text).await.unwrap();
    }

    pub async fn keys(&self) -> Vec<String> {
        self.listed("Key").await
    }

    /// In ascending order.
    pub async fn sizes(&self) -> Vec<usize> {
        let mut sizes: Vec<usize> = self.listed("Size").await.iter().map(|size| size.parse().unwrap()).collect();
        sizes.sort_unstable();
        sizes
    }

    async fn listed(&self, element: &str) -> Vec<String> {
        let listing = self.request("GET", "?list-type=2", "").await.unwrap();
        let text = |rest: &str| rest.split_once('<').unwrap().0.to_owned();
        listing.split(&format!("<{element}>")).skip(1).map(text).collect()
    }

    async fn request(&self, method: &str, rest: &str, body: &str) -> Result<String> {
        let (name, host, length) = (&self.name, server(), body.len());
        let head = format!(
            "{method} /{name}{rest} HTTP/1.1\r\nhost: {host}\r\nauthorization: {AUTHORIZATION}\r\n\
             content-length: {length}\r\n"
        );
        let response = String::from_utf8(exchange(&head, body.as_bytes()).await?)?;
        ensure!(response.starts_with("HTTP/1.1 200"), "{response}");
        Ok(response)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    InternalError,
    SlowDown,
    Denied,
    /// The server acts, and the connection ends a byte before its response's body does, or in its head if it has none.
    CutShort,
    /// The response is well formed, and the last byte of its body is wrong.
    Garbled,
}

/// It lasts as long as the test's runtime.
pub struct Proxy {
    pub address: SocketAddr,
    plan: Arc<Mutex<Plan>>,
}

#[derive(Default)]
struct Plan {
    method: &'static str,
    next: VecDeque<Fault>,
    lasting: Option<Fault>,
}

impl Proxy {
    pub async fn start() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), plan: Arc::default() };
        let plan = proxy.plan.clone();
        tokio::spawn(async move {
            while let Ok((node, _)) = listener.accept().await {
                tokio::spawn(relay(node, plan.clone()));
            }
        });
        proxy
    }

    /// Gives each of the next requests for a block with this method one of `faults`.
    pub fn spoil_next(&self, method: &'static str, faults: &[Fault]) {
        *self.plan.lock() = Plan { method, next: faults.iter().copied().collect(), lasting: None };
    }

    /// Listings too.
    pub fn spoil_all(&self, method: &'static str, fault: Fault) {
        *self.plan.lock() = Plan { method, next: VecDeque::new(), lasting: Some(fault) };
    }

    pub fn heal(&self) {
        *self.plan.lock() = Plan::default();
    }
}

impl Plan {
    fn fault_for(&mut self, request_line: &str) -> Option<Fault> {
        let (method, target) = request_line.split_once(' ')?;
        // Listings have a query. One comes whenever a lease ends, and must not use up a fault.
        let is_for_block = !target.contains('?');
        (method == self.method).then(|| self.next.pop_front_if(|_| is_for_block).or(self.lasting))?
    }
}

/// Serves one request, and closes the connection.
async fn relay(node: TcpStream, plan: Arc<Mutex<Plan>>) -> Result<()> {
    let (mut lines, mut head, mut body) = (BufReader::new(node).lines(), String::new(), Vec::new());
    while let Some(line) = lines.next_line().await?.filter(|line| !line.is_empty()) {
        if let Some(length) = line.to_ascii_lowercase().strip_prefix("content-length: ") {
            body = vec![0; length.parse()?];
        }
        head += &format!("{line}\r\n");
    }
    let mut node = lines.into_inner();
    node.read_exact(&mut body).await?;

    let fault = plan.lock().fault_for(head.lines().next().context("no request came")?);
    let mut response = match fault {
        Some(Fault::InternalError) => error("500 Internal Server Error", "InternalError"),
        Some(Fault::SlowDown) => error("503 Slow Down", "SlowDown"),
        Some(Fault::Denied) => error("403 Forbidden", "AccessDenied"),
        _ => exchange(&head, &body).await?,
    };
    let last = response.len().checked_sub(1).context("the server did not answer")?;
    match fault {
        Some(Fault::CutShort) => response.truncate(last),
        Some(Fault::Garbled) => response[last] ^= 1,
        _ => {}
    }
    Ok(node.write_all(&response).await?)
}

fn error(status: &str, code: &str) -> Vec<u8> {
    let body = format!("<Error><Code>{code}</Code></Error>");
    format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}", body.len()).into_bytes()
}

/// Sends the server a request whose head lacks its empty line, and returns the whole response.
async fn exchange(head: &str, body: &[u8]) -> Result<Vec<u8>> {
    let (mut stream, mut response) = (TcpStream::connect(server()).await?, Vec::new());
    stream.write_all(&[head.as_bytes(), b"connection: close\r\n\r\n", body].concat()).await?;
    stream.read_to_end(&mut response).await?;
    Ok(response)
}
