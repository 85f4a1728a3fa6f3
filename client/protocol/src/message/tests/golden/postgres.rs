//! The bytes of SQL, and of what is logged and asked about PostgreSQL spaces.

use super::{KEY, SPAN, Table, pin, pin_variants};
use crate::id::SpaceId;
use crate::message::{
    Database, HiddenKeys, Leftover, PostgresAnswer, PostgresCommand, PostgresQuestion, PostgresStatus, StreamState,
    Streamed, Unseen,
};
use crate::query::{Column, Form, Sql, SqlRows};

pub fn commands() -> Table<PostgresCommand> {
    let unseen = vec![Unseen { xid: 7, tables: vec![8] }];
    let state = StreamState { server: "v".into(), installation: "i".into(), lsn: 6, unseen };
    let streamed = Streamed { space: SpaceId(4), turn: 5, state, keys: Some(HiddenKeys(vec![KEY])) };
    vec![
        (
            PostgresCommand::CreateSpace {
                space: "s".into(),
                options: Default::default(),
                database: Database::new("u"),
            },
            "00 01 's 0000000000 01 'u 00",
        ),
        (
            PostgresCommand::Reconnect { space: "s".into(), database: Database::new("u").reader("r") },
            "01 01 's 01 'u 01 01 'r",
        ),
        (PostgresCommand::Streamed(streamed), "02 04 05 01 'v 01 'i 06 01 07 0108 01 01 01 'k"),
        (PostgresCommand::Trouble { space: SpaceId(4), cause: "c".into() }, "03 04 01 'c"),
        (PostgresCommand::Uninstalled(SpaceId(4)), "04 04"),
    ]
}

#[test]
fn all_about_a_postgresql_space_is_pinned() {
    pin_variants(commands());
    pin_variants(vec![
        (PostgresQuestion::Check { space: "s".into(), database: Database::new("u") }, "00 01 's 01 'u 00"),
        (PostgresQuestion::Status { space: "s".into(), patience: SPAN }, "01 01 's 0203"),
        (PostgresQuestion::Leftovers("s".into()), "02 01 's"),
    ]);
    let status = PostgresStatus {
        database: "d".into(),
        slot: "s".into(),
        stream_age: Some(SPAN),
        slot_lag_bytes: Some(4),
        retained_wal_bytes: Some(5),
        trouble: Some("t".into()),
        notes: vec!["a".into()],
    };
    let leftover = Leftover { slot: "l".into(), trouble: None };
    pin_variants(vec![
        (PostgresAnswer::Fit, "00"),
        (PostgresAnswer::Status(status.into()), "01 01 'd 01 's 010203 0104 0105 01 01 't 01 01 'a"),
        (PostgresAnswer::Leftovers(vec![leftover]), "02 01 01 'l 00"),
    ]);
}

#[test]
fn sql_and_its_rows_are_pinned() {
    pin_variants(vec![
        (Sql::Statement { text: "q".into(), parameters: vec![Some("p".into()), None] }, "00 01 'q 02 01 01 'p 00"),
        (Sql::Row { table: "t".into(), key: vec![Some("k".into())] }, "01 01 't 01 01 01 'k"),
        (Sql::Table("t".into()), "02 01 't"),
    ]);
    let (mut values, each) = (Vec::new(), [Some(&b"v"[..]), None, Some(b"")]);
    each.into_iter().for_each(|value| SqlRows::push_value(&mut values, value));
    let column = Column { name: "n".into(), type_name: "t".into(), form: Form::Json, delimiter: Some(b',') };
    let rows = SqlRows { columns: vec![column], values: values.into(), obstacle: Some("o".into()) };
    pin(&rows, "01 01 'n 01 't 06 01 ', 0d 00000001 'v ffffffff 00000000 01 01 'o");
    assert_eq!(rows.values().collect::<Vec<_>>(), each);

    let forms = [
        Form::Text,
        Form::Boolean,
        Form::Integer,
        Form::Float,
        Form::Numeric,
        Form::Timestamp,
        Form::Json,
        Form::Bytes,
    ];
    pin_variants(forms.into_iter().zip(["00", "01", "02", "03", "04", "05", "06", "07"]).collect());
}

#[test]
fn a_database_never_shows_its_urls() {
    assert!(!format!("{:?}", Database::new("hunter2").reader("hunter2")).contains("hunter2"));
}
