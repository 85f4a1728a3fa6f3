//! Deleting the blocks that nobody needs, while this node leads.
//!
//! It deletes first and logs that afterwards, so a crash only repeats work. What a survey finds stays true for ever, so
//! it does no harm if a deposed leader goes on, or if two collect at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::ClusterId;
use freshbound_protocol::message::{BlockFailure, CHORES, Chore, Command, Fate, ObjectCommand};
use freshbound_protocol::object::BlockId;
use tokio::time::sleep;

use super::Objects;
use crate::blocking::blocking;
use crate::feed::Holder;
use crate::source::{Replica, Scribe};
use crate::store::{Grave, Survey, Sweep};

const ROUND_PAUSE: Duration = Duration::from_millis(500);

const DELETIONS_FAIL: &str = "blocks that nobody needs are not being deleted";

pub(super) struct Collector {
    objects: Arc<Objects>,
    replica: Arc<Replica>,
    holder: Arc<Holder>,
    scribe: Scribe,
}

impl Collector {
    pub fn new(objects: Arc<Objects>, replica: Arc<Replica>, holder: Arc<Holder>) -> Self {
        Self { scribe: Scribe::new(replica.clone(), holder.clone()), objects, replica, holder }
    }

    pub async fn run(mut self) {
        let consensus = self.replica.consensus.clone();
        let (mut outlook, mut survey) = (consensus.watch_outlook(), Survey::default());
        loop {
            if outlook.borrow().leader != Some(consensus.id()) {
                self.objects.note::<(), String>(DELETIONS_FAIL, &Ok(()));
                outlook.wait_for(|outlook| outlook.leader == Some(consensus.id())).await.ok();
            }
            // With no recent proof, the estimate of log time could be anything.
            self.holder.prove(clock::now(), Duration::from_secs(1)).await;
            let (view, now) = (self.replica.store.view(), self.holder.cache.freshness().latest_log_time(clock::now()));
            survey = blocking(move || view.survey(&survey, now)).await;
            let chores = match consensus.cluster() {
                Some(cluster) => self.work(&survey, cluster).await,
                None => Vec::new(),
            };
            let is_logged = self.log(&chores).await;
            if !is_logged || !(survey.has_demolitions || chores.len() > survey.overdue.len() + CHORES.most as usize) {
                sleep(ROUND_PAUSE).await;
            }
        }
    }

    /// Returns what is to be logged. An origin that fails is left for the next round.
    async fn work(&self, survey: &Survey, cluster: ClusterId) -> Vec<Chore> {
        let mut chores: Vec<Chore> = survey.overdue.iter().map(|&lease| Chore::Reap(lease)).collect();
        chores.extend(survey.has_demolitions.then_some(Chore::Demolish));
        let mut by_origin = BTreeMap::<&str, (Vec<&Grave>, Vec<&Sweep>)>::new();
        survey.graves.iter().for_each(|grave| by_origin.entry(&grave.origin).or_default().0.push(grave));
        survey.sweeps.iter().for_each(|sweep| by_origin.entry(&sweep.origin).or_default().1.push(sweep));
        let mut outcome = Ok(());
        for (origin, (graves, sweeps)) in by_origin {
            outcome = outcome.and(self.work_at(origin, &graves, &sweeps, cluster, &mut chores).await);
        }
        self.objects.note(DELETIONS_FAIL, &outcome);
        chores
    }

    async fn work_at(
        &self,
        origin: &str,
        graves: &[&Grave],
        sweeps: &[&Sweep],
        cluster: ClusterId,
        done: &mut Vec<Chore>,
    ) -> Result<(), BlockFailure> {
        let origin = self.objects.origin(origin).await?;
        // The blocks of a cluster that this one was recovered from are only forgotten: it may still be running.
        let blocks = graves.iter().flat_map(|grave| &grave.blocks).filter(|block| block.cluster == cluster);
        let blocks: Vec<BlockId> = blocks.copied().collect();
        origin.delete(&blocks).await?;
        done.extend(graves.iter().map(|grave| Chore::Collected(grave.number)));

        for &&Sweep { lease, is_last, .. } in sweeps {
            let (mut blocks, view) = (origin.list(cluster, lease).await?, self.replica.store.view());
            let abandoned = move || {
                blocks.retain(|&block| view.fate(block, cluster) == Fate::Gone);
                blocks
            };
            origin.delete(&blocking(abandoned).await).await?;
            if is_last {
                origin.remove_drafts(cluster, lease).await;
            }
            done.push(Chore::Swept { lease, is_last });
        }
        Ok(())
    }

    async fn log(&mut self, chores: &[Chore]) -> bool {
        for chores in chores.chunks(CHORES.most as usize) {
            if !self.scribe.log(Command::Object(Box::new(ObjectCommand::Tidy(chores.to_vec())))).await {
                return false;
            }
        }
        true
    }
}
