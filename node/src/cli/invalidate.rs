//! `invalidate`: telling every process that values of a loader space are out of date.

use std::ffi::OsString;

use freshbound_client::{Bytes, Subject};
use serde_json::json;

use super::output::{Output, counted};
use super::{Failure, Target};

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub(super) struct Invalidate {
    /// A key that is text as it is, and any other as JSON, such as 42 or ["eu",7]
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
    /// The values whose loader gave them this tag
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<OsString>,
    /// Every value of the space
    #[arg(long, conflicts_with_all = ["keys", "tags"])]
    all: bool,
}

impl Invalidate {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let named = [(self.keys.len(), "key"), (self.tags.len(), "tag")].into_iter().filter(|(count, _)| *count > 0);
        let named: Vec<String> = named.map(|(count, noun)| counted(count as u64, noun)).collect();
        let named = if self.all { "every value".to_owned() } else { named.join(" and ") };

        let bytes = |name: OsString| Bytes::from(name.into_encoded_bytes());
        let (keys, tags) = (self.keys.into_iter().map(bytes), self.tags.into_iter().map(bytes));
        let subjects = keys.map(Subject::Key).chain(tags.map(Subject::Tag)).chain(self.all.then_some(Subject::All));
        let written = target.open_space().await?.invalidate(subjects.collect()).await?;
        let document = json!({ "version": written.version.0, "receipt": written.receipt.to_string() });
        out.result(&document, format!("invalidated {named}"))
    }
}
