//! The backups that are being read from this node. Each is a view of its store, which an edge has none of.
//!
//! They belong to the node and not to a connection, so that one outlasts a reconnection, and an edge can pass it on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::CopyId;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{BackupReply, BackupStep, Ended, Failure, Refusal, Reply, Request};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::admin::current_view;
use super::calls::{Finished, Ready};
use super::node::Node;
use crate::cache::Turns;
use crate::query::Timing;
use crate::source::Source;
use crate::store::View;

/// Each keeps the store's file from reusing pages, and up to two write buffers in memory.
const OPEN: Limit = Limit { name: "backups being read from a node", most: 4 };

#[derive(Clone, Default)]
pub(super) struct Backups(Arc<Mutex<HashMap<CopyId, Kept>>>);

struct Kept {
    view: Arc<View>,
    last_used: Instant,
}

pub(super) async fn answer(node: &Node, id: CopyId, step: BackupStep, timing: Timing, turns: Turns) -> Finished {
    let turn = Some(turns.take().await);
    let replica = match &node.source {
        Source::Member(replica) => replica,
        Source::Edge(upstream) => {
            let reply = upstream.relay.call(Request::Backup { id, step }, timing.deadline).await?;
            return Ok(Ready::Reply { reply, _turn: turn });
        }
    };
    let reply = match step {
        BackupStep::Open => {
            let view = current_view(node, replica, timing.start).await;
            let view = node.backups.open(id, view, node.holder.schema().settings.idle_timeout)?;
            let header = view.backup_header(node.source.cluster().unwrap_or_default());
            BackupReply::Opened(header.inspect_err(|_| node.backups.close(id))?)
        }
        BackupStep::Read(place) => {
            let view = node.backups.view(id).ok_or(Failure::Ended(Ended::Lost))?;
            node.reader.on_thread(move || view.backup_page(place)).await
        }
        BackupStep::Close => {
            node.backups.close(id);
            BackupReply::End
        }
    };
    Ok(Ready::Reply { reply: Reply::Backup(reply), _turn: turn })
}

impl Backups {
    /// Returns the view that is kept. An attempt that the client gave up on must not replace the one that it reads.
    fn open(&self, id: CopyId, view: Arc<View>, idle_timeout: Duration) -> Result<Arc<View>, Refusal> {
        let mut open = self.0.lock();
        if !open.contains_key(&id) {
            OPEN.check(open.len() + 1)?;
            actix::spawn(self.clone().close_when_idle(id, idle_timeout));
        }
        Ok(open.entry(id).or_insert(Kept { view, last_used: Instant::now() }).view.clone())
    }

    fn view(&self, id: CopyId) -> Option<Arc<View>> {
        let mut open = self.0.lock();
        let Kept { view, last_used } = open.get_mut(&id)?;
        *last_used = Instant::now();
        Some(view.clone())
    }

    fn close(&self, id: CopyId) {
        let closed = self.0.lock().remove(&id);
        // The view is freed outside the lock.
        drop(closed);
    }

    async fn close_when_idle(self, id: CopyId, timeout: Duration) {
        let idle_from = || self.0.lock().get(&id).and_then(|kept| kept.last_used.checked_add(timeout));
        while let Some(idle_from) = idle_from() {
            if idle_from <= Instant::now() {
                return self.close(id);
            }
            sleep_until(idle_from).await;
        }
    }
}
