//! Measurements of recovery, objects and PostgreSQL spaces. They use real disks and no proxies, and judge nothing.

pub mod failover;
pub mod large;
mod load;
pub mod objects;
pub mod postgres;

fn parse_setting(text: &str) -> anyhow::Result<(String, String)> {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    freshbound::settings::check(name, value)?;
    Ok((name.to_owned(), value.to_owned()))
}
