//! Whole files in and out.

mod links;

use std::fs;
use std::time::Duration;

use bytes::Bytes;

use super::{Content, Destination, Export, ExportError, Format, Import, ImportError, ImportOptions, Input, Row};

const PLAIN: &str = "id,city,note\n007,Zürich,\"a, \"\"b\"\"\"\n2,Orléans,\n";

fn keyed(key: &str) -> ImportOptions {
    ImportOptions { key: Some(key.to_owned()), ..ImportOptions::default() }
}

fn read(bytes: impl AsRef<[u8]>, options: &ImportOptions) -> Result<(Vec<Row>, Vec<String>), ImportError> {
    let mut import = Import::check(Input::spool(bytes.as_ref())?, options, || ())?;
    let rows: Vec<Row> = import.rows()?.collect::<Result<_, _>>()?;
    // Whatever a test reads is stored the same, and sorted unless a row is large.
    let (stored, mut sorted) = (import.rows_to_store()?.collect::<Result<Vec<_>, _>>()?, rows.clone());
    sorted.sort_by_key(|row| row.key.clone());
    assert!(stored == sorted || (stored == rows && format!("{rows:?}").len() > 64 << 10));
    Ok((rows, import.notes))
}

fn record(key: &'static str, fields: &[(&'static str, &'static str)]) -> Row {
    let fields = fields.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    Row { key: key.into(), content: Content::Fields(fields), ttl: None }
}

fn cities() -> Vec<Row> {
    vec![
        record("007", &[("id", "007"), ("city", "Zürich"), ("note", "a, \"b\"")]),
        record("2", &[("id", "2"), ("city", "Orléans"), ("note", "")]),
    ]
}

fn export(rows: &[Row], format: Format) -> Result<Vec<u8>, ExportError> {
    let file = tempfile::NamedTempFile::new()?;
    let mut export = Export::new(Destination::at(file.path())?, format);
    rows.iter().try_for_each(|row| export.write(row.clone()))?;
    export.finish()?;
    Ok(fs::read(file.path())?)
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let with = |delimiter: &str| PLAIN.replace(',', delimiter).replace(&format!("a{delimiter} "), "a, ");
    let texts = [
        PLAIN.to_owned(),
        PLAIN.trim_end().to_owned(),
        format!("\u{feff}{}", PLAIN.replace('\n', "\r\n")),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace('\n', "\n\n,,\n  \n"),
        PLAIN.replace('\n', ",\n"),
        PLAIN.replacen("id,city", " id , city", 1),
        with(", "),
        with(", ").replacen("id, city, note", r#""id", "city", "note""#, 1),
        with(";"),
        with("\t"),
        format!("sep=:\n{}", with(":")),
        format!("\"Cities\" of Europe\nid\nExported:,today,\n\n{PLAIN}\x1a"),
        r#"{"id":"007","city":"Z\u00fcrich","note":"a, \"b\""}

           {"id":2,"city":"Orléans","note":""}"#
            .to_owned(),
    ];
    let utf16 = format!("\u{feff}{}", with("\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        for key in ["id", "ID"] {
            let rows = read(&bytes, &keyed(key)).map(|(rows, _)| rows).map_err(|error| error.to_string());
            assert_eq!(rows, Ok(cities()), "{}", bytes.escape_ascii());
        }
    }
}

#[test]
fn a_western_code_page_is_read_with_a_note_and_another_must_be_named() {
    let (rows, notes) = read(encoding_rs::WINDOWS_1252.encode(PLAIN).0, &keyed("id")).unwrap();
    assert_eq!(rows, cities());
    assert!(notes[0].starts_with("line 2: not UTF-8, so read as windows-1252: \"Zürich\""), "{notes:?}");

    let russian = encoding_rs::WINDOWS_1251.encode("id,city\n1,Москва\n").0;
    let message = read(&russian, &keyed("id")).unwrap_err().to_string();
    assert!(message.starts_with("line 2: ") && message.contains("windows-1251 reads \"Москва\""), "{message}");
    let named = ImportOptions { encoding: Some(encoding_rs::WINDOWS_1251), ..keyed("id") };
    assert_eq!(read(&russian, &named).unwrap().0, [record("1", &[("id", "1"), ("city", "Москва")])]);
}

#[test]
fn a_space_after_a_delimiter_is_kept_unless_the_header_has_them_too() {
    assert_eq!(read("id,a\n1, x\n", &keyed("id")).unwrap(), (vec![record("1", &[("id", "1"), ("a", " x")])], vec![]));
    let (rows, notes) = read("a, id\nx, 1\n", &keyed("id")).unwrap();
    assert_eq!(rows, [record("1", &[("a", "x"), ("id", "1")])]);
    assert!(notes[0].starts_with("line 1: a space follows each ','"), "{notes:?}");
}

#[test]
fn only_a_last_row_is_suspected_of_being_a_total() {
    let notes = |text| read(text, &keyed("id")).unwrap().1;
    assert!(notes("id,n\na,1\nTotal,1\n")[0].starts_with("line 3: the last row, \"Total\", looks like a total"));
    assert!(notes("id,n\nTotal,1\na,1\n").is_empty());
}

#[test]
fn json_values_keep_their_spelling() {
    let (rows, _) =
        read(r#"{"id": 1.10, "big": 123456789012345678901234567890, "list": [1, null]}"#, &keyed("id")).unwrap();
    let fields = [("id", "1.10"), ("big", "123456789012345678901234567890"), ("list", "[1, null]")];
    assert_eq!(rows, [record("1.10", &fields)]);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line_and_cause() {
    let long_key = format!("id\n{}\n", "k".repeat(20_000));
    let cases: &[(&[u8], &str)] = &[
        (b"id,a\n1,\"x\r\ny\"\r\n\r\n1,z\n", "line 5: the key \"1\" is repeated from line 2"),
        (b"id,a\n1,x\n2,x,y\n", "line 3: the row has 3 cells, but the header on line 1 has 2"),
        (b"id,a,b\n1,x,\n2,x,y,\n", "line 3: the row has 4 cells, but line 2 has 3"),
        (b"id,a\n1,x\nTotal: 1\n", "line 3: the row has 1 cell,"),
        (b"id,a\n1,\"x\n2,y\n", "line 2: a quote is never closed"),
        (b"id,a\n1,\"x\n2,\"y\"\n", "line 3: text follows the closing quote of a cell that opens on line 2"),
        (b"id,a\n,x\n", "line 2: the key column \"id\" is empty"),
        (b"id,a\n1,x\nid,a\n", "line 3: the header is repeated"),
        (b"id,a,a\n", "line 1: two columns are called \"a\""),
        (b"id,,a\n1,x,y\n", "line 2: column 2 holds \"x\", but has no name"),
        (b"Id,ID\n", "line 1: --key \"id\" could mean \"Id\" or \"ID\""),
        (b"a,id,b;id;c\n", "line 1: the delimiter could be ',' or ';'"),
        (b"name,kind\nx,id\ny,z\n", "line 2: the key column is named here, but line 1 could be the header"),
        (b"Title\nno;name\n1;x\n", "line 2: no column is called \"id\"; there are \"no\", \"name\""),
        (b"id,a\n1,\xc3\xa9\n2,\xe9\n", "line 3: not valid UTF-8, though line 2 has UTF-8"),
        (b"id,a\n1,\xc3\xa9\xe9\n", "line 2: not valid UTF-8, though its start has UTF-8"),
        (long_key.as_bytes(), "line 2: a key of 20000 bytes is over the limit of 16KiB"),
        (b"{\"id\":1}\n{\"id\":\"1\"}\n", "line 2: the key \"1\" is repeated"),
        (b"{\"id\":1,\"a\":1,\"a\":2}\n", "line 1: two members are called \"a\""),
        (b"{\"id\":1}\n{\"id\":null}\n", "line 2: the key \"id\" is \"null\""),
        (b"{\"id\":1}\n{\"id\":2\n", "line 2: not valid JSON"),
        (b"[\n{\"id\":1}]\n", "line 1: expected an object on each line"),
        (br#"{"freshbound":2,"key":"a"}"#, "line 1: export format \"2\" needs a newer"),
        (br#"{"freshbound":1,"key":"a","more_fields":{"b":""}}"#, "line 1: more fields of \"a\", without its start"),
        (br#"{"freshbound":1,"key":"a","fields":{}}"#, "line 1: a record needs at least one field"),
        (br#"{"freshbound":1,"key":"a","value":"","ttl_ms":9000000000000}"#, "line 1: a time to live must be"),
        (b"PK\x03\x04", "the file is a workbook"),
        (b"\n\n", "the file is empty"),
    ];
    for (bytes, expected) in cases {
        let message = read(bytes, &keyed("id")).unwrap_err().to_string();
        assert!(message.starts_with(expected), "{message}");
    }
}

#[test]
fn options_settle_what_is_ambiguous() {
    let options = ImportOptions { header_line: Some(2), delimiter: Some(':'), no_quotes: true, ..keyed("id") };
    let (rows, _) = read("by:me\nid:size\n1:\"5\n", &options).unwrap();
    assert_eq!(rows, [record("1", &[("id", "1"), ("size", "\"5")])]);
}

#[test]
fn a_file_that_changes_between_the_passes_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, PLAIN).unwrap();
    let mut import = Import::check(Input::open(file.path()).unwrap(), &keyed("id"), || ()).unwrap();
    fs::write(&file, "id\n1\n1\n").unwrap();
    assert!(matches!(import.rows().err(), Some(ImportError::Changed)));
}

fn awkward_bytes(random: &mut fastrand::Rng, binary: bool) -> Bytes {
    let text = ["", "a", "é", ",", ";", "\t", "\"", "'", "=", "-1", " ", "\r", "\n", "\0", "\u{feff}", "{", "base64"];
    let pieces = text.iter().map(|piece| piece.as_bytes()).chain(binary.then_some(&b"\xff"[..])).collect::<Vec<_>>();
    (0..random.usize(0..4)).flat_map(|_| pieces[random.usize(..pieces.len())]).copied().collect()
}

#[test]
fn every_export_reads_back_exactly() {
    for seed in 0..300 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let format = [Format::Jsonl, Format::Csv, Format::Tsv][seed as usize % 3];
        let free = format == Format::Jsonl;
        let names: std::collections::BTreeSet<Bytes> = (0..3).map(|_| awkward_bytes(random, free)).collect();
        let plain = random.bool();
        let rows: Vec<Row> = (0..random.u8(0..6))
            .map(|index| Row {
                key: [&awkward_bytes(random, free)[..], &[b'0' + index]].concat().into(),
                content: if plain ^ (free && random.bool()) {
                    Content::Value(awkward_bytes(random, free))
                } else {
                    Content::Fields(names.iter().map(|name| (name.clone(), awkward_bytes(random, free))).collect())
                },
                ttl: (free && random.bool()).then(|| Duration::from_millis(random.u64(1..1 << 40))),
            })
            .collect();
        let bytes = export(&rows, format).unwrap();
        let read = read(&bytes, &ImportOptions::default()).map(|(rows, _)| rows).map_err(|error| error.to_string());
        assert_eq!(read, Ok(rows), "seed {seed}: {}", bytes.escape_ascii());
    }
}

#[test]
fn the_export_format_is_pinned() {
    let rows = [
        Row { key: vec![0xff].into(), content: Content::Value("v".into()), ttl: Some(Duration::from_micros(1500)) },
        Row { key: "r".into(), content: Content::Fields(vec![("a".into(), "".into())]), ttl: None },
        Row { key: "r".into(), content: Content::MoreFields(vec![(vec![0xfe].into(), "b".into())]), ttl: None },
    ];
    let expected = r#"{"freshbound":1,"key":{"base64":"/w=="},"value":"v","ttl_ms":1}
{"freshbound":1,"key":"r","fields":{"a":""}}
{"freshbound":1,"key":"r","more_fields":[[{"base64":"/g=="},"b"]]}
"#;
    assert_eq!(export(&rows, Format::Jsonl).unwrap(), expected.as_bytes());
}

#[test]
fn a_large_record_continues_over_several_lines() {
    let fields: Vec<(Bytes, Bytes)> =
        (0..3).map(|index| (format!("{index}").into(), vec![b'x'; 600_000].into())).collect();
    let row = Row { key: "big".into(), content: Content::Fields(fields.clone()), ttl: None };
    let (rows, _) = read(export(&[row], Format::Jsonl).unwrap(), &ImportOptions::default()).unwrap();
    let part = |index: usize| vec![fields[index].clone()];
    let expected = [Content::Fields(part(0)), Content::MoreFields(part(1)), Content::MoreFields(part(2))];
    assert!(rows.into_iter().map(|row| row.content).eq(expected));
}

#[test]
fn a_table_disarms_formulas_but_not_numbers() {
    let bytes = export(&[record("=1+1", &[("@a", "-97.5"), ("b", "-cmd")])], Format::Csv).unwrap();
    assert_eq!(str::from_utf8(&bytes).unwrap(), "\"freshbound:key\",\"'@a\",\"b\"\n\"'=1+1\",-97.5,\"'-cmd\"\n");
}

#[test]
fn a_failed_export_leaves_the_old_file_and_no_draft() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("out.csv");
    fs::write(&path, "good").unwrap();
    let mut export = Export::new(Destination::at(&path).unwrap(), Format::Csv);
    export.write(record("1", &[("a", "x")])).unwrap();
    assert!(matches!(export.write(record("2", &[("b", "x")])), Err(ExportError::NotTabular { .. })));
    drop(export);
    assert_eq!(fs::read_to_string(&path).unwrap(), "good");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}
