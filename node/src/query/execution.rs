//! A query from its source to its findings, on one view. It blocks on the disk, and can pause between batches.

use std::sync::Arc;
use std::time::Duration;

use bigdecimal::BigDecimal;
use bytes::Bytes;
use freshbound_protocol::data::{Content, Field};
use freshbound_protocol::limits::{Limit, REPLY_BYTES};
use freshbound_protocol::message::{QueryCall, Refusal};
use freshbound_protocol::query::{Findings, Output, QueryRow, Term};
use freshbound_protocol::time::LogTime;

use super::operands::Operands;
use super::row::{Reading, Row};
use super::run::{Patience, Run};
use super::steps::Stage;
use super::{sources, steps};
use crate::store::View;

const RESULT_BYTES: Limit = Limit { name: "bytes in a result (limit it, or stream it)", most: REPLY_BYTES.most };

pub(super) struct Execution {
    pub run: Run,
    /// `None` once it has given its last row.
    rows: Option<Stage>,
    output: Output,
    counts_before_limit: bool,
    count: u64,
    sum: BigDecimal,
    extreme: Option<Reading>,
}

impl Execution {
    pub fn new(call: &QueryCall, view: Arc<View>, now: LogTime, most_ranges: Option<usize>) -> Result<Self, Refusal> {
        let spaces = call.spaces().map(|name| view.catalog.store_space(name).cloned()).collect::<Result<_, _>>()?;
        let (query, mut run) = (&call.query, Run::new(view, spaces, most_ranges));
        let operands = Operands { parameters: &query.parameters, now };
        let rows = Some(steps::chain(sources::open(&query.source, &operands, &mut run)?, query, &operands)?);
        let mut output = query.output.clone();
        match &mut output {
            Output::Select(names) => {
                names.sort();
                names.dedup();
            }
            Output::Sum(term) => *term = term.clone().as_number(),
            _ => {}
        }
        let counts_before_limit = query.counts_before_limit;
        Ok(Self { run, rows, output, counts_before_limit, count: 0, sum: BigDecimal::default(), extreme: None })
    }

    pub fn is_over(&self) -> bool {
        self.rows.is_none()
    }

    /// Runs to the end or, with `batch_bytes`, to the row that takes the findings past that.
    pub fn advance(&mut self, patience: Patience, batch_bytes: Option<usize>) -> Result<Findings, Refusal> {
        let (started, limit) = (std::time::Instant::now(), patience.limit);
        self.run.patience = Some(patience);
        let (mut found, mut bytes) = (Vec::new(), 0);
        // A batch that is slow to fill goes out early, so that a stream is not refused for its time.
        let is_batch_done = |bytes, most| bytes >= most || (bytes > 0 && started.elapsed() > limit / 4);
        while batch_bytes.is_none_or(|most| !is_batch_done(bytes, most))
            && let Some(rows) = &mut self.rows
        {
            let Some(row) = rows(&mut self.run)? else {
                self.rows = None;
                break;
            };
            self.count += 1;
            if let Some(row) = self.take(row)? {
                // A row of few bytes still takes its place in a list.
                bytes += row.weight().max(size_of::<QueryRow>());
                RESULT_BYTES.check(bytes)?;
                found.push(row);
            }
        }
        found.shrink_to_fit();
        Ok(self.findings(found, started.elapsed()))
    }

    fn take(&mut self, row: Row) -> Result<Option<QueryRow>, Refusal> {
        let run = &mut self.run;
        let content = match &self.output {
            Output::Rows => Some(row.content(run)?),
            Output::Keys => None,
            Output::Select(names) => Some(select(&row, names, run)?),
            Output::Count => return Ok(None),
            Output::Sum(term) => {
                self.sum += addend(&row, term, run)?;
                return Ok(None);
            }
            Output::Min(term) | Output::Max(term) => {
                let wants_greater = matches!(self.output, Output::Max(_));
                if let Some(new) = row.read(term, run)?
                    && self.extreme.as_ref().is_none_or(|old| {
                        new.sort_key != old.sort_key && (new.sort_key > old.sort_key) == wants_greater
                    })
                {
                    self.extreme = Some(new);
                }
                return Ok(None);
            }
        };
        // A key may be a slice of something far larger.
        Ok(Some(QueryRow { key: Bytes::copy_from_slice(&row.own.key), content }))
    }

    fn findings(&mut self, rows: Vec<QueryRow>, run_time: Duration) -> Findings {
        let aggregate = match self.output {
            Output::Sum(_) => Some(self.sum.normalized().to_plain_string().into()),
            _ => self.extreme.as_ref().map(|extreme| Bytes::copy_from_slice(&extreme.as_written)),
        };
        let count_before_limit =
            (self.counts_before_limit && self.is_over()).then(|| self.run.count_before_limit.unwrap_or(self.count));
        self.run.statistics.run_time += run_time;
        let (count, warnings, statistics) = (self.count, self.run.warnings(), self.run.statistics);
        Findings { rows, count, aggregate, count_before_limit, warnings, statistics, sql: None }
    }
}

fn select(row: &Row, names: &[Bytes], run: &mut Run) -> Result<Content, Refusal> {
    let (mut fields, mut bytes) = (Vec::new(), 0);
    for name in names {
        if let Some(value) = row.field(name, run)? {
            bytes += value.len();
            RESULT_BYTES.check(bytes)?;
            fields.push(Field { name: name.clone(), value });
        }
    }
    Ok(Content::Record(fields.into()))
}

fn addend(row: &Row, term: &Term, run: &mut Run) -> Result<BigDecimal, Refusal> {
    let Some(Reading { as_written, .. }) = row.read(term, run)? else { return Ok(BigDecimal::default()) };
    let number = str::from_utf8(&as_written).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| Refusal::Invalid(format!("\"{}\" cannot be added up", as_written.escape_ascii())))
}
