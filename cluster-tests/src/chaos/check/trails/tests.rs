//! In these histories a letter stands for a mark, and commands that start together are a pipeline.

use crate::chaos::check::tests::{operation, tells_apart};
use crate::chaos::history::{Call, Change, MARK_BYTES, Operation, Outcome, PLAIN, Read, Sight, Who};

fn marks(letters: &str) -> String {
    letters.chars().flat_map(|letter| [letter; MARK_BYTES]).collect()
}

fn on(connection: u32, operation: Operation) -> Operation {
    Operation { who: Who::Connection(0, connection), ..operation }
}

fn append(start: u32, letter: &str, outcome: Outcome) -> Operation {
    on(0, operation(0, start, Call::Write(Change::Append(marks(letter)).into()), outcome))
}

fn at(version: u64) -> Outcome {
    Outcome::Applied { version, counter: None }
}

fn get(start: u32, letters: &str) -> Operation {
    let cells = [(PLAIN.to_owned(), marks(letters))].into();
    let mut sight = Sight { version: None, cells, tier: String::new(), age: Default::default() };
    sight.number_by_marks();
    on(0, operation(0, start, Call::Read(Read::strong()), Outcome::Saw(sight)))
}

#[test]
fn a_read_in_a_pipeline_sees_the_appends_before_it_and_none_after() {
    let first = [append(0, "a", at(1)), append(0, "b", at(2))];
    tells_apart("connection order", &first, get(0, "ab"), get(0, "a"));
    tells_apart("connection order", &first, on(1, get(0, "a")), get(0, "a"));
    tells_apart("connection order", &[get(0, "ab")], append(0, "c", at(3)), append(0, "b", at(2)));
}

#[test]
fn an_append_with_an_unknown_outcome_may_be_missed_but_not_overtaken() {
    let common = [append(0, "a", Outcome::Unknown), append(0, "b", at(1)), get(20, "b")];
    tells_apart("connection order", &common, get(40, "b"), get(40, "ba"));
}

#[test]
fn an_append_with_an_unknown_outcome_stays_once_it_is_found() {
    let common = [append(0, "a", at(1)), append(20, "b", Outcome::Unknown), get(40, "a"), get(60, "ab")];
    tells_apart("linearizability", &common, on(1, get(80, "ab")), on(1, get(80, "a")));
    tells_apart("linearizability", &common, append(80, "c", at(3)), append(80, "c", at(4)));
}

#[test]
fn a_mark_is_found_once_and_only_where_it_may_have_been_put() {
    let common = [append(0, "a", at(1)), append(20, "b", Outcome::NotApplied), append(40, "c", Outcome::Unknown)];
    tells_apart("no doubled write", &common, get(60, "ac"), get(60, "acc"));
    tells_apart("no invented value", &common, get(60, "ac"), get(60, "ab"));
    tells_apart("no invented value", &common, get(60, "a"), get(60, "ca"));
}

#[test]
fn only_appends_to_different_trails_may_share_a_version() {
    let elsewhere = Operation { key: "other".to_owned(), ..append(20, "b", at(1)) };
    tells_apart("no lost write", &[append(0, "a", at(1))], elsewhere, append(20, "b", at(1)));
}
