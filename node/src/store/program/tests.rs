use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{
    Act, Collection, Command, Edit, Failure, Guard, IndexDefinition, Life, Look, Misfit, Program, Refusal, Seen,
    SpaceChanges, Step, Write,
};
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::LogTime;

use crate::store::tests::Replica;

fn program(acts: impl IntoIterator<Item = Act>) -> Program {
    let steps = acts.into_iter().map(|act| Step { space: "default".to_owned(), act }).collect();
    Program { guards: Vec::new(), steps }
}

fn run(replica: &mut Replica, acts: impl IntoIterator<Item = Act>) -> Result<Vec<Seen>, Failure> {
    replica.run(Command::Run(Arc::new(program(acts)))).map(|committed| committed.seen)
}

fn set(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Act {
    Act::Edit(Edit::Set {
        key: key.into(),
        value: value.into(),
        only_if_exists: None,
        life: Life::Endless,
        sees_old: false,
    })
}

fn get(key: &'static str) -> Act {
    Act::Look(Look::Value(key.into()))
}

fn add(key: &'static str) -> Act {
    Act::Edit(Edit::Add { key: key.into(), field: None, by: 1 })
}

fn value(text: &'static str) -> Seen {
    Seen::Value(Some(text.into()))
}

fn write(sequence: u64, act: Act) -> Write {
    Write { writer: WriterId(1), sequence, floor: 1, born: 0, command: Command::Run(Arc::new(program([act]))) }
}

#[test]
fn a_misfit_spares_the_other_steps_and_a_refusal_takes_them_back() {
    let mut replica = Replica::new();
    let seen = run(&mut replica, [set("a", "x"), add("a"), add("b"), get("a")]);
    assert_eq!(seen, Ok(vec![true.into(), Misfit::NotAnInteger.into(), Seen::Number(1), value("x")]));

    let changes = SpaceChanges { quota: Some(Some(10)), ..SpaceChanges::default() };
    replica.run(Command::AlterSpace { space: "default".to_owned(), changes }).unwrap();
    let clear = Act::Edit(Edit::Clear { others: Vec::new() });
    let refused = run(&mut replica, [add("b"), clear, set("c", "far too long")]);
    assert!(matches!(refused, Err(Failure::Refused(Refusal::SpaceFull { .. }))), "{refused:?}");
    assert_eq!(replica.last_changes.invalidations, []);
    assert_eq!(run(&mut replica, [get("a"), get("b")]), Ok(vec![value("x"), value("1")]));
}

#[test]
fn a_guard_on_a_key_that_has_changed_stops_every_step() {
    let mut replica = Replica::new();
    let guards = vec![Guard { space: "default".to_owned(), key: "a".into(), version: None }];
    let guarded = Command::Run(Arc::new(Program { guards, ..program([add("a")]) }));
    assert!(replica.run(guarded.clone()).is_ok());
    assert!(matches!(replica.run(guarded), Err(Failure::Conflict { .. })));
    assert_eq!(run(&mut replica, [get("a")]), Ok(vec![value("1")]));
}

#[test]
fn programs_past_the_cost_of_an_entry_wait_for_the_next_and_are_applied_once() {
    let mut replica = Replica::new();
    let grow = Act::Edit(Edit::Splice { key: "big".into(), offset: Some((8 << 20) - 1), bytes: "x".into() });
    let writes = vec![write(1, add("a")), write(2, grow), write(3, add("a"))];
    let seen = |replica: &mut Replica| -> Vec<_> {
        replica.log(writes.clone()).into_iter().map(|outcome| outcome.map(|mut it| it.seen.remove(0))).collect()
    };
    assert_eq!(seen(&mut replica), [Ok(Seen::Number(1)), Ok(Seen::Number(8 << 20)), Err(Failure::OutOfOrder)]);
    assert_eq!(seen(&mut replica), [1, 8 << 20, 2].map(|number| Ok(Seen::Number(number))));
}

#[test]
fn a_retry_whose_reply_was_too_large_to_keep_is_not_applied_again() {
    let mut replica = Replica::new();
    run(&mut replica, [set("a", vec![0; 1 << 17])]).unwrap();
    let take = write(1, Act::Edit(Edit::Renew { key: "a".into(), life: Life::Until(0) }));
    assert!(replica.log(vec![take.clone()])[0].is_ok());
    run(&mut replica, [set("a", "new")]).unwrap();
    assert_eq!(replica.log(vec![take]), [Err(Failure::TooOldToJudge)]);
    assert_eq!(run(&mut replica, [get("a")]), Ok(vec![value("new")]));
}

#[test]
fn a_renamed_record_takes_its_fields_its_deadline_and_its_index_entries_along() {
    let mut replica = Replica::new();
    let definition = IndexDefinition::text("i", "f").unique();
    replica.run(Command::CreateIndex { space: "default".to_owned(), definition }).unwrap();
    replica.log(Vec::new());
    let record = |key: &'static str| {
        Act::Edit(Edit::SetFields { key: key.into(), fields: vec![Field::new("f", key)], only_if_absent: false })
    };
    let expire = Edit::Expire { key: "a".into(), life: Life::For(5), only_if_expiring: None, only_if_later: None };
    let rename = Edit::Rename { source: "a".into(), key: "b".into(), replaces: true };
    run(&mut replica, [record("a"), record("b"), Act::Edit(expire), Act::Edit(rename)]).unwrap();
    replica.store.checkpoint_now();
    replica.store.checkpoint_now();

    let fields = run(&mut replica, [Act::Look(Look::Record("b".into()))]);
    assert_eq!(fields, Ok(vec![Seen::Items { items: vec![Field::new("f", "a")], next: None }]));
    let state = |replica: &Replica| {
        let view = replica.store.view();
        let space = &view.catalog.spaces["default"];
        let entries = view.index_entries(space, &space.indexes[0].entries_in(&ByteRange::ALL), 9);
        (space.keys, space.bytes, entries.into_iter().map(|entry| entry.key).collect::<Vec<_>>())
    };
    assert_eq!(state(&replica), (1, 3, vec!["b".into()]));
    replica.time = LogTime(replica.time.0 + 5000);
    replica.log(Vec::new());
    assert_eq!(state(&replica), (0, 0, Vec::new()));
}

#[test]
fn draws_reach_all_parts_of_a_large_space() {
    let mut replica = Replica::new();
    run(&mut replica, (0..5000).map(|number| set(format!("user:{number:04}"), ""))).unwrap();
    let draw = |seed| Act::Look(Look::Sample { of: Collection::Keys, count: 1, may_repeat: false, seed });
    let mut thousands = [0; 5];
    for seen in run(&mut replica, (0..60).map(draw)).unwrap() {
        let Seen::Items { items, .. } = seen else { panic!("{seen:?}") };
        thousands[usize::from(items[0].name[5] - b'0')] += 1;
    }
    assert!(thousands.iter().all(|&count| count >= 4), "{thousands:?}");
}

#[test]
fn steps_that_work_much_and_see_little_meet_the_ceiling_too() {
    let mut replica = Replica::new();
    run(&mut replica, [set("big", vec![b'1'; 8 << 20]), set(vec![b'a'; 16_000], "")]).unwrap();
    let tiny = Act::Edit(Edit::AddFloat { key: "f".into(), field: None, by: "1e-99999".into() });
    let pattern = Some([&b"*"[..], &[b'b'; 16_000]].concat().into());
    let list = Act::Look(Look::List { of: Collection::Keys, from: "".into(), most: 9, pattern, is_record: None });
    for act in [add("big"), Act::Look(Look::Record("big".into())), tiny, list] {
        let refused = run(&mut replica, vec![act; 110]).unwrap_err();
        assert!(format!("{refused:?}").contains("passes over"), "{refused:?}");
    }
}
