//! Keys and values in their recorded types: as text on a command line, and as JSON.
//!
//! A type is a [`Row`] of simple fields, a [`Record`] of named ones, or CBOR. Text is for people.
//! JSON is lossless: whatever would not come back bit for bit, such as a NaN, is written as
//! `{"hex": …}`, which holds the stored bytes and is accepted for any type.

mod cbor;
mod field;
mod json;
mod quoting;
mod record;
mod row;
mod types;

use pinslot::CollectionInfo;
use serde_json::value::RawValue;

use self::record::Record;
use self::row::Row;
use crate::failure::{Exit, Failure, Result};
use crate::output::printable;

pub const KEY_BYTES_MAX: usize = 1024;
pub const VALUE_BYTES_MAX: usize = 16 << 20;
/// JSON that is longer than the largest value in hex might not fit in a line of an import.
const JSON_BYTES_MAX: usize = 2 * VALUE_BYTES_MAX + 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Key,
    Value,
}

enum Layout {
    Row(Row),
    Record(Record),
    Cbor,
}

pub struct Notation {
    role: Role,
    type_name: String,
    /// The length that the store insists on, if the collection is a fixed one.
    width: Option<usize>,
    layout: Layout,
}

/// What is wrong with a key or a value.
type Parsed<T> = std::result::Result<T, String>;

impl Notation {
    pub fn of_keys(info: &CollectionInfo) -> Self {
        Self::new(Role::Key, &info.key_type, info.widths.map(|(key, _)| key))
    }

    pub fn of_values(info: &CollectionInfo) -> Self {
        let by_name = Self::new(Role::Value, &info.value_type, info.widths.map(|(_, value)| value));
        match &info.fields[..] {
            [] => by_name,
            fields => Self { layout: Layout::Record(Record::new(fields)), ..by_name },
        }
    }

    fn new(role: Role, type_name: &str, width: Option<usize>) -> Self {
        let layout = match role == Role::Value && width.is_none() && type_name.starts_with("Serde<")
        {
            true => Layout::Cbor,
            false => Layout::Row(Row::new(role, type_name, width)),
        };
        Self { role, type_name: type_name.into(), width, layout }
    }

    /// Has no control characters.
    pub fn to_text(&self, bytes: &[u8]) -> String {
        let json = match &self.layout {
            Layout::Row(row) => return row.to_text(bytes),
            Layout::Record(record) => record.to_json(bytes),
            Layout::Cbor => cbor::to_json(bytes),
        };
        json.map_or_else(|_| field::hex_text(bytes), printable)
    }

    /// Whether [`to_text`](Self::to_text) shows JSON that stands for other bytes than these.
    pub fn is_approximate(&self, bytes: &[u8]) -> bool {
        matches!(self.layout, Layout::Cbor)
            && !self.parse_text(&self.to_text(bytes)).is_ok_and(|back| back == bytes)
    }

    pub fn to_json(&self, bytes: &[u8]) -> Box<RawValue> {
        let if_exact = |text: Parsed<String>| {
            let json = RawValue::from_string(text.ok()?).ok()?;
            self.parse_json(&json).is_ok_and(|back| back == bytes).then_some(json)
        };
        let json = match &self.layout {
            Layout::Row(row) => Some(json::to_raw(&row.to_json(bytes))),
            Layout::Record(record) => if_exact(record.to_json(bytes)),
            Layout::Cbor => if_exact(cbor::to_json(bytes)),
        };
        // On its way out, a control character grows to at most six times its size.
        let fits = |text: &str| {
            6 * text.len() <= JSON_BYTES_MAX || printable(text).len() <= JSON_BYTES_MAX
        };
        json.filter(|json| fits(json.get()))
            .unwrap_or_else(|| json::to_raw(&field::hex_json(bytes)))
    }

    pub fn parse_text(&self, text: &str) -> Result<Vec<u8>> {
        self.accept(match (&self.layout, field::strip_hex_mark(text)) {
            (Layout::Row(row), _) => row.parse_text(text),
            (_, Some(digits)) => field::parse_hex(digits),
            (_, None) => json::parse(text).and_then(|json| self.encode(json)),
        })
    }

    /// The start of a key: its first fields, or the first bytes of a string.
    pub fn parse_prefix(&self, text: &str) -> Result<Vec<u8>> {
        match &self.layout {
            Layout::Row(row) => row.parse_prefix(text).map_err(|problem| self.refuse(problem)),
            _ => self.parse_text(text),
        }
    }

    /// Stored bytes need not fit the type: an export has to bring back whatever a store holds.
    pub fn parse_json(&self, json: &RawValue) -> Result<Vec<u8>> {
        self.accept(match json::is_hex(json) {
            true => json::parse(json.get()).and_then(|json| field::parse_hex_json(&json)),
            false => self.encode(json),
        })
    }

    fn encode(&self, json: &RawValue) -> Parsed<Vec<u8>> {
        match &self.layout {
            Layout::Row(row) => row.parse_json(&json::parse(json.get())?),
            Layout::Record(record) => record.parse_json(json),
            Layout::Cbor => cbor::from_json(json),
        }
    }

    /// Checks that a store can hold these bytes, and an application read them as the type.
    pub fn check(&self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let fits = match &self.layout {
            Layout::Row(row) => row.check(&bytes),
            Layout::Record(record) => record.check(&bytes),
            Layout::Cbor => cbor::decode(&bytes).map(drop),
        };
        self.accept(fits.map(|()| bytes))
    }

    /// Passes on the bytes if a store can hold them.
    fn accept(&self, parsed: Parsed<Vec<u8>>) -> Result<Vec<u8>> {
        let bytes = parsed.map_err(|problem| self.refuse(problem))?;
        let (least, most) = match self.role {
            Role::Key => (1, KEY_BYTES_MAX),
            Role::Value => (0, VALUE_BYTES_MAX),
        };
        let length = bytes.len();
        match self.width {
            Some(width) if width != length => Err(self.refuse(field::wrong_width(width, length))),
            _ if (least..=most).contains(&length) => Ok(bytes),
            _ => Err(self.refuse(format!("expected {least} to {most} bytes, found {length}"))),
        }
    }

    fn refuse(&self, problem: String) -> Failure {
        let role = if self.role == Role::Key { "key" } else { "value" };
        Exit::BadInput.because(format!("bad {role} of type {}: {problem}", self.type_name))
    }
}

#[test]
fn any_bytes_of_any_type_survive_json() {
    let mut random = fastrand::Rng::with_seed(1);
    let types = [
        (Role::Key, "(i8, (u128, [u8; 2]), i128)", 35),
        (Role::Key, "i64", 8),
        (Role::Key, "[u8]", 3),
        (Role::Value, "[[f32; 2]; 2]", 16),
        (Role::Value, "f64", 8),
        (Role::Value, "[i16; 1]", 2),
        (Role::Value, "u64", 5),
        (Role::Value, "()", 0),
    ];
    for (role, name, width) in types {
        let notation = Notation::new(role, name, Some(width));
        for _ in 0..5000 {
            let edges =
                [0, 0x7f, 0x80, 0xff, b'0', b'x', b',', b'\n', random.u8(..), random.u8(..)];
            let bytes: Vec<_> = (0..width).map(|_| edges[random.usize(..edges.len())]).collect();
            let json = notation.to_json(&bytes);
            assert_eq!(notation.parse_json(&json).unwrap(), bytes, "{name} as {json}");
            let text = notation.to_text(&bytes);
            if !text.contains("NaN") {
                assert_eq!(notation.parse_text(&text).unwrap(), bytes, "{name} as {text}");
            }
        }
    }
}
