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

use pinslot::CollectionInfo;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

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
    pub key: Json,
    pub value: Json,
}

impl Entry {
    pub fn new(table: &Table, key: &[u8], value: &[u8]) -> Self {
        let (key, value) = (table.keys.to_json(key), table.values.to_json(value));
        Self { collection: table.info.name.clone(), key, value }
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
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Map,
    Tree,
}

impl From<&CollectionInfo> for Definition {
    fn from(info: &CollectionInfo) -> Self {
        let CollectionInfo { name, key_type, value_type, widths, prefix_bits, .. } = info.clone();
        let kind = if info.ordered { Kind::Tree } else { Kind::Map };
        Self { name, kind, key_type, value_type, widths, prefix_bits }
    }
}

impl From<Definition> for CollectionInfo {
    fn from(definition: Definition) -> Self {
        let mut info = Self::new(definition.name, definition.widths);
        info.ordered = definition.kind == Kind::Tree;
        info.key_type = definition.key_type;
        info.value_type = definition.value_type;
        info.prefix_bits = definition.prefix_bits;
        info
    }
}

/// Every field of every kind of line. An untagged enum could not say what is wrong with one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    collection: Option<String>,
    key: Option<Json>,
    value: Option<Json>,
    begin: Option<Begin>,
    define: Option<Definition>,
    end: Option<End>,
}

impl Line {
    pub fn parse(text: &str) -> Result<Self> {
        if !text.starts_with('{') {
            return Err(Exit::BadInput.because("expected one JSON object on each line"));
        }
        let Fields { collection, key, value, begin, define, end } = serde_json::from_str(text)
            .map_err(|error| {
                // Its line number is always 1.
                Exit::BadInput.because(error.to_string().replace(" at line 1 column", " at column"))
            })?;
        match ((collection, key, value), (begin, define, end)) {
            ((Some(collection), Some(key), Some(value)), (None, None, None)) => {
                Ok(Self::Entry(Entry { collection, key, value }))
            }
            ((None, None, None), (Some(begin), None, None)) => Ok(Self::Begin(begin)),
            ((None, None, None), (None, Some(definition), None)) => Ok(Self::Define(definition)),
            ((None, None, None), (None, None, Some(end))) => Ok(Self::End(end)),
            _ => Err(Exit::BadInput.because(
                "expected `collection`, `key` and `value`, none of them null, \
                 or else just one of `begin`, `define` and `end`",
            )),
        }
    }
}
