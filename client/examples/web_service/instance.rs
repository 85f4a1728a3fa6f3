//! The service as a process of its own: running as one, starting one, and calling it over HTTP.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;

use freshbound_client::Client;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};

use crate::Outcome;
use crate::service::{self, Product, TIER_HEADER};

/// The first argument of a process that is to [`serve`].
pub const SERVE: &str = "--serve";

/// Prints its address, and serves until its input is closed. So it cannot outlive the process that started it.
pub async fn serve(nodes: Vec<&str>, space: &str, file: &Path) -> Outcome {
    let routes = service::routes(&Client::connect(nodes).await?, space, file).await?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    let input_is_closed = async { _ = tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await };
    Ok(axum::serve(listener, routes).with_graceful_shutdown(input_is_closed).await?)
}

/// Dropping it ends the process.
pub struct Instance {
    name: &'static str,
    address: SocketAddr,
    _process: Child,
}

pub struct Reading {
    pub product: Option<Product>,
    pub tier: String,
}

impl Instance {
    pub async fn start(name: &'static str, nodes: &[&str], space: &str, file: &Path) -> Outcome<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([SERVE, &nodes.join(","), space]).arg(file).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.kill_on_drop(true).spawn()?;
        let mut output = BufReader::new(process.stdout.take().ok_or("an instance has no output")?).lines();
        let address = output.next_line().await?.ok_or("an instance ended before it served")?.parse()?;
        println!("Instance {name} serves http://{address}");
        Ok(Self { name, address, _process: process })
    }

    pub async fn get(&self, id: i64) -> Outcome<Reading> {
        let (head, body) = self.call("GET", id, "", &["200", "404"]).await?;
        let tier = head.lines().find_map(|line| line.strip_prefix(TIER_HEADER)?.strip_prefix(": "));
        let product = (!body.is_empty()).then(|| serde_json::from_str(&body)).transpose()?;
        Ok(Reading { product, tier: tier.ok_or("a response names no tier")?.to_owned() })
    }

    pub async fn put(&self, id: i64, product: &Product) -> Outcome {
        let body = serde_json::to_string(product)?;
        self.call("PUT", id, &body, &["204"]).await?;
        println!("PUT {body} through {}", self.name);
        Ok(())
    }

    pub fn show(&self, Reading { product, tier }: &Reading) {
        let found = product.as_ref().map_or("no such product".to_owned(), |it| format!("{} cents", it.cents));
        println!("  GET through {}: {found}, from tier {tier}", self.name);
    }

    /// Gives the response's head and body. In HTTP/1.0 a response ends with its connection, so no library is needed.
    async fn call(&self, method: &str, id: i64, body: &str, expected: &[&str]) -> Outcome<(String, String)> {
        let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
        let (mut stream, mut response) = (TcpStream::connect(self.address).await?, String::new());
        stream.write_all(format!("{method} /products/{id} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).await?;
        stream.read_to_string(&mut response).await?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or("a response was cut short")?;
        let status = head.split(' ').nth(1).unwrap_or_default();
        if !expected.contains(&status) {
            return Err(format!("{method} through {} gave the status {status}: {body}", self.name).into());
        }
        Ok((head.to_owned(), body.to_owned()))
    }
}
