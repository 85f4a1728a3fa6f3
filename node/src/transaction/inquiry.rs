//! What a transaction needs from the store beside keys: index entries and queries, with the checks that validate them.
//! These keep no state, so an edge can ask any upstream, and a transaction there outlasts a move to another.

use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::dependency::{Part, Tracker};
use freshbound_protocol::limits::{REPLY_BYTES, REQUEST_ITEMS};
use freshbound_protocol::message::{
    Action, Check, Failure, Finding, IndexEntries, Inquiry, Lookup, QueryAnswer, QueryCall, Refusal, Work,
};
use freshbound_protocol::query;
use freshbound_protocol::range::{ByteRange, successor};
use freshbound_protocol::time::Moment;

use super::Transactions;
use crate::query::{Operands, Timing};
use crate::source::{Source, wrong_reply};
use crate::store::{Index, Space, Store, View};

const ENTRIES_IN_PAGE: usize = 1024;

/// By the names of their spaces.
type Checks = Vec<(String, Vec<Check>)>;

impl Transactions {
    /// Also gives their proven age.
    pub async fn entries(
        &self,
        lookup: Lookup,
        start: Moment,
    ) -> Result<(IndexEntries, Duration, Vec<Check>), Failure> {
        match &self.source {
            Source::Member(replica) => Ok(self.entries_in_store(&replica.store, &lookup, start).await?),
            Source::Edge(upstream) => {
                let demand = upstream.demand(lookup.demand, [&*lookup.space].into_iter());
                match upstream.inquire(Inquiry::Lookup(Lookup { demand, ..lookup }), None).await? {
                    Finding::Entries { entries, age, checks } => Ok((entries, age, checks)),
                    _ => Err(wrong_reply()),
                }
            }
        }
    }

    /// Runs a query over `pending` writes.
    pub async fn query(
        &self,
        call: QueryCall,
        pending: Vec<Work>,
        timing: Timing,
    ) -> Result<(QueryAnswer, Checks), Failure> {
        match &self.source {
            Source::Member(replica) => self.query_store(&replica.store, call, pending, timing).await,
            Source::Edge(upstream) => {
                let call = QueryCall { demand: upstream.demand(call.demand, call.spaces()), ..call };
                match upstream.inquire(Inquiry::Query { call, pending }, Some(timing.deadline)).await? {
                    Finding::Query { answer, checks } => Ok((answer, checks)),
                    _ => Err(wrong_reply()),
                }
            }
        }
    }

    async fn entries_in_store(
        &self,
        store: &Store,
        lookup: &Lookup,
        start: Moment,
    ) -> Result<(IndexEntries, Duration, Vec<Check>), Refusal> {
        let find = |_: &_| {
            let view = store.view();
            let space = view.catalog.space(&lookup.space)?.clone();
            let (index, bound) = (space.ready_index(&lookup.index)?.clone(), view.bound(&space));
            Ok(((view, space, index), bound))
        };
        let mut horizon = None;
        loop {
            let ((view, space, index), age) = self.reader.prove(lookup.demand, start, find).await?;
            let now = *horizon.get_or_insert_with(|| self.holder.cache.freshness().latest_log_time(clock::now()));
            let values = Operands { parameters: &[], now }.range(&lookup.span, index.definition.kind)?;
            let position = view.catalog.position;
            let (entries, checks) = self.reader.on_thread(move || read_entries(&view, &space, &index, &values)).await?;
            if self.reader.may_hand_on(position.index, entries.deadline.into_iter(), now).await {
                return Ok((entries, age, checks));
            }
        }
    }

    async fn query_store(
        &self,
        store: &Store,
        call: QueryCall,
        pending: Vec<Work>,
        timing: Timing,
    ) -> Result<(QueryAnswer, Checks), Failure> {
        let (space, source) = (call.space.clone(), call.query.source.clone());
        let (answer, dependencies, view) = self.queries.answer_in_transaction(store, call, &pending, timing).await?;

        // Where a pending increment puts a key in an index depends on what is stored, even if the query did not meet
        // it.
        let mut counters = Tracker::new([], REQUEST_ITEMS.most as usize);
        if let (query::Source::Index { name, .. }, Some(own)) = (source, pending.iter().find(|it| it.space == space)) {
            let space = view.catalog.space(&space)?;
            let indexed = &space.ready_index(&name)?.definition.field;
            for mutation in &own.mutations {
                if matches!(&mutation.action, Action::Increment { field: Some(field), .. } if field == indexed) {
                    counters.add(space.id, Part::Presence, ByteRange::only(&mutation.key));
                }
            }
        }
        let checks = move || Ok::<_, Refusal>([view.checks(&dependencies)?, view.checks(&counters.finish())?]);
        Ok((answer, self.reader.on_thread(checks).await?.into_iter().flatten().collect()))
    }
}

fn read_entries(
    view: &View,
    space: &Space,
    index: &Index,
    values: &ByteRange,
) -> Result<(IndexEntries, Vec<Check>), Refusal> {
    let (number, definition, names) = (index.number, (*index.definition).clone(), index.entries_in(values));
    let (mut rest, mut passed, mut bytes) = (names.clone(), 0, 0);
    let mut entries = IndexEntries { number, definition, names, found: Vec::new(), deadline: None };
    loop {
        let page = view.index_entries(space, &rest, ENTRIES_IN_PAGE);
        let Some(last) = page.last() else { break };
        rest.start = successor(&last.name);
        passed += page.len();
        REQUEST_ITEMS.check(passed)?;
        for entry in page {
            let Some(head) = view.head(space, &entry.key) else { continue };
            bytes += entry.name.len() + entry.key.len();
            REPLY_BYTES.check(bytes)?;
            entries.deadline = entries.deadline.into_iter().chain(head.deadline).min();
            entries.found.push((entry.name, entry.key));
        }
    }
    let mut read = Tracker::new([], REQUEST_ITEMS.most as usize);
    read.add(space.id, Part::Hidden, ByteRange::only(index.own_name()));
    read.add(space.id, Part::Hidden, entries.names.clone());
    Ok((entries, view.checks(&read.finish())?.into_values().flatten().collect()))
}
