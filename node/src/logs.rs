//! The log on standard error, as text or as one JSON object a line.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

static IS_JSON: AtomicBool = AtomicBool::new(false);

/// Takes effect for the life of the process.
pub(crate) fn start(format: Format, filter: EnvFilter) {
    IS_JSON.store(format == Format::Json, Relaxed);
    // Reporting a failed write to the same stream would panic.
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false);
    // A program that embeds us may have its own subscriber.
    match format {
        Format::Json => logger.json().flatten_event(true).try_init().ok(),
        Format::Text => {
            logger.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).try_init().ok()
        }
    };
}

/// Writes a message that no filter may hide, even during a panic. It may start with `error: ` or `warning: `.
pub(crate) fn say(message: impl Display) {
    let message = message.to_string();
    // Standard error may be closed, or on a disk that has just failed.
    writeln!(io::stderr(), "{}", if IS_JSON.load(Relaxed) { as_json(&message) } else { message }).ok();
}

fn as_json(message: &str) -> String {
    let mut levels = [("error: ", "ERROR"), ("warning: ", "WARN")].into_iter();
    let marked = levels.find_map(|(prefix, level)| Some((level, message.strip_prefix(prefix)?)));
    let ((level, message), mut timestamp) = (marked.unwrap_or(("INFO", message)), String::new());
    SystemTime.format_time(&mut Writer::new(&mut timestamp)).ok();
    json!({ "timestamp": timestamp, "level": level, "message": message, "target": "freshbound" }).to_string()
}
