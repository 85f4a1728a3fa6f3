//! The steps of a query. Each pulls rows from the one before, so a limit stops the reading too.

use std::cmp::Ordering;
use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use foldhash::fast::RandomState;
use freshbound_protocol::data::Content;
use freshbound_protocol::limits::KEY_BYTES;
use freshbound_protocol::message::Refusal;
use freshbound_protocol::query::{Filter, Predicate, Query, Step, Term};
use freshbound_protocol::range::{ByteRange, Slice, successor};

use super::operands::Operands;
use super::row::Row;
use super::run::{Item, Run};

/// The links of a record are read a page at a time, which ends at either of these.
const LINKS_IN_PAGE: u32 = 1024;
const BYTES_IN_PAGE: usize = 256 << 10;

/// What a value takes in a set or a list, beside its own bytes.
const VALUE_OVERHEAD: usize = 96;

type Next = Result<Option<Row>, Refusal>;

/// Gives the next row. It is not called again after it has given none.
pub(super) type Stage = Box<dyn FnMut(&mut Run) -> Next + Send>;

pub(super) fn stage(next: impl FnMut(&mut Run) -> Next + Send + 'static) -> Stage {
    Box::new(next)
}

/// Puts the steps of `query` behind `source`.
pub(super) fn chain(source: Stage, query: &Query, operands: &Operands<'_>) -> Result<Stage, Refusal> {
    let last_limit = query.steps.iter().rposition(|step| matches!(step, Step::Limit(_)));
    let (mut input, mut joins) = (source, 0);
    let mut steps = query.steps.iter().cloned().enumerate().peekable();
    while let Some((at, step)) = steps.next() {
        let counts = |at| query.counts_before_limit && Some(at) == last_limit;
        input = match step {
            Step::Filter(condition) => filter(input, condition, operands)?,
            Step::Follow(prefixes) => follow(input, prefixes),
            Step::Join { field, alias, .. } => {
                joins += 1;
                join(input, field, joins, alias.into())
            }
            Step::Distinct(term) => distinct(input, term),
            Step::Sort(terms) => gathered(input, move |input, run| sort(input, &terms, run)),
            Step::Sample(rows) => gathered(input, move |input, run| sample(input, rows, run)),
            Step::Limit(rows) => window(input, 0, rows, counts(at)),
            Step::Skip(skipped) => match steps.next_if(|(_, next)| matches!(next, Step::Limit(_))) {
                Some((at, Step::Limit(rows))) => window(input, skipped, rows, counts(at)),
                _ => window(input, skipped, u64::MAX, false),
            },
        };
    }
    Ok(input)
}

fn filter(mut input: Stage, filter: Filter, operands: &Operands<'_>) -> Result<Stage, Refusal> {
    let resolve = |(term, predicate): (Term, Predicate)| {
        let range = predicate.span().map(|span| operands.range(span, term.kind)).transpose()?;
        Ok((term, range, matches!(predicate, Predicate::Within(_))))
    };
    let tests = filter.any_of.into_iter().map(resolve).collect::<Result<Vec<_>, Refusal>>()?;
    Ok(stage(move |run| {
        while let Some(row) = input(run)? {
            for (term, range, wants_within) in &tests {
                let passes = match (row.read(term, run)?, range) {
                    (Some(reading), Some(range)) => range.contains(&reading.sort_key) == *wants_within,
                    (reading, range) => reading.is_none() && range.is_none(),
                };
                if passes {
                    return Ok(Some(row));
                }
            }
            run.statistics.filtered_out += 1;
        }
        Ok(None)
    }))
}

/// The links of one record under one prefix that have not been read yet.
struct Links {
    from: Item,
    prefix_length: usize,
    rest: ByteRange,
}

fn follow(mut input: Stage, prefixes: Vec<Bytes>) -> Stage {
    let (mut unread, mut targets) = (VecDeque::<Links>::new(), VecDeque::new());
    stage(move |run| {
        loop {
            if let Some((space, key)) = targets.pop_front() {
                match run.item(space, key)? {
                    Some(item) => return Ok(Some(item.into())),
                    None => run.statistics.dangling += 1,
                }
            } else if let Some(mut links) = unread.pop_front() {
                let page = Slice::from(links.rest.clone()).limit(LINKS_IN_PAGE);
                let content = run.content(&links.from, &page, BYTES_IN_PAGE)?;
                let Content::Record(fields) = &content else { continue };
                targets.extend(fields.iter().map(|link| (links.from.space, link.name.slice(links.prefix_length..))));
                let is_full = fields.len() == page.most_fields() || content.weight() > BYTES_IN_PAGE;
                if let Some(last) = fields.last().filter(|_| is_full) {
                    links.rest.start = successor(&last.name);
                    unread.push_front(links);
                }
            } else {
                let Some(row) = input(run)? else { return Ok(None) };
                for (from, prefix) in prefixes.iter().map(|prefix| row.locate(prefix)) {
                    let Some(prefix) = prefix else { continue };
                    run.depend_on_fields(from, || ByteRange::prefix(prefix));
                    let rest = ByteRange::prefix(prefix);
                    unread.push_back(Links { from: from.clone(), prefix_length: prefix.len(), rest });
                }
            }
        }
    })
}

fn join(mut input: Stage, field: Bytes, space: usize, alias: Bytes) -> Stage {
    stage(move |run| {
        while let Some(mut row) = input(run)? {
            let Some(key) = row.field(&field, run)? else { continue };
            let item = if KEY_BYTES.check(key.len()).is_ok() { run.item(space, key)? } else { None };
            match item {
                Some(item) => {
                    row.joined.push((alias.clone(), item));
                    return Ok(Some(row));
                }
                None => run.statistics.dangling += 1,
            }
        }
        Ok(None)
    })
}

fn distinct(mut input: Stage, term: Option<Term>) -> Stage {
    let (term, mut seen) = (term.unwrap_or_else(Term::key), HashSet::<_, RandomState>::default());
    stage(move |run| {
        while let Some(row) = input(run)? {
            let value = row.read(&term, run)?.map(|reading| reading.sort_key);
            let bytes = VALUE_OVERHEAD + value.as_ref().map_or(0, Bytes::len);
            if seen.insert(value) {
                return run.hold(bytes).map(|()| Some(row));
            }
        }
        Ok(None)
    })
}

fn window(mut input: Stage, skipped: u64, kept: u64, counts_all: bool) -> Stage {
    let (mut seen, end) = (0, skipped.saturating_add(kept));
    stage(move |run| {
        while (seen < end || counts_all)
            && let Some(row) = input(run)?
        {
            seen += 1;
            if skipped < seen && seen <= end {
                return Ok(Some(row));
            }
        }
        if counts_all {
            run.count_before_limit = Some(seen);
        }
        Ok(None)
    })
}

/// A step that needs all of its input before it gives a row.
fn gathered(input: Stage, gather: impl FnOnce(Stage, &mut Run) -> Result<Vec<Row>, Refusal> + Send + 'static) -> Stage {
    let (mut waiting, mut rows) = (Some((input, gather)), Vec::new().into_iter());
    stage(move |run| {
        if let Some((input, gather)) = waiting.take() {
            rows = gather(input, run)?.into_iter();
        }
        run.step().map(|()| rows.next())
    })
}

fn sort(mut input: Stage, terms: &[(Term, bool)], run: &mut Run) -> Result<Vec<Row>, Refusal> {
    let mut rows = Vec::new();
    while let Some(row) = input(run)? {
        run.hold(row.weight())?;
        let read = |(term, _): &(Term, bool)| {
            let sort_key = row.read(term, run)?.map(|reading| reading.sort_key);
            run.hold(VALUE_OVERHEAD + sort_key.as_ref().map_or(0, Bytes::len)).map(|()| sort_key)
        };
        rows.push((terms.iter().map(read).collect::<Result<Vec<_>, _>>()?, row));
    }
    rows.sort_by(|(one, _), (other, _)| {
        let mut orders = one.iter().zip(other).zip(terms).map(|(pair, (_, is_descending))| match pair {
            (Some(one), Some(other)) if *is_descending => other.cmp(one),
            (Some(one), Some(other)) => one.cmp(other),
            (one, other) => one.is_none().cmp(&other.is_none()),
        });
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    });
    Ok(rows.into_iter().map(|(_, row)| row).collect())
}

/// Each row has the same chance, and only the chosen ones are held.
fn sample(mut input: Stage, size: u64, run: &mut Run) -> Result<Vec<Row>, Refusal> {
    let (mut chosen, mut seen) = (Vec::new(), 0);
    while let Some(row) = input(run)? {
        seen += 1;
        if seen <= size {
            run.hold(row.weight())?;
            chosen.push(row);
        } else if let Some(place) = chosen.get_mut(fastrand::usize(..seen as usize)) {
            run.release(place.weight());
            run.hold(row.weight())?;
            *place = row;
        }
    }
    fastrand::shuffle(&mut chosen);
    Ok(chosen)
}
