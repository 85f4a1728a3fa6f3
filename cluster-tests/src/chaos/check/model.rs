//! What a query may return from a few keys, worked out the naive way.

use std::collections::{BTreeMap, BTreeSet};

use crate::chaos::history::{ALIAS, Cells, Change, INDEXED, JOINED, LINK, PLAIN, Question, Rows, Shape, Source};

/// The keys of a group at one moment, by space and key. Writes with unknown outcomes leave a key more than one thing
/// that it may hold. It is absent if it has no cells.
#[derive(Clone, Default)]
pub struct World<'a> {
    keys: BTreeMap<(&'a str, &'a str), BTreeSet<Cells>>,
}

/// A key that a query comes to, and the rows that it may give. `None` is no row.
type Visit = (String, BTreeSet<Option<Cells>>);

/// All that one query may return from one world: a list of visits for each list of keys that it may come to.
pub struct Forecast {
    walks: Vec<Vec<Visit>>,
    only_counts: bool,
}

impl<'a> World<'a> {
    pub fn apply(&mut self, space: &'a str, key: &'a str, change: &Change) {
        let after = self.states(space, key).into_iter().map(|cells| changed(cells, change)).collect();
        self.keys.insert((space, key), after);
    }

    /// Like [`World::apply`], for a write that may not have happened. Says whether that adds a possibility.
    pub fn allow(&mut self, space: &'a str, key: &'a str, change: &Change) -> bool {
        let states = self.keys.entry((space, key)).or_insert_with(|| [Cells::new()].into());
        let before = states.len();
        states.extend(states.clone().into_iter().map(|cells| changed(cells, change)));
        states.len() > before
    }

    pub fn forecast(&self, space: &str, question: &Question) -> Forecast {
        let visit = |key: String| {
            let rows = self.states(space, &key).into_iter().flat_map(|cells| self.rows(cells, &question.source));
            (key, rows.map(|row| row.map(|cells| shaped(cells, &question.shape))).collect())
        };
        let walks = self.walks(space, &question.source).into_iter().map(|keys| keys.into_iter().map(visit).collect());
        Forecast { walks: walks.collect(), only_counts: question.shape == Shape::Count }
    }

    fn walks(&self, space: &str, source: &Source) -> BTreeSet<Vec<String>> {
        let all = self.keys.keys().filter(|(of, _)| *of == space).map(|&(_, key)| key.to_owned());
        let links = |cells: Cells| cells.keys().filter_map(|name| name.strip_prefix(LINK)).map(str::to_owned).collect();
        match source {
            Source::Keys(keys) | Source::Join { keys, .. } => [keys.clone()].into(),
            Source::Range(prefix) => [all.filter(|key| key.starts_with(prefix)).collect()].into(),
            Source::Index(_) => [all.collect()].into(),
            Source::Links(key) => self.states(space, key).into_iter().map(links).collect(),
        }
    }

    /// What a key that holds `cells` may give.
    fn rows(&self, cells: Cells, source: &Source) -> Vec<Option<Cells>> {
        match source {
            Source::Index(value) => vec![(cells.get(INDEXED) == Some(value)).then_some(cells)],
            Source::Join { space, .. } => {
                let Some(key) = cells.get(JOINED) else { return vec![None] };
                let join = |other: Cells| {
                    let added = other.iter().map(|(name, value)| (format!("{ALIAS}.{name}"), value.clone()));
                    (!other.is_empty()).then(|| cells.clone().into_iter().chain(added).collect())
                };
                self.states(space, key).into_iter().map(join).collect()
            }
            _ => vec![(!cells.is_empty()).then_some(cells)],
        }
    }

    fn states(&self, space: &str, key: &str) -> BTreeSet<Cells> {
        self.keys.get(&(space, key)).cloned().unwrap_or_else(|| [Cells::new()].into())
    }
}

impl Forecast {
    pub fn allows(&self, rows: &Rows) -> bool {
        self.walks.iter().any(|walk| if self.only_counts { may_count(walk, rows) } else { may_list(walk, rows) })
    }
}

fn may_count(walk: &[Visit], rows: &Rows) -> bool {
    let fewest = walk.iter().filter(|(_, possible)| !possible.contains(&None)).count();
    let most = walk.iter().filter(|(_, possible)| possible.iter().any(Option::is_some)).count();
    rows.listed.is_empty() && (fewest..=most).contains(&rows.count)
}

fn may_list(walk: &[Visit], rows: &Rows) -> bool {
    let mut listed = rows.listed.iter().peekable();
    let is_possible = |(key, possible): &Visit| {
        let row = listed.next_if(|(listed, _)| listed == key).map(|(_, cells)| cells);
        possible.iter().any(|each| each.as_ref() == row)
    };
    walk.iter().all(is_possible) && listed.next().is_none() && rows.count == rows.listed.len()
}

fn changed(mut cells: Cells, change: &Change) -> Cells {
    match change {
        Change::Put(value) => cells = [(PLAIN.to_owned(), value.clone())].into(),
        Change::Delete => cells.clear(),
        Change::PutRecord(fields) => cells = fields.clone(),
        Change::SetFields(fields) => cells.extend(fields.clone()),
        Change::DeleteFields(names) => cells.retain(|name, _| !names.contains(name)),
        Change::Append(_) => unreachable!("no workload queries a trail"),
        Change::Increment => unreachable!("no workload queries a counter that it increments outside a transaction"),
    }
    cells
}

fn shaped(mut cells: Cells, shape: &Shape) -> Cells {
    match shape {
        Shape::Whole => {}
        Shape::Field(selected) => cells.retain(|name, _| name == selected),
        Shape::Keys | Shape::Count => cells.clear(),
    }
    cells
}
