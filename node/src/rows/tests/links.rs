//! Edge lists.

use super::{keyed, read};
use crate::rows::{Content, ImportOptions, Label, LinkOptions, Row};

const ROUTES: &str = "id,from,to,label,km\n1,a,b,route,007\n2,b,a,route,\n3,a,b,ferry,\"1,5 \"\"é\"\"\"\n";

fn linking(column: &str, label: Label) -> ImportOptions {
    ImportOptions { links: Some(LinkOptions { column: column.to_owned(), label }), ..keyed("from") }
}

fn labelled() -> ImportOptions {
    linking("to", Label::Column("label".to_owned()))
}

fn link(key: &'static str, name: &'static str, value: &'static str) -> Row {
    Row { key: key.into(), content: Content::MoreFields(vec![(name.into(), value.into())]), ttl: None }
}

#[test]
fn a_row_adds_a_field_that_holds_its_other_columns_however_it_was_saved() {
    let expected = [
        link("a", "route/b", r#"{"id":"1","km":"007"}"#),
        link("b", "route/a", r#"{"id":"2","km":""}"#),
        link("a", "ferry/b", r#"{"id":"3","km":"1,5 \"é\""}"#),
    ];
    let texts = [
        ROUTES.to_owned(),
        ROUTES.replace("from,to,label", "FROM, To ,Label"),
        ROUTES.replace('\n', ",\r\n"),
        format!("\u{feff}Routes\n\n{}", ROUTES.replace(',', ";").replace("1;5", "1,5")),
    ];
    for text in texts {
        assert_eq!(read(&text, &labelled()).unwrap().0, expected, "{text}");
    }
}

#[test]
fn json_members_keep_their_types_and_spelling() {
    let lines = r#"{"km": 1.10, "from": 1, "to": 2, "label": "route", "via": [3, null], "by": "\u00e9"}
                   {"Label": 7, "To": "x/y", "From": "1"}"#;
    let expected = [link("1", "route/2", r#"{"km":1.10,"via":[3, null],"by":"é"}"#), link("1", "7/x/y", "{}")];
    assert_eq!(read(lines, &labelled()).unwrap().0, expected);
}

#[test]
fn under_a_fixed_label_every_other_column_is_kept() {
    let options = linking("to", Label::fixed("knows").unwrap());
    assert_eq!(read("from,to,label\na,a,x/y\n", &options).unwrap().0, [link("a", "knows/a", r#"{"label":"x/y"}"#)]);
    let message = read(ROUTES, &options).unwrap_err().to_string();
    assert!(message.starts_with("line 4: the link \"knows/b\"") && message.ends_with("with --label"), "{message}");
    assert!(["", " ", "a/b", "route/"].iter().all(|label| Label::fixed(label).is_err()));
}

#[test]
fn links_that_only_join_to_the_same_text_are_distinct() {
    assert_eq!(read("from,label,to\nab,c,d\na,bc,d\na/b,c,d\na,b,c/d\n", &labelled()).unwrap().0.len(), 4);
}

#[test]
fn space_around_a_link_is_kept_with_a_note() {
    let (rows, notes) = read("from,to,label\na,b ,x\n", &labelled()).unwrap();
    assert_eq!(rows, [link("a", "x/b ", "{}")]);
    assert_eq!(notes, ["line 2: the link \"b \" keeps the space around it"]);
}

#[test]
fn a_label_in_another_letter_case_is_kept_apart_with_a_note() {
    let (rows, notes) = read("from,to,label\na,b,route\na,b,Route\n", &labelled()).unwrap();
    assert_eq!(rows, [link("a", "route/b", "{}"), link("a", "Route/b", "{}")]);
    assert_eq!(notes, ["line 3: the label \"Route\" is kept apart from \"route\" of line 2"]);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line_and_cause() {
    let long_link = format!("from,to,label\na,{},x\n", "k".repeat(20_000));
    let large_row = format!("from,to,label,a,b\na,b,x,{0},{0}\n", "v".repeat(4 << 20));
    let cases = [
        ("from,to,label\na,b,x\na,c,x\na,b,x\n", "line 4: the link \"x/b\" of the key \"a\" is repeated from line 2"),
        ("from,to,label\n,b,x\n", "line 2: the key column \"from\" is empty"),
        ("from,to,label\na, ,x\n", "line 2: the link column \"to\" is empty"),
        ("from,to,label\na,b,\n", "line 2: the label column \"label\" is empty"),
        ("from,to,label\na,b,x/y\n", "line 2: the label \"x/y\" has a slash"),
        ("from,to,label\na,b,x\nfrom,to,label\n", "line 3: the header is repeated"),
        ("from,to,label,\na,b,x,y\n", "line 2: column 4 holds \"y\", but has no name"),
        ("from,target,label\n", "line 1: --link: no column is called \"to\"; there are \"from\", \"target\""),
        ("from,to\n", "line 1: --label: no column is called \"label\"; there are \"from\", \"to\". To give"),
        ("from,To,TO,label\n", "line 1: --link \"to\" could mean \"To\" or \"TO\""),
        (&long_link, "line 2: a field name of 20002 bytes is over the limit of 16KiB"),
        (&large_row, "line 2: the other columns are over the limit of 8MiB"),
        (r#"{"from":1,"to":null,"label":"x"}"#, "line 1: the link \"to\" is \"null\""),
        (r#"{"from":1,"to":2,"label":["x"]}"#, "line 1: the label \"label\" is \"[\\\"x\\\"]\""),
        (r#"{"from":1,"label":"x"}"#, "line 1: --link: no column is called \"to\""),
        (r#"{"freshbound":1,"key":"a","value":""}"#, "the file is an export, not an edge list"),
        ("freshbound:key,from,to,label\n", "the file is an export, not an edge list"),
    ];
    for (text, expected) in cases {
        let message = read(text, &labelled()).unwrap_err().to_string();
        assert!(message.starts_with(expected), "{message}");
    }
}

#[test]
fn a_column_has_one_role() {
    let message =
        |link, label: &str| read(ROUTES, &linking(link, Label::Column(label.into()))).unwrap_err().to_string();
    assert_eq!(message("FROM", "label"), "line 1: --key and --link name the same column, \"FROM\"");
    assert_eq!(message("to", "to"), "line 1: --link and --label name the same column, \"to\"");
}
