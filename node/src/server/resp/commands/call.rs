//! The words of one command, and the ways to read them.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::message::{Act, Edit, Life, Look, Misfit, Seen, Step};
use freshbound_protocol::resp;

use super::{Plan, Planned, wrong_arity};
use crate::consensus::wall_time;
use crate::server::resp::SPACES;
use crate::server::resp::cursors::Cursors;
use crate::server::resp::reply::Reply;

/// No option or subcommand is longer, and no more of a word is quoted in an error.
const LONGEST_SHOWN: usize = 128;

pub(in crate::server::resp) struct Call<'a> {
    pub name: &'static str,
    /// After the name. There are as many as the command's entry in the table says.
    pub words: &'a [&'a [u8]],
    pub database: usize,
    pub cursors: &'a Arc<Cursors>,
}

/// How a command gives a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Timing {
    pub millis_in_unit: i64,
    pub is_absolute: bool,
}

impl Timing {
    pub const SECONDS: Self = Self { millis_in_unit: 1000, is_absolute: false };
    pub const MILLIS: Self = Self { millis_in_unit: 1, is_absolute: false };
    pub const AT_SECONDS: Self = Self { millis_in_unit: 1000, is_absolute: true };
    pub const AT_MILLIS: Self = Self { millis_in_unit: 1, is_absolute: true };
}

impl Call<'_> {
    /// A copy, as a slice would keep the connection's whole buffer alive.
    pub fn bytes(&self, at: usize) -> Bytes {
        Bytes::copy_from_slice(self.words[at])
    }

    pub fn all(&self, from: usize) -> Vec<Bytes> {
        (from..self.words.len()).map(|at| self.bytes(at)).collect()
    }

    pub(super) fn pairs(&self, from: usize) -> Result<Vec<Field>, Reply> {
        let (pairs, []) = self.words[from..].as_chunks() else { return Err(wrong_arity(self.name)) };
        Ok(pairs.iter().map(|[name, value]| Field::new(name, value)).collect())
    }

    pub(super) fn integer(&self, at: usize) -> Result<i64, Reply> {
        integer(self.words[at])
    }

    /// The life that `count` units give a key.
    pub(super) fn life(&self, count: i64, timing: Timing) -> Result<Life, Reply> {
        let millis = count.checked_mul(timing.millis_in_unit);
        let millis = millis.filter(|millis| timing.is_absolute || millis.checked_add(wall_time().millis()).is_some());
        millis.map(if timing.is_absolute { Life::Until } else { Life::For }).ok_or_else(|| self.bad_expiry())
    }

    /// The same for a command that takes only positive times.
    pub(super) fn positive_life(&self, word: &[u8], timing: Timing) -> Result<Life, Reply> {
        match integer(word)? {
            ..=0 => Err(self.bad_expiry()),
            count => self.life(count, timing),
        }
    }

    pub(super) fn look(&self, look: Look, shape: impl FnOnce(Seen) -> Reply + 'static) -> Planned {
        Ok(Plan::Step(self.step(Act::Look(look)), Box::new(shape)))
    }

    pub(super) fn edit(&self, edit: Edit, shape: impl FnOnce(Seen) -> Reply + 'static) -> Planned {
        Ok(Plan::Step(self.step(Act::Edit(edit)), Box::new(shape)))
    }

    /// For an error that Redis finds only once it has seen that the first key exists, and is of the right kind.
    pub(super) fn fail_if_exists(&self, is_record: bool, error: Reply, if_absent: Reply) -> Planned {
        self.look(Look::Keys(vec![self.bytes(0)]), move |seen| match &seen {
            Seen::Keys(keys) if let [Some(about)] = keys[..] => {
                if about.is_record == is_record {
                    error
                } else {
                    Misfit::WrongKind.into()
                }
            }
            _ => if_absent,
        })
    }

    fn step(&self, act: Act) -> Step {
        Step { space: SPACES[self.database].to_owned(), act }
    }

    fn bad_expiry(&self) -> Reply {
        Reply::error(format_args!("invalid expire time in '{}' command", self.name))
    }
}

pub(super) fn integer(word: &[u8]) -> Result<i64, Reply> {
    resp::integer(word).ok_or_else(|| Misfit::NotAnInteger.into())
}

/// For comparing with the name of an option.
pub(super) fn keyword(word: &[u8]) -> String {
    shown(word).to_ascii_lowercase()
}

/// Redis reads it as a string of C, which ends at a zero.
pub(super) fn shown(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.iter().take(LONGEST_SHOWN).take_while(|&&byte| byte != 0).count()])
}

pub(super) fn database(word: &[u8]) -> Result<usize, Reply> {
    let number = i32::try_from(integer(word)?).map_err(|_| {
        Reply::error(format_args!("value is out of range, value must between {} and {}", i32::MIN, i32::MAX))
    })?;
    usize::try_from(number).ok().filter(|&it| it < SPACES.len()).ok_or_else(|| Reply::error("DB index is out of range"))
}
