//! The bytes of every kind of row. Changing one of them needs a new data format, and a migration.

use std::time::Duration;

use freshbound_protocol::codec;
use freshbound_protocol::data::Field;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{
    Action, Command, Database, HiddenKeys, IndexDefinition, Intent, Invalidate, Mutation, PostgresCommand,
    SpaceChanges, SpaceOptions, SpaceSource, StreamState, Streamed, Subject, Unseen, WhenFull,
};
use freshbound_protocol::range::ByteRange;

use super::{Replica, mutate, mutation};
use crate::hex;

#[test]
fn rows_keep_their_bytes() {
    let mut replica = Replica::new();
    let changes = SpaceChanges { quota: Some(Some(99)), when_full: Some(WhenFull::Evict), ..SpaceChanges::default() };
    replica.run(Command::AlterSpace { space: "default".to_owned(), changes }).unwrap();
    replica.run(Command::Configure { name: "n".to_owned(), value: Some("v".to_owned()) }).unwrap();
    let value = Mutation { ttl: Some(Duration::from_micros(8)), ..mutation("p", Action::Put("v".into())) };
    replica.run(mutate([value, mutation("r", Action::PutRecord(vec![Field::new("n", "v")]))])).unwrap();
    replica.store.checkpoint_now();

    let rows = replica.store.view().checkpoint().range(&ByteRange::ALL).unwrap().map(Result::unwrap);
    let rows: Vec<String> = rows.map(|(key, value)| format!("{}={}", hex(&key), hex(&value))).collect();
    let expected = [
        "0000000000000000 62 =",
        "0000000000000000 63 = 0300 01 03 03 0109 01 0764656661756c74 01 000163010000 02 05 01 010900 01 0200000000 \
            00 fc00000200 fc00000010 fc00000001 00 00 01016e0176 00 00 00 00 00 00",
        "0000000000000000 77 = 01 00 030004 01 000302 0000 00 010300 010300 60 00",
        "0000000000000001 64 0000000000000009 70 =",
        "0000000000000001 66 0000000000000003 6e = 76",
        "0000000000000001 6b 70 = 03 0109 00 76",
        "0000000000000001 6b 72 = 03 00 01030102",
        "0000000000000001 71 0000000000000002 0000000000000003 70 =",
        "0000000000000001 71 0000000000000002 0000000000000003 72 =",
    ];
    assert_eq!(rows, expected.map(|row| row.replace(' ', "")));
}

#[test]
fn a_large_value_keeps_its_rows() {
    let mut replica = Replica::new();
    replica.run(mutate([mutation("p", Action::Put(vec![0xab; 513].into()))])).unwrap();

    let view = replica.store.view();
    let rows = view.rows.active.iter().map(|(key, value)| format!("{}={}", hex(key), hex(value.as_ref().unwrap())));
    let expected = [
        "0000000000000001 6b 70 = 01 00 02 02 fb0102".to_owned(),
        format!("0000000000000001 76 0000000000000002 = {}", "ab".repeat(513)),
    ];
    assert_eq!(rows.collect::<Vec<_>>(), expected.map(|row| row.replace(' ', "")));
}

#[test]
fn an_index_keeps_its_rows_and_its_place_in_the_catalog() {
    let mut replica = Replica::new();
    let definition = IndexDefinition::text("i", "n").unique();
    replica.run(Command::CreateIndex { space: "default".to_owned(), definition }).unwrap();
    let indexes = |replica: &Replica| hex(&codec::encode(&replica.store.view().catalog.spaces["default"].indexes));
    assert_eq!(indexes(&replica), "01 02 0169 016e 00 01 00 0000".replace(' ', ""));

    replica.run(mutate([mutation("r", Action::PutRecord(vec![Field::new("n", "v\0")]))])).unwrap();
    replica.log(Vec::new());
    assert_eq!(indexes(&replica), "01 02 0169 016e 00 01 01 0103".replace(' ', ""));
    let view = replica.store.view();
    let entry =
        view.rows.active.iter().nth(1).map(|(key, value)| format!("{}={}", hex(key), hex(value.as_ref().unwrap())));
    assert_eq!(entry.unwrap(), "0000000000000001 69 0000000000000002 760001 0000 72 = 02".replace(' ', ""));
}

#[test]
fn holds_keep_their_keys() {
    let mut replica = Replica::new();
    let options = SpaceOptions { source: SpaceSource::Loader, ..SpaceOptions::default() };
    replica.run(Command::CreateSpace { space: "s".to_owned(), options }).unwrap();
    let (subjects, time) =
        (vec![Subject::Key("a".into()), Subject::Tag("bc".into()), Subject::All], Duration::from_secs(1));
    let intent = Some(Intent { id: 7, open_for: Some(time) });
    replica
        .run(Command::Invalidate(Invalidate { space: "s".to_owned(), subjects, intent, default_clean_wait: time }))
        .unwrap();

    let view = replica.store.view();
    let keys = view.heads(&view.catalog.spaces["s"], &ByteRange::ALL, 9).into_iter().map(|(key, _)| hex(&key));
    let expected =
        ["2a0000", "6b000161", "7400026263"].map(|wait| [wait.to_owned(), format!("{wait}0000000000000007")]);
    assert_eq!(keys.collect::<Vec<_>>(), expected.concat());
}

#[test]
fn a_postgres_space_keeps_its_place_in_the_catalog() {
    let mut replica = Replica::new();
    let mut run = |command| replica.run(Command::Postgres(Box::new(command))).unwrap();
    let (space, options, database) = (SpaceId(2), SpaceOptions::default(), Database::new("u"));
    run(PostgresCommand::CreateSpace { space: "s".to_owned(), options, database: database.clone() });
    run(PostgresCommand::Reconnect { space: "s".to_owned(), database });
    let unseen = vec![Unseen { xid: 5, tables: vec![6] }];
    let state = StreamState { server: "v".to_owned(), installation: "i".to_owned(), lsn: 9, unseen };
    run(PostgresCommand::Streamed(Streamed { space, turn: 1, state: state.clone(), keys: None }));
    run(PostgresCommand::Streamed(Streamed { space, turn: 2, state, keys: Some(HiddenKeys::default()) }));
    run(PostgresCommand::Trouble { space, cause: "t".to_owned() });

    let expected = "01 02 0173 017500 01 00 03 0176 0169 09 01050106 02 010174";
    assert_eq!(hex(&codec::encode(&replica.store.view().catalog.postgres)), expected.replace(' ', ""));
}
