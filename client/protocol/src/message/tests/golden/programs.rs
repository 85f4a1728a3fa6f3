//! Programs, and what their steps see.

use super::{KEY, Table, pin, pin_variants};
use crate::data::Field;
use crate::id::Version;
use crate::message::{About, Act, Collection, Edit, Guard, Life, Look, Misfit, Program, Seen, Step};
use crate::time::LogTime;

pub fn of(act: Act) -> Program {
    Step { space: "s".into(), act }.into()
}

pub fn looks() -> Table<Look> {
    let (from, pattern) = ("a".into(), Some("*".into()));
    vec![
        (Look::Value(KEY), "00 01 'k"),
        (Look::Values(vec![KEY]), "01 01 01 'k"),
        (Look::Keys(vec![KEY]), "02 01 01 'k"),
        (Look::Record(KEY), "03 01 'k"),
        (Look::Fields { key: KEY, names: vec!["f".into()] }, "04 01 'k 01 01 'f"),
        (Look::Count(Collection::Fields(KEY)), "05 01 01 'k"),
        (
            Look::List { of: Collection::Keys, from, most: 4, pattern, is_record: Some(false) },
            "06 00 01 'a 04 0101 '* 0100",
        ),
        (Look::Sample { of: Collection::Keys, count: 4, may_repeat: true, seed: 7 }, "07 00 04 01 07"),
    ]
}

pub fn edits() -> Table<Edit> {
    let (fields, life) = (vec![Field::new("f", "v")], Life::Endless);
    vec![
        (
            Edit::Set { key: KEY, value: "v".into(), only_if_exists: Some(false), life, sees_old: false },
            "00 01 'k 01 'v 0100 01 00",
        ),
        (Edit::SetAll { pairs: fields.clone(), only_if_all_absent: true }, "01 01 01 'f 01 'v 01"),
        (Edit::Renew { key: KEY, life }, "02 01 'k 01"),
        (Edit::Splice { key: KEY, offset: Some(4), bytes: "v".into() }, "03 01 'k 0104 01 'v"),
        (Edit::Add { key: KEY, field: Some("f".into()), by: 2 }, "04 01 'k 0101 'f 04"),
        (Edit::AddFloat { key: KEY, field: None, by: "2".into() }, "05 01 'k 00 01 '2"),
        (Edit::SetFields { key: KEY, fields, only_if_absent: true }, "06 01 'k 01 01 'f 01 'v 01"),
        (Edit::DeleteFields { key: KEY, names: vec!["f".into()] }, "07 01 'k 01 01 'f"),
        (Edit::Delete(vec![KEY]), "08 01 01 'k"),
        (Edit::Expire { key: KEY, life, only_if_expiring: Some(true), only_if_later: None }, "09 01 'k 01 0101 00"),
        (Edit::Rename { source: "a".into(), key: KEY, replaces: true }, "0a 01 'a 01 'k 01"),
        (
            Edit::Copy { source_space: "t".into(), source: "a".into(), key: KEY, replaces: true },
            "0b 01 't 01 'a 01 'k 01",
        ),
        (Edit::Clear { others: vec!["t".into()] }, "0c 01 01 't"),
    ]
}

#[test]
fn programs_are_pinned() {
    let guards = vec![Guard { space: "t".into(), key: KEY, version: Some(Version(6)) }];
    pin(&Program { guards, ..of(Act::Look(Look::Value(KEY))) }, "01 01 't 01 'k 0106 01 01 's 00 00 01 'k");
    pin_variants(vec![
        (Act::Look(Look::Record(KEY)), "00 03 01 'k"),
        (Act::Edit(Edit::Delete(Vec::new())), "01 08 00"),
    ]);
    pin_variants(vec![(Collection::Keys, "00"), (Collection::Fields(KEY), "01 01 'k")]);
    pin_variants(looks());
    pin_variants(edits());
    pin_variants(vec![
        (Life::Unchanged, "00"),
        (Life::Endless, "01"),
        (Life::For(2), "02 04"),
        (Life::Until(2), "03 04"),
    ]);
}

#[test]
fn what_steps_see_is_pinned() {
    let about = About { version: Version(6), is_record: true, deadline: Some(LogTime(11)), now: LogTime(10) };
    pin_variants(vec![
        (Seen::Number(2), "00 04"),
        (Seen::Value(Some("v".into())), "01 0101 'v"),
        (Seen::Values(vec![None]), "02 01 00"),
        (Seen::Keys(vec![Some(about)]), "03 01 01 06 01 010b 0a"),
        (Seen::Items { items: vec![Field::new("f", "v")], next: Some(KEY) }, "04 01 01 'f 01 'v 0101 'k"),
        (Misfit::Overflow.into(), "05 02"),
    ]);
    pin_variants(vec![
        (Misfit::WrongKind, "00"),
        (Misfit::NotAnInteger, "01"),
        (Misfit::Overflow, "02"),
        (Misfit::NotAFloat, "03"),
        (Misfit::NotFinite, "04"),
        (Misfit::NoSuchKey, "05"),
    ]);
}

#[test]
fn every_deadline_in_milliseconds_is_kept_exactly() {
    let all = [0, 1, (1 << 53) - 1, 1 << 53, (1 << 53) + 1, i64::MAX];
    assert!(all.map(LogTime::from_millis).is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(all.map(|millis| LogTime::from_millis(millis).millis()), all);
}
