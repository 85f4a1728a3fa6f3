//! Every way in which a reply may differ from that of Redis.

use std::collections::BTreeSet;

use cluster_tests::resp::Frame;

use super::grammar::{Command, is_from_a_relative_life};

/// How much later one server may run a command than the other.
const SLACK_IN_SECONDS: u64 = 30;

pub struct Exchange {
    pub command: Command,
    pub theirs: Frame,
    pub ours: Frame,
}

impl Exchange {
    /// After a command that draws at random, `next` lists what it could have drawn.
    pub fn agrees(&self, next: Option<&Exchange>) -> bool {
        let (name, theirs, ours) = (self.command.name(), &self.theirs, &self.ours);
        match (&*name, theirs, ours) {
            _ if theirs == ours => true,
            (_, Frame::Line('-', theirs), Frame::Line('-', ours)) => ours
                .strip_suffix(": it is not offered by Freshbound")
                .is_some_and(|prefix| prefix.starts_with("ERR unknown ") && theirs.starts_with(prefix)),
            (_, Frame::Line(':', theirs), Frame::Line(':', ours)) => {
                self.command.is("client id") || are_close(&name, theirs.parse().unwrap(), ours.parse().unwrap())
            }
            ("keys" | "hkeys" | "hvals", ..) => sorted(theirs, 1) == sorted(ours, 1),
            ("hgetall" | "config", ..) => sorted(theirs, 2) == sorted(ours, 2),
            ("scan" | "hscan", Frame::List('*', theirs), Frame::List('*', ours)) if let [cursor, page] = &ours[..] => {
                let width = if name == "scan" { 1 } else { 2 };
                *cursor == theirs[0] && sorted(page, width) == sorted(&theirs[1], width)
            }
            ("randomkey" | "hrandfield", ..) => {
                have_one_shape(theirs, ours) && next.is_some_and(|all| self.is_drawn_from(&all.theirs))
            }
            ("time", ..) => have_one_shape(theirs, ours),
            ("hello", Frame::List(..), Frame::List(..)) => anonymous(theirs) == anonymous(ours),
            _ => false,
        }
    }

    fn is_drawn_from(&self, all: &Frame) -> bool {
        let (all, drawn, words) = (leaves(all), leaves(&self.ours), &self.command.words);
        let all: Vec<_> = all.chunks(if self.command.name() == "randomkey" { 1 } else { 2 }).collect();
        let drawn: Vec<_> = drawn.chunks(if words.len() == 4 { 2 } else { 1 }).collect();
        let may_repeat = words.get(2).is_some_and(|count| count.starts_with(b"-"));
        drawn.iter().all(|item| all.iter().any(|known| known.starts_with(item)))
            && (may_repeat || drawn.iter().collect::<BTreeSet<_>>().len() == drawn.len())
    }
}

fn are_close(name: &str, theirs: i64, ours: i64) -> bool {
    let slack = match name {
        "ttl" => SLACK_IN_SECONDS,
        "pttl" => 1000 * SLACK_IN_SECONDS,
        "expiretime" if is_from_a_relative_life(theirs) => SLACK_IN_SECONDS,
        "pexpiretime" if is_from_a_relative_life(theirs / 1000) => 1000 * SLACK_IN_SECONDS,
        _ => 0,
    };
    theirs > 0 && ours > 0 && theirs.abs_diff(ours) <= slack
}

/// `width` items stay together.
fn sorted(frame: &Frame, width: usize) -> Frame {
    let Frame::List(mark, items) = frame else { return frame.clone() };
    let mut groups: Vec<_> = items.chunks(width).collect();
    groups.sort();
    Frame::List(*mark, groups.concat())
}

fn have_one_shape(first: &Frame, second: &Frame) -> bool {
    match (first, second) {
        (Frame::Blob(first, _), Frame::Blob(second, _)) => first == second,
        (Frame::List(mark, first), Frame::List(other_mark, second)) => {
            (mark, first.len()) == (other_mark, second.len())
                && first.iter().zip(second).all(|(first, second)| have_one_shape(first, second))
        }
        _ => first == second,
    }
}

fn leaves(frame: &Frame) -> Vec<&Frame> {
    if let Frame::List(_, items) = frame { items.iter().flat_map(leaves).collect() } else { vec![frame] }
}

/// A reply to `HELLO`, without the version and the connection's id.
fn anonymous(frame: &Frame) -> Frame {
    let Frame::List(mark, items) = frame else { return frame.clone() };
    let is_own = |name: &Frame| matches!(name, Frame::Blob('$', name) if name == b"version" || name == b"id");
    Frame::List(
        *mark,
        items.chunks(2).flat_map(|pair| if is_own(&pair[0]) { &pair[..1] } else { pair }).cloned().collect(),
    )
}
