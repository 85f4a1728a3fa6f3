//! The one place that knows bincode. Messages and stored structures are all encoded here.
//!
//! The encoding is positional, so the order of fields and variants is part of every format.

mod frugal;

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

use bincode::config::standard;
use bincode::enc::write::SizeWriter;
use bytes::{BufMut, BytesMut};
use serde::de::{DeserializeOwned, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use self::frugal::Frugal;
use crate::limits::REQUEST_ITEMS;

/// The bytes are not an encoding of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(String);

impl From<bincode::error::DecodeError> for DecodeError {
    fn from(error: bincode::error::DecodeError) -> Self {
        use bincode::error::DecodeError as Cause;
        Self(match error {
            Cause::UnexpectedEnd { .. } => "it claims more bytes than it holds".to_owned(),
            Cause::OtherString(cause) => cause,
            other => other.to_string(),
        })
    }
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, standard()).expect("our types can be encoded")
}

/// For the application's types, some of which have no form here.
pub fn try_encode<T: Serialize>(value: &T) -> Option<Vec<u8>> {
    bincode::serde::encode_to_vec(value, standard()).ok()
}

pub fn encode_into<T: Serialize>(value: &T, buffer: &mut BytesMut) {
    bincode::serde::encode_into_std_write(value, &mut buffer.writer(), standard()).expect("our types can be encoded");
}

/// How many bytes its encoding has. Nothing is copied.
pub fn length_of<T: Serialize>(value: &T) -> usize {
    let mut counter = SizeWriter::default();
    bincode::serde::encode_into_writer(value, &mut counter, standard()).expect("our types can be encoded");
    counter.bytes_written
}

/// Decodes all of `bytes`. The result shares no memory with them.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    decode_all(bytes, u64::MAX)
}

/// Like [`decode`], but stops at the limit on items in a request.
pub fn decode_request<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    decode_all(bytes, REQUEST_ITEMS.most)
}

/// Decodes the start of `bytes`, and returns the rest of them too.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), DecodeError> {
    decode_counting(bytes, u64::MAX)
}

fn decode_all<T: DeserializeOwned>(bytes: &[u8], items: u64) -> Result<T, DecodeError> {
    match decode_counting(bytes, items)? {
        (value, []) => Ok(value),
        (_, rest) => Err(DecodeError(format!("{} bytes follow its end", rest.len()))),
    }
}

fn decode_counting<T: DeserializeOwned>(bytes: &[u8], items: u64) -> Result<(T, &[u8]), DecodeError> {
    ITEMS.set(Budget { spent: 0, most: items });
    let seed = Frugal::new(PhantomData::<T>, bytes.len());
    let (value, used) = bincode::serde::seed_decode_from_slice(seed, bytes, standard())?;
    Ok((value, &bytes[used..]))
}

#[derive(Clone, Copy)]
struct Budget {
    spent: usize,
    most: u64,
}

thread_local! {
    /// serde passes no state down to nested lists, so their shared budget waits here.
    static ITEMS: Cell<Budget> = const { Cell::new(Budget { spent: 0, most: u64::MAX }) };
}

/// Deserializes a list in a request. An item of two bytes can take a hundred in memory, so a ceiling on bytes alone
/// would not do.
pub(crate) fn counted<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    struct Counted<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Counted<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
            let claimed = list.size_hint().unwrap_or(0);
            let mut budget = ITEMS.get();
            budget.spent = budget.spent.saturating_add(claimed);
            if budget.spent as u64 > budget.most {
                return Err(A::Error::custom(REQUEST_ITEMS.refusal(budget.spent)));
            }
            ITEMS.set(budget);
            let mut items = Vec::with_capacity(claimed.min(1024));
            while let Some(item) = list.next_element()? {
                items.push(item);
            }
            Ok(items)
        }
    }

    deserializer.deserialize_seq(Counted(PhantomData))
}
