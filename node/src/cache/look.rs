//! Answering programs that only look: from the cache where that can, and else from one view of a member's store.

use std::sync::Arc;

use freshbound_client::internal::clock;
use freshbound_protocol::message::{
    Act, Answers, Demand, Failure, Finding, Inquiry, Look, Program, Read, Refusal, Seen, Step,
};
use freshbound_protocol::time::Moment;

use super::{Reader, Turns};
use crate::source::{Source, wrong_reply};
use crate::store::Store;

impl Reader {
    /// What each step sees, all at one moment, and a log index that is not after that.
    pub async fn look(
        &self,
        program: Arc<Program>,
        demand: Demand,
        start: Moment,
        turns: &Turns,
    ) -> Result<(Vec<Seen>, u64), Failure> {
        if let [Step { space, act: Act::Look(look) }] = &program.steps[..]
            && let Some((seen, true_at)) = self.look_through_cache(space, look, demand, start, turns).await?
        {
            return Ok((vec![seen], true_at));
        }
        match &self.source {
            Source::Member(replica) => self.look_in_store(&replica.store, program, demand, start).await,
            Source::Edge(upstream) => {
                let demand = upstream.demand(demand, program.steps.iter().map(|step| &*step.space));
                match upstream.inquire(Inquiry::Look { program, demand }, None).await? {
                    Finding::Seen { seen, true_at } => Ok((seen, true_at)),
                    _ => Err(wrong_reply()),
                }
            }
        }
    }

    async fn look_through_cache(
        &self,
        space: &str,
        look: &Look,
        demand: Demand,
        start: Moment,
        turns: &Turns,
    ) -> Result<Option<(Seen, u64)>, Failure> {
        let Some(slice) = look.slice() else { return Ok(None) };
        let read = Read { space: space.to_owned(), keys: look.keys().to_vec(), slice, demand };
        let Answers { answers, log_time, .. } = match self.read(read, start, turns).await {
            Ok((answers, _)) => answers,
            // A look can need far less of its keys than a read brings.
            Err(Failure::Refused(Refusal::NoSuchSpace(_) | Refusal::OverLimit { .. })) => return Ok(None),
            Err(failure) => return Err(failure),
        };
        // Each answer is true at some index between its own and the position, so only then are they of one moment.
        let true_at = answers.iter().map(|answer| answer.true_at).min().unwrap_or_default();
        let is_one_moment = answers.len() == 1 || true_at == self.holder.cache.index();
        Ok(is_one_moment.then(|| (look.seen_in(answers.into_iter().map(|answer| answer.found), log_time), true_at)))
    }

    async fn look_in_store(
        &self,
        store: &Store,
        program: Arc<Program>,
        demand: Demand,
        start: Moment,
    ) -> Result<(Vec<Seen>, u64), Failure> {
        let spaces = || program.steps.iter().map(|step| &*step.space);
        let mut horizon = None;
        loop {
            // Only a strong proof shows that a space is not there.
            self.prove(demand, start, |schema| Ok(((), schema.tightest_bound(spaces()).unwrap_or_default()))).await?;
            let log_time = *horizon.get_or_insert_with(|| self.holder.cache.freshness().latest_log_time(clock::now()));
            let (view, program) = (store.view(), program.clone());
            let index = view.catalog.position.index;
            let looked = self.on_thread(move || view.look(&program, log_time)).await;
            let first_deadline = looked.as_ref().ok().and_then(|(_, deadline)| *deadline);
            if self.may_hand_on(index, first_deadline.into_iter(), log_time).await {
                return looked.map(|(seen, _)| (seen, index));
            }
        }
    }
}
