//! Running a transaction in each way that the client offers. Every attempt is recorded as an operation of its own.

use std::time::Duration;

use fastrand::Rng;
use freshbound_client::{Begin, Client, Ended, Error, Span};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::query::{built, rows};
use super::{Session, failure, text, unique_value};
use crate::chaos::history::{Call, Cells, Deed, Edit, INDEXED, Outcome, Question, Rows, Step, Stopwatch, Transaction};

/// A transaction waits up to this many milliseconds before its commit, so that others overlap it.
const LONGEST_DAWDLE: u64 = 20;

/// What a workload does in a transaction.
pub type Work = for<'a> fn(Attempt<'a>) -> BoxFuture<'a, Result<(), Error>>;

/// An open transaction that records its steps.
pub struct Attempt<'a> {
    pub random: &'a mut Rng,
    pub group: &'a str,
    client: &'a Client,
    transaction: &'a freshbound_client::Transaction,
    log: &'a Log,
}

/// The start and the steps of each attempt so far.
type Log = Mutex<Vec<(Duration, Vec<Step>)>>;

/// Makes attempts at one piece of work.
struct Attempts {
    work: Work,
    random: Mutex<Rng>,
    group: String,
    client: Client,
    stopwatch: Stopwatch,
    log: Log,
}

impl Session {
    /// Mostly commits `work`, by one helper or another, and now and then gives it up.
    pub async fn transact(&mut self, group: &str, work: Work) {
        let (start, attempts) = (self.stopwatch.now(), self.attempts(group, work));
        let cache_size = self.one_in(2).then(|| self.random.u32(1..=2));
        let begin = self.begin(cache_size);
        let outcome = match self.random.u8(..16) {
            0..6 if cache_size.is_none() => attempts.commit_by_transact().await,
            0..6 => attempts.commit_by_run(begin.attempts(3)).await,
            6 => attempts.roll_back(begin).await,
            _ => attempts.commit_once(begin).await,
        };
        self.record_attempts(attempts, start, cache_size, outcome);
    }

    /// Tries until `work` commits, with no time limit but the client's own.
    pub async fn audit_transaction(&mut self, group: &str, work: Work) {
        let (start, attempts) = (self.stopwatch.now(), self.attempts(group, work));
        let outcome = attempts.commit_by_transact().await;
        self.record_attempts(attempts, start, None, outcome);
    }

    fn attempts(&mut self, group: &str, work: Work) -> Attempts {
        let (random, group, client) = (self.random.fork().into(), group.to_owned(), self.client.clone());
        Attempts { work, random, group, client, stopwatch: self.stopwatch, log: Log::default() }
    }

    fn begin(&mut self, cache_size: Option<u32>) -> Begin {
        // An impatient client abandons commits that are still on their way.
        let timeout = Duration::from_millis(if self.one_in(8) { self.random.u64(2..40) } else { 3000 });
        let begin = cache_size.into_iter().fold(self.client.begin().timeout(timeout), Begin::cache_size);
        match self.any_read().bound {
            None => begin.allow_stale(),
            Some(bound) if bound == self.bound => begin,
            Some(bound) => begin.max_staleness(bound),
        }
    }

    fn record_attempts(
        &self,
        attempts: Attempts,
        start: Duration,
        cache_size: Option<u32>,
        outcome: Result<Outcome, Error>,
    ) {
        let (group, mut made) = (&attempts.group, attempts.log.into_inner());
        if made.is_empty() {
            made.push((start, Vec::new()));
        }
        let (mut end, mut outcome) = (self.stopwatch.now(), outcome.unwrap_or_else(|error| abort(&error)));
        for (start, steps) in made.into_iter().rev() {
            self.record_span(group, start..end, Call::Transaction(Transaction { cache_size, steps }), outcome);
            // To run the work again is to say that the attempt before wrote nothing.
            (end, outcome) = (start, Outcome::Aborted);
        }
    }
}

impl Attempts {
    async fn commit_by_transact(&self) -> Result<Outcome, Error> {
        self.client.transact(async |transaction| self.make(&transaction).await).await?;
        Ok(Outcome::Committed)
    }

    async fn commit_by_run(&self, begin: Begin) -> Result<Outcome, Error> {
        begin.run(async |transaction| self.make(&transaction).await).await?;
        Ok(Outcome::Committed)
    }

    async fn commit_once(&self, begin: Begin) -> Result<Outcome, Error> {
        let transaction = begin.await?;
        self.make(&transaction).await?;
        transaction.commit().await?;
        Ok(Outcome::Committed)
    }

    /// By a call, or by dropping the transaction.
    async fn roll_back(&self, begin: Begin) -> Result<Outcome, Error> {
        let transaction = begin.await?;
        self.make(&transaction).await?;
        if self.random.lock().bool() {
            transaction.rollback().await?;
        }
        Ok(Outcome::RolledBack)
    }

    async fn make(&self, transaction: &freshbound_client::Transaction) -> Result<(), Error> {
        let Self { work, random, group, client, stopwatch, log } = self;
        let random = &mut random.lock().fork();
        log.lock().push((stopwatch.now(), Vec::new()));
        work(Attempt { random, group, client, transaction, log }).await?;
        sleep(Duration::from_millis(random.u64(..LONGEST_DAWDLE))).await;
        Ok(())
    }
}

impl Attempt<'_> {
    /// Differs from one attempt to the next.
    pub fn unique_value(&mut self) -> String {
        unique_value(self.random)
    }

    pub async fn get(&mut self, space: &str, key: &str) -> Result<Option<String>, Error> {
        let entry = self.transaction.get(&self.client.space(space), key).await?;
        let value = entry.value().map(text);
        self.note(space, Deed::Got { key: key.to_owned(), value: value.clone(), tier: entry.tier().to_string() });
        Ok(value)
    }

    /// Half of the time through the node's query cache.
    pub async fn query(&mut self, space: &str, question: Question) -> Result<Rows, Error> {
        let query = self.transaction.query(&self.client.space(space), &built(&question));
        let rows = rows(&query.cache(self.random.bool()).await?);
        self.note(space, Deed::Queried { question, rows: rows.clone() });
        Ok(rows)
    }

    pub async fn look_up(&mut self, space: &str, value: &str) -> Result<Rows, Error> {
        let matches = self.transaction.lookup(&self.client.space(space), INDEXED, Span::equal(value)).await?;
        let rows = Rows::from(matches.keys.iter().map(|key| (text(key), Cells::new())).collect::<Vec<_>>());
        self.note(space, Deed::LookedUp { value: value.to_owned(), rows: rows.clone() });
        Ok(rows)
    }

    pub async fn write(&mut self, space: &str, key: &str, edit: Edit) -> Result<(), Error> {
        // Noted first: a write that fails may have reached the node all the same.
        self.note(space, Deed::Wrote { key: key.to_owned(), edit: edit.clone() });
        let space = self.client.space(space);
        match edit {
            Edit::Put(value) => self.transaction.put(&space, key, value),
            Edit::Add(amount) => self.transaction.increment(&space, key, amount),
            Edit::SetFields(fields) => self.transaction.set_fields(&space, key, fields),
            Edit::Delete => self.transaction.delete(&space, key),
        }
        .await
    }

    fn note(&self, space: &str, deed: Deed) {
        let mut log = self.log.lock();
        let (_, steps) = log.last_mut().expect("an attempt is logged before it begins");
        steps.push(Step { space: space.to_owned(), deed });
    }
}

fn abort(error: &Error) -> Outcome {
    match error {
        Error::TransactionConflict(_) => Outcome::Aborted,
        Error::Ended(Ended::Lost | Ended::Idle(_)) => Outcome::Ended,
        Error::Unavailable(_) => Outcome::NotApplied,
        other => failure(other),
    }
}
