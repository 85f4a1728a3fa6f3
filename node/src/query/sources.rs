//! Where a query's rows come from. A source depends only on as much of its range as has been taken from it.

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::dependency::Part;
use freshbound_protocol::limits::KEY_BYTES;
use freshbound_protocol::message::{Refusal, WhenFull};
use freshbound_protocol::order::Kind;
use freshbound_protocol::query::Source;
use freshbound_protocol::range::{ByteRange, successor};

use super::operands::Operands;
use super::row::Row;
use super::run::{Item, Run};
use super::steps::{Stage, stage};
use crate::store::{MEMBERS_KEY, Member, SPACES_KEY, Space};

/// A source reads this far ahead at first, and twice as far each time up to the most.
const FIRST_PAGE: usize = 16;
const LARGEST_PAGE: usize = 1024;

pub(super) fn open(source: &Source, operands: &Operands<'_>, run: &mut Run) -> Result<Stage, Refusal> {
    Ok(match source {
        Source::Keys(keys) => {
            let keys = keys.iter().map(|key| operands.bytes(key)).collect::<Result<Vec<_>, _>>()?;
            keys.iter().try_for_each(|key| KEY_BYTES.check(key.len()))?;
            named(keys)
        }
        Source::Range(span) => scan(operands.range(span, Kind::Text)?),
        Source::Index { name, span } => {
            let index = run.own_space().ready_index(name)?.clone();
            run.depend(0, || (Part::Hidden, ByteRange::only(index.own_name())));
            look_up(index.entries_in(&operands.range(span, index.definition.kind)?))
        }
        Source::Spaces => {
            run.depend_on_system(SPACES_KEY);
            listed(run.view().catalog.spaces.iter().map(|(name, space)| describe_space(name, space)).collect())
        }
        Source::Sql(_) => return Err(Refusal::Invalid("SQL runs only in a PostgreSQL space".to_owned())),
        Source::Members => {
            run.depend_on_system(MEMBERS_KEY);
            listed(run.view().catalog.members.iter().map(describe_member).collect())
        }
    })
}

fn named(keys: Vec<Bytes>) -> Stage {
    let mut keys = keys.into_iter();
    stage(move |run| {
        for key in keys.by_ref() {
            if let Some(item) = run.item(0, key)? {
                return Ok(Some(item.into()));
            }
        }
        Ok(None)
    })
}

fn scan(mut rest: ByteRange) -> Stage {
    let mut pages = Pages::new();
    stage(move |run| {
        while let Some((key, head)) = pages.next(|most| run.scan_ahead(&rest, most)) {
            let from = std::mem::replace(&mut rest.start, successor(&key));
            if let Some(item) = run.scanned(from, key, head)? {
                return Ok(Some(item.into()));
            }
        }
        run.depend(0, || (Part::Presence, rest.clone()));
        Ok(None)
    })
}

fn look_up(mut rest: ByteRange) -> Stage {
    let mut pages = Pages::new();
    stage(move |run| {
        while let Some(entry) = pages.next(|most| run.index_ahead(&rest, most)) {
            let start = std::mem::replace(&mut rest.start, successor(&entry.name));
            run.depend(0, || (Part::Hidden, ByteRange { start, end: Some(rest.start.clone()) }));
            run.statistics.index_entries_read += 1;
            if let Some(item) = run.item(0, entry.key)? {
                return Ok(Some(item.into()));
            }
        }
        run.depend(0, || (Part::Hidden, rest.clone()));
        Ok(None)
    })
}

struct Pages<T> {
    page: std::vec::IntoIter<T>,
    /// `None` after a page that was not full.
    next_size: Option<usize>,
}

impl<T> Pages<T> {
    fn new() -> Self {
        Self { page: Default::default(), next_size: Some(FIRST_PAGE) }
    }

    fn next(&mut self, read: impl FnOnce(usize) -> Vec<T>) -> Option<T> {
        self.page.next().or_else(|| {
            let size = self.next_size?;
            self.page = read(size).into_iter();
            self.next_size = (self.page.len() == size).then_some(LARGEST_PAGE.min(2 * size));
            self.page.next()
        })
    }
}

fn listed(items: Vec<Item>) -> Stage {
    let mut rows = items.into_iter().map(Row::from);
    stage(move |_| Ok(rows.next()))
}

/// Its size is left out, as that changes with every write.
fn describe_space(name: &str, space: &Space) -> Item {
    let options = space.options;
    let indexes = space.indexes.iter().map(|index| index.info());
    let mut fields: Vec<Field> =
        indexes.map(|index| Field::new(format!("index/{}", index.definition.name), index.state.to_string())).collect();
    fields.extend(
        options.max_staleness.map(|bound| Field::new("max_staleness_ms", (bound.as_micros() as f64 / 1e3).to_string())),
    );
    fields.extend(options.quota.map(|quota| Field::new("quota", quota.to_string())));
    fields.push(Field::new("when_full", if options.when_full == WhenFull::Evict { "evict" } else { "refuse" }));
    fields.sort_by(|one, other| one.name.cmp(&other.name));
    Item::listed(name.to_owned().into(), fields.into())
}

fn describe_member(member: &Member) -> Item {
    let role = if member.is_voter { "voter" } else { "learner" };
    Item::listed(
        member.id.to_string().into(),
        vec![Field::new("address", &member.address), Field::new("role", role)].into(),
    )
}
