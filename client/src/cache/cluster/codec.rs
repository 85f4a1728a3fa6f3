//! Keys and values as bytes.
//!
//! A value is CBOR, which names its fields and kinds. Another build's `V` might still decode from it, by defaults or by
//! ignoring fields. So a decoded value is encoded again, and is taken only if it says all the same things.
//!
//! CBOR writes `None`, `Some(None)` and `Some(())` as null. Where there is a null, the positional encoding tells them
//! apart.

use std::any::type_name;
use std::hash::{BuildHasher, BuildHasherDefault, Hash, RandomState};

use bytes::Bytes;
use ciborium::Value;
use freshbound_protocol::codec;
use freshbound_protocol::limits::{KEY_BYTES, SLOT_BYTES, VALUE_BYTES};
use serde::Serialize;
use serde::de::DeserializeOwned;
use siphasher::sip::SipHasher13;

use crate::error::Error;
use crate::key_name::key_name;

const CBOR_NULL: u8 = 0xf6;

pub(in crate::cache) struct Codec<K, V> {
    /// What each slot starts with.
    types: Vec<u8>,
    key_as_json: fn(&K) -> serde_json::Result<Vec<u8>>,
    encode: fn(&V) -> Result<Vec<u8>, String>,
    decode: fn(&[u8]) -> Option<V>,
}

impl<K: Serialize, V: Serialize + DeserializeOwned> Codec<K, V> {
    /// A value that depends on tables is shared only with caches that check the age of the same change stream.
    pub fn new(version: &str, tables_of: Option<&str>) -> Self {
        let types = codec::encode(&(type_name::<K>(), type_name::<V>(), version, tables_of));
        Self { types, key_as_json: serde_json::to_vec, encode: encode_losslessly, decode }
    }
}

impl<K: Hash, V> Codec<K, V> {
    /// What invalidations call the key, and its slot.
    ///
    /// Different keys can have the same JSON, as the variants of an untagged enum do. That they share a name costs a
    /// load, but in one slot they would get each other's values. So the slot has the key's own hash as well.
    pub fn names(&self, key: &K) -> Result<(Bytes, Bytes), Error> {
        let json = (self.key_as_json)(key).map_err(|error| Error::Encoding(error.to_string()))?;
        let is_text = json.starts_with(b"\"");
        let name = key_name(&json).unwrap_or(json);
        let hash = BuildHasherDefault::<SipHasher13>::new().hash_one(key);
        let slot = [&self.types[..], &[is_text.into()], &name, &hash.to_be_bytes()].concat();
        KEY_BYTES.check(name.len())?;
        SLOT_BYTES.check(slot.len())?;
        Ok((name.into(), slot.into()))
    }

    pub fn encode(&self, value: &V) -> Result<Bytes, Error> {
        let encoded = (self.encode)(value).map_err(Error::Encoding)?;
        VALUE_BYTES.check(encoded.len())?;
        Ok(encoded.into())
    }

    pub fn decode(&self, encoded: &[u8]) -> Option<V> {
        (self.decode)(encoded)
    }
}

fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, String> {
    let mut encoded = Vec::new();
    ciborium::into_writer(value, &mut encoded).map(|()| encoded).map_err(|error| error.to_string())
}

fn encode_losslessly<V: Serialize + DeserializeOwned>(value: &V) -> Result<Vec<u8>, String> {
    let encoded = encode(value)?;
    // Unlike the bytes, their number does not depend on the order of a set.
    let length = |value: &V| codec::try_encode(value).map(|bytes| bytes.len());
    if encoded.contains(&CBOR_NULL)
        && ciborium::from_reader(&encoded[..]).is_ok_and(|back| length(&back) != length(value))
    {
        return Err("it would be read back as another value, as Some(None) is".to_owned());
    }
    Ok(encoded)
}

fn decode<V: Serialize + DeserializeOwned>(encoded: &[u8]) -> Option<V> {
    let value = ciborium::from_reader(encoded).ok()?;
    let (again, hasher) = (encode(&value).ok()?, RandomState::new());
    let digest_of = |encoded: &[u8]| ciborium::from_reader(encoded).ok().map(|tree| digest(&tree, &hasher));
    (again == encoded || digest_of(&again)? == digest_of(encoded)?).then_some(value)
}

/// It leaves out the order of items, which in a set or a map differs from process to process.
fn digest(tree: &Value, hasher: &RandomState) -> u64 {
    let sum = |digests: &mut dyn Iterator<Item = u64>| digests.fold(0, u64::wrapping_add);
    match tree {
        Value::Array(items) => hasher.hash_one(("list", sum(&mut items.iter().map(|item| digest(item, hasher))))),
        Value::Map(pairs) => {
            let pair = |(key, value): &(Value, Value)| hasher.hash_one((digest(key, hasher), digest(value, hasher)));
            hasher.hash_one(("map", sum(&mut pairs.iter().map(pair))))
        }
        Value::Tag(tag, inner) => hasher.hash_one((tag, digest(inner, hasher))),
        leaf => hasher.hash_one(encode(leaf).ok()),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap, HashSet};
    use std::hash::{Hash, Hasher};

    use serde::{Deserialize, Serialize};

    use super::{Codec, decode, encode};

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Profile {
        name: String,
        score: u32,
    }

    #[test]
    fn a_value_of_another_shape_is_a_miss_even_where_serde_would_take_it() {
        #[derive(Serialize, Deserialize)]
        struct WithMore {
            name: String,
            score: u32,
            email: Option<String>,
        }
        #[derive(Serialize, Deserialize)]
        struct WithLess {
            name: String,
        }
        let profile = Profile { name: "name".to_owned(), score: 7 };
        let encoded = encode(&profile).unwrap();
        assert!(ciborium::from_reader::<WithMore, _>(&encoded[..]).is_ok() && decode::<WithMore>(&encoded).is_none());
        assert!(ciborium::from_reader::<WithLess, _>(&encoded[..]).is_ok() && decode::<WithLess>(&encoded).is_none());
        assert_eq!(decode::<(String, u32)>(&encoded), None);
        assert_eq!(decode::<Profile>(&encoded[..encoded.len() - 1]), None);
        assert_eq!(decode(&encoded), Some(profile));
    }

    #[test]
    fn sets_and_maps_come_back_whatever_their_order() {
        let value: HashMap<(u8, bool), HashSet<u8>> = (0..50).map(|key| ((key, true), (0..key).collect())).collect();
        assert_eq!(decode(&encode(&value).unwrap()), Some(value));
    }

    #[test]
    fn nested_options_are_not_mistaken_for_each_other() {
        let codec = Codec::<Option<Option<u8>>, Option<Option<u8>>>::new("", None);
        assert_ne!(codec.names(&None).unwrap().1, codec.names(&Some(None)).unwrap().1);
        assert!(codec.encode(&Some(None)).is_err());
        for value in [None, Some(Some(0xf6))] {
            assert_eq!(codec.decode(&codec.encode(&value).unwrap()), Some(value));
        }
    }

    #[test]
    fn a_key_has_one_name_and_one_slot_whatever_the_order_of_its_members() {
        #[derive(Serialize)]
        struct Labels(HashMap<u8, u8>);
        impl Hash for Labels {
            fn hash<H: Hasher>(&self, hasher: &mut H) {
                BTreeMap::from_iter(&self.0).hash(hasher);
            }
        }
        let codec = Codec::<Labels, u8>::new("", None);
        let names = || codec.names(&Labels((0..50).map(|key| (key, key)).collect())).unwrap();
        assert_eq!(names(), names());
    }

    #[test]
    fn text_does_not_share_a_slot_with_what_it_spells_whatever_its_hash() {
        #[derive(Serialize)]
        struct Unhashed(serde_json::Value);
        impl Hash for Unhashed {
            fn hash<H: Hasher>(&self, _: &mut H) {}
        }
        let codec = Codec::<Unhashed, u8>::new("", None);
        let [number, text] = [7.into(), "7".into()].map(|key| codec.names(&Unhashed(key)).unwrap());
        assert!(number.0 == text.0 && number.1 != text.1);
    }

    #[test]
    fn different_keys_with_the_same_json_do_not_share_a_slot() {
        #[derive(Hash, Serialize)]
        #[serde(untagged)]
        enum Owner {
            User(u64),
            Team(u64),
        }
        #[derive(Hash, Serialize)]
        struct Page(u64, #[serde(skip)] &'static str);

        let owners = Codec::<Owner, u8>::new("", None);
        let [user, team] = [Owner::User(7), Owner::Team(7)].map(|key| owners.names(&key).unwrap());
        assert!(user.0 == team.0 && user.1 != team.1);
        let pages = Codec::<Page, u8>::new("", None);
        let [english, french] = [Page(7, "en"), Page(7, "fr")].map(|key| pages.names(&key).unwrap());
        assert!(english.0 == french.0 && english.1 != french.1);
    }

    #[test]
    fn keys_are_named_as_people_would_type_them_and_never_share_a_slot() {
        let codec = Codec::<Option<String>, u8>::new("", None);
        let [absent, text] = [None, Some("null".to_owned())].map(|key| codec.names(&key).unwrap());
        assert!(absent.0 == "null" && text.0 == "null" && absent.1 != text.1);
        assert_eq!(Codec::<(&str, u8), u8>::new("", None).names(&("eu", 7)).unwrap().0, r#"["eu",7]"#);
        assert_ne!(
            Codec::<u8, u8>::new("1", None).names(&1).unwrap().1,
            Codec::<u8, u8>::new("2", None).names(&1).unwrap().1
        );
    }
}
