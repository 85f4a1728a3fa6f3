//! Checks the manual: its links, its flags, and each page's commands and code against a real cluster.
//!
//! The build script turns the pages into tests, so a Rust block that does not compile fails the build. They are a
//! package of their own so that editing a page rebuilds nothing else.

mod flags;
mod links;
mod pages;
mod sandbox;
mod terminal;

/// A block shows only the lines that matter, so it may leave out these imports, and need not use what it makes.
#[allow(unused_imports, unused_variables, dead_code, clippy::all, clippy::wildcard_imports)]
mod page {
    use std::sync::Arc;
    use std::time::Duration;

    use freshbound_client::*;

    use crate::terminal::Terminal;
    use crate::{Outcome, sandbox};

    include!(concat!(env!("OUT_DIR"), "/pages.rs"));
}

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
