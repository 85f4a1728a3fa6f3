//! The actor of a directory: it sends the keeper on its rounds, and takes the directory out when the disk hangs.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, WrapFuture};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::directory::Directory;
use super::keeper::Keeper;
use super::room::Rooms;
use crate::settings::units::format_duration;

const WATCH_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct DiskTier {
    directory: Arc<Directory>,
    rooms: Arc<Rooms>,
    closed: CancellationToken,
}

impl DiskTier {
    /// It runs on the current arbiter, until `closed`.
    pub fn launch(keeper: Keeper, rooms: Arc<Rooms>, closed: CancellationToken) {
        Self::create(|context| {
            let this = Self { directory: keeper.directory.clone(), rooms, closed };
            this.send_on_round(keeper, context);
            context.run_interval(WATCH_PAUSE, Self::watch);
            this
        });
    }

    fn send_on_round(&self, mut keeper: Keeper, context: &mut Context<Self>) {
        let directory = self.directory.clone();
        let round = async move {
            let round = directory.threads.run(move || {
                keeper.round();
                keeper
            });
            let keeper = round.await;
            timeout(keeper.pause(), directory.wake.notified()).await.ok();
            keeper
        };
        context.spawn(round.into_actor(self).map(|keeper, this, context| {
            if this.closed.is_cancelled() { context.stop() } else { this.send_on_round(keeper, context) }
        }));
    }

    fn watch(&mut self, _: &mut Context<Self>) {
        let timeout = self.rooms.timeout();
        if self.directory.medium.longest_wait() > timeout {
            self.directory.take_out(format!("it has not answered in {} (disk.timeout)", format_duration(timeout)));
        }
    }
}

impl Actor for DiskTier {
    type Context = Context<Self>;
}
