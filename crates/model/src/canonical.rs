//! Canonical JSON, for hashing and signing: keys sorted by their bytes, and no spaces.

use std::fmt;

use serde::de::{self, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest as _, Sha256};

use crate::Digest;

pub(crate) fn to_value(value: &impl Serialize) -> Value {
    serde_json::to_value(value).expect("model types have only string keys")
}

pub(crate) fn to_string(value: &impl Serialize) -> String {
    sorted(to_value(value)).to_string()
}

pub(crate) fn digest(value: &impl Serialize) -> Digest {
    digest_value(to_value(value))
}

/// Hashes a value that the caller gives up, which avoids copying a large outcome.
pub(crate) fn digest_value(value: Value) -> Digest {
    let mut hasher = Sha256::new();
    serde_json::to_writer(&mut hasher, &sorted(value)).expect("hashing cannot fail");
    hasher.into()
}

/// Sorts keys explicitly, since any crate in a build can switch `serde_json` to insertion order.
fn sorted(mut value: Value) -> Value {
    value.sort_all_objects();
    value
}

/// JSON that every reader takes the same way: no key occurs twice, and no number has a fraction.
pub(crate) struct UnambiguousJson(pub(crate) Value);

impl<'de> Deserialize<'de> for UnambiguousJson {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(UnambiguousVisitor).map(Self)
    }
}

struct UnambiguousVisitor;

impl<'de> de::Visitor<'de> for UnambiguousVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON whose numbers are whole")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut list = Vec::new();
        while let Some(UnambiguousJson(item)) = items.next_element()? {
            list.push(item);
        }
        Ok(list.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Map::new();
        while let Some((key, UnambiguousJson(value))) = entries.next_entry::<String, _>()? {
            if map.contains_key(&key) {
                return Err(de::Error::custom(format_args!("the key {key:?} occurs twice")));
            }
            map.insert(key, value);
        }
        Ok(map.into())
    }
}
