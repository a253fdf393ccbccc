//! Keys and values in their recorded types: as text on a command line, and as JSON.
//!
//! A type is flattened to a row of [`Field`]s. One that the tool cannot see into, such as a struct,
//! is a single opaque field. JSON is lossless: whatever would not come back bit for bit, such as a
//! NaN, is written as `{"hex": …}`, which holds the stored bytes and is accepted for any type.

mod field;
mod types;

use pinslot::CollectionInfo;
use serde_json::Value as Json;

use self::field::{Field, Form};
use crate::failure::{Exit, Failure, Result};

pub const KEY_BYTES_MAX: usize = 1024;
pub const VALUE_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Key,
    Value,
}

pub struct Notation {
    role: Role,
    type_name: String,
    /// Never empty. Only a lone field can lack a width.
    fields: Vec<Field>,
}

/// What is wrong with a key or a value.
type Parsed<T> = std::result::Result<T, String>;

impl Notation {
    pub fn of_keys(info: &CollectionInfo) -> Self {
        Self::new(Role::Key, &info.key_type, info.widths.map(|(key, _)| key))
    }

    pub fn of_values(info: &CollectionInfo) -> Self {
        Self::new(Role::Value, &info.value_type, info.widths.map(|(_, value)| value))
    }

    fn new(role: Role, type_name: &str, width: Option<usize>) -> Self {
        // An application may record any name, so one that contradicts the width means nothing.
        let fields = types::flatten(type_name, role).filter(|fields| {
            !fields.is_empty() && width.is_none_or(|width| total_width(fields) == Some(width))
        });
        let form = if type_name == "[u8]" { Form::Bytes } else { Form::Opaque };
        let fields = fields.unwrap_or_else(|| vec![Field { form, width }]);
        Self { role, type_name: type_name.into(), fields }
    }

    /// Each field with its bytes, unless these do not have the type's size.
    fn split<'a>(&self, mut bytes: &'a [u8]) -> Option<Vec<(Field, &'a [u8])>> {
        let take = |&field: &Field| {
            let width = field.width.unwrap_or(bytes.len());
            Some((field, bytes.split_off(..width)?))
        };
        let parts = self.fields.iter().map(take).collect::<Option<_>>()?;
        bytes.is_empty().then_some(parts)
    }

    /// Has no control characters.
    pub fn to_text(&self, bytes: &[u8]) -> String {
        let Some(parts) = self.split(bytes) else { return field::hex_text(bytes) };
        let in_row = parts.len() > 1;
        parts
            .iter()
            .map(|(field, bytes)| field.to_text(bytes, in_row))
            .collect::<Vec<_>>()
            .join(",")
    }

    pub fn to_json(&self, bytes: &[u8]) -> Json {
        match self.split(bytes).as_deref() {
            None => field::hex_json(bytes),
            Some([(field, bytes)]) => field.to_json(bytes),
            Some(parts) => parts.iter().map(|(field, bytes)| field.to_json(bytes)).collect(),
        }
    }

    pub fn parse_text(&self, text: &str) -> Result<Vec<u8>> {
        let parts = self.split_text(text);
        self.assemble(&parts, |field, text| field.parse_text(text))
    }

    /// The start of a key: its first fields, or the first bytes of a byte string.
    pub fn parse_prefix(&self, text: &str) -> Result<Vec<u8>> {
        let parts = self.split_text(text);
        if parts.len() > self.fields.len() {
            return self.parse_text(text);
        }
        let parse = |(at, (&field, text)): (usize, (&Field, &&str))| match field.form {
            Form::Bytes if at + 1 == parts.len() => Field { width: None, ..field }.parse_text(text),
            _ => field.parse_text(text),
        };
        let bytes: Parsed<Vec<_>> = self.fields.iter().zip(&parts).enumerate().map(parse).collect();
        bytes.map(|bytes| bytes.concat()).map_err(|problem| self.refuse(problem))
    }

    pub fn parse_json(&self, json: &Json) -> Result<Vec<u8>> {
        let parts = match json {
            Json::Object(_) => {
                return self.accept(field::parse_hex_json(json).map_err(|why| self.refuse(why))?);
            }
            Json::Array(parts) if self.fields.len() > 1 => parts,
            _ => std::slice::from_ref(json),
        };
        self.assemble(parts, Field::parse_json)
    }

    /// Checks the length of bytes that are already as they will be stored.
    pub fn accept(&self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let (least, most) = match self.role {
            Role::Key => (1, KEY_BYTES_MAX),
            Role::Value => (0, VALUE_BYTES_MAX),
        };
        let length = bytes.len();
        match total_width(&self.fields) {
            Some(width) if width != length => Err(self.refuse(field::wrong_width(width, length))),
            _ if (least..=most).contains(&length) => Ok(bytes),
            _ => Err(self.refuse(format!("expected {least} to {most} bytes, found {length}"))),
        }
    }

    fn split_text<'a>(&self, text: &'a str) -> Vec<&'a str> {
        match self.fields.len() {
            1 => vec![text],
            _ => text.trim_matches(['(', ')', '[', ']']).split(',').map(str::trim).collect(),
        }
    }

    fn assemble<T>(
        &self,
        parts: &[T],
        parse: impl Fn(Field, &T) -> Parsed<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let (expected, found) = (self.fields.len(), parts.len());
        if expected != found {
            return Err(self.refuse(format!("expected {expected} fields, found {found}")));
        }
        let mut bytes = Vec::new();
        for (&field, part) in self.fields.iter().zip(parts) {
            bytes.extend(parse(field, part).map_err(|problem| self.refuse(problem))?);
        }
        self.accept(bytes)
    }

    fn refuse(&self, problem: String) -> Failure {
        let role = if self.role == Role::Key { "key" } else { "value" };
        Exit::BadInput.because(format!("bad {role} of type {}: {problem}", self.type_name))
    }
}

fn total_width(fields: &[Field]) -> Option<usize> {
    fields.iter().map(|field| field.width).sum()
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
            let json = serde_json::from_str(&notation.to_json(&bytes).to_string()).unwrap();
            assert_eq!(notation.parse_json(&json).unwrap(), bytes, "{name} as {json}");
            let text = notation.to_text(&bytes);
            if !text.contains("NaN") {
                assert_eq!(notation.parse_text(&text).unwrap(), bytes, "{name} as {text}");
            }
        }
    }
}
