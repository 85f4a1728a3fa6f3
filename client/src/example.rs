//! The start and the end of an example in the documentation that needs a cluster.
//!
//! `cargo test` only compiles those. `.ci/run examples` runs them too, by giving rustdoc `--cfg with_cluster`, and a
//! new cluster's address in `CLUSTER_TESTS_ADDRESS`. They run side by side, so each keeps to spaces of its own.

#[cfg(with_cluster)]
macro_rules! fence {
    () => {
        "```\n"
    };
}

#[cfg(not(with_cluster))]
macro_rules! fence {
    () => {
        "```no_run\n"
    };
}

/// The example has an `address` and, unless it is `blocking` or `unconnected`, a `client`.
macro_rules! start {
    () => {
        concat!(
            $crate::example::start!(unconnected),
            "\n# let client = freshbound_client::Client::connect([address]).await?;"
        )
    };
    (unconnected) => {
        $crate::example::start!("#[tokio::main(flavor = \"current_thread\")] async fn")
    };
    (blocking) => {
        $crate::example::start!("fn")
    };
    ($function:literal) => {
        concat!(
            $crate::example::fence!(),
            "# ",
            $function,
            " main() -> Result<(), Box<dyn std::error::Error>> {\n",
            "# let address = std::env::var(\"CLUSTER_TESTS_ADDRESS\")?;"
        )
    };
}

macro_rules! end {
    () => {
        "# Ok(())\n# }\n```"
    };
}

pub(crate) use {end, fence, start};
