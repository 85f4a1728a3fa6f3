//! What a node says at `/metrics`.

use crate::cluster::Node;
use crate::http;

pub struct Metrics(pub String);

impl Metrics {
    pub async fn of(node: &Node) -> Self {
        Self(http::get(node.http_address(), "/metrics").await.expect("the node gives its metrics").body)
    }

    /// `series` is a name without its prefix, and its labels.
    #[track_caller]
    pub fn value(&self, series: &str) -> f64 {
        let value = self.0.lines().find_map(|line| line.strip_prefix(&format!("freshbound_{series} ")));
        value.unwrap_or_else(|| panic!("there is no {series} in\n{}", self.0)).parse().expect("it is a number")
    }
}
