//! The lines of an export, defined once for writing and reading.
//!
//! ```text
//! {"begin":{"version":1}}
//! {"define":{"name":"stock","kind":"map","key_type":"u32","value_type":"u64","widths":[4,8],"prefix_bits":0}}
//! {"collection":"stock","key":7,"value":100}
//! {"end":{}}
//! ```
//!
//! `begin` promises an `end`, which is how an export that was cut short is told from a whole one.
//!
//! `expiring`, `fields` and `expires` are written only where they apply. A release that does not
//! know them refuses those lines, and still reads the export of a store that uses none.

use pinslot::{CollectionInfo, Field};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use crate::deadline::Deadline;
use crate::failure::{Exit, Result};
use crate::table::Table;

pub const VERSION: u32 = 1;

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    Begin(Begin),
    Define(Definition),
    End(End),
    #[serde(untagged)]
    Entry(Entry),
}

/// A later version may add fields, and must be refused for its number rather than for those.
#[derive(Serialize, Deserialize)]
pub struct Begin {
    pub version: u32,
}

#[derive(Serialize, Deserialize)]
pub struct End {}

#[derive(Serialize)]
pub struct Entry {
    pub collection: String,
    pub key: Box<RawValue>,
    pub value: Box<RawValue>,
    #[serde(skip_serializing_if = "Deadline::is_never")]
    pub expires: Deadline,
}

impl Entry {
    pub fn new(table: &Table, key: &[u8], value: &[u8], expires: Deadline) -> Self {
        let (key, value) = (table.keys.to_json(key), table.values.to_json(value));
        Self { collection: table.info.name.clone(), key, value, expires }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    name: String,
    kind: Kind,
    key_type: String,
    value_type: String,
    /// `null` has to be written out: a collection's shape is not to be settled by an omission.
    #[serde(deserialize_with = "Option::deserialize")]
    widths: Option<(usize, usize)>,
    #[serde(default)]
    prefix_bits: u16,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    expiring: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fields: Vec<FieldDefinition>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FieldDefinition {
    name: String,
    #[serde(rename = "type")]
    type_name: String,
    width: usize,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Map,
    Tree,
}

impl From<&CollectionInfo> for Definition {
    fn from(info: &CollectionInfo) -> Self {
        let CollectionInfo {
            name,
            key_type,
            value_type,
            widths,
            prefix_bits,
            expiring,
            fields,
            ..
        } = info.clone();
        let define =
            |it: Field| FieldDefinition { name: it.name, type_name: it.type_name, width: it.bytes };
        let fields = fields.into_iter().map(define).collect();
        let kind = if info.ordered { Kind::Tree } else { Kind::Map };
        Self { name, kind, key_type, value_type, widths, prefix_bits, expiring, fields }
    }
}

impl From<Definition> for CollectionInfo {
    fn from(definition: Definition) -> Self {
        let mut info = Self::new(definition.name, definition.widths);
        info.ordered = definition.kind == Kind::Tree;
        info.key_type = definition.key_type;
        info.value_type = definition.value_type;
        info.prefix_bits = definition.prefix_bits;
        info.expiring = definition.expiring;
        let describe = |it: FieldDefinition| Field::new(it.name, it.type_name, it.width);
        info.fields = definition.fields.into_iter().map(describe).collect();
        info
    }
}

/// Every field of every kind of line. An untagged enum could not say what is wrong with one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    collection: Option<String>,
    key: Option<Box<RawValue>>,
    #[serde(default, deserialize_with = "even_if_null")]
    value: Option<Box<RawValue>>,
    expires: Option<Deadline>,
    begin: Option<Begin>,
    define: Option<Definition>,
    end: Option<End>,
}

/// `null` is a value of a type such as `Serde<Option<u8>>`.
fn even_if_null<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

impl Line {
    pub fn parse(text: &str) -> Result<Self> {
        if !text.starts_with('{') {
            return Err(Exit::BadInput.because("expected one JSON object on each line"));
        }
        let Fields { collection, key, value, expires, begin, define, end } =
            serde_json::from_str(text).map_err(|error| {
                // Its line number is always 1.
                Exit::BadInput.because(error.to_string().replace(" at line 1 column", " at column"))
            })?;
        match ((collection, key, value, expires), (begin, define, end)) {
            ((Some(collection), Some(key), Some(value), expires), (None, None, None)) => {
                let expires = expires.unwrap_or(Deadline::NEVER);
                Ok(Self::Entry(Entry { collection, key, value, expires }))
            }
            ((None, None, None, None), (Some(begin), None, None)) => Ok(Self::Begin(begin)),
            ((None, None, None, None), (None, Some(definition), None)) => {
                Ok(Self::Define(definition))
            }
            ((None, None, None, None), (None, None, Some(end))) => Ok(Self::End(end)),
            _ => Err(Exit::BadInput.because(
                "expected `collection`, `key` and `value`, the first two not null, \
                 or else just one of `begin`, `define` and `end`",
            )),
        }
    }
}
