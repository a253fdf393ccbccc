//! JSON that is kept as text.
//!
//! A `serde_json::Value` sorts an object's members, drops repeated ones and rounds integers over 64
//! bits. Each of those would change a stored value, so such JSON is taken apart level by level.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::Parsed;

pub(super) fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Parsed<T> {
    serde_json::from_str(text).map_err(|cause| format!("it is not valid JSON: {cause}"))
}

pub(super) fn to_raw(json: &Json) -> Box<RawValue> {
    serde_json::value::to_raw_value(json).expect("a `Value` has only string keys")
}

/// `text` as a JSON string.
pub(super) fn string(text: &str) -> String {
    Json::from(text).to_string()
}

/// An object's members, in the order in which they are written.
pub(super) struct Members<'a>(pub Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut object: A) -> Result<Self, A::Error> {
        while let Some(member) = object.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Whether it has the form `{"hex": "…"}`, which stands for stored bytes in every type.
pub(super) fn is_hex(json: &RawValue) -> bool {
    let is_digits =
        |(name, value): &(String, &RawValue)| name == "hex" && value.get().starts_with('"');
    json.get().starts_with('{')
        && parse(json.get()).is_ok_and(|Members(all)| matches!(&all[..], [only] if is_digits(only)))
}
