//! A type that is a row of [`Field`]s: a number, a string, or a tuple or an array of those.
//!
//! A type that the tool cannot see into is a single opaque field.

use std::borrow::Cow;

use serde_json::Value as Json;

use super::field::{self, Field, Form};
use super::{Parsed, Role, quoting, types};

// In a tuple, a field without a width has these in place of each zero, and at its end. See `Key`.
const ESCAPED_ZERO: [u8; 2] = [0, 0xff];
const END: [u8; 2] = [0, 0];

pub(super) struct Row {
    /// Never empty.
    fields: Vec<Field>,
}

impl Row {
    pub fn new(role: Role, type_name: &str, width: Option<usize>) -> Self {
        // An application may record any name, so one that contradicts the width means nothing.
        let row = types::flatten(type_name, role).map(|fields| Self { fields }).filter(|row| {
            !row.fields.is_empty() && width.is_none_or(|width| row.width() == Some(width))
        });
        let form = if type_name == "[u8]" { Form::Bytes } else { Form::Opaque };
        row.unwrap_or_else(|| Self { fields: vec![Field { form, width }] })
    }

    fn width(&self) -> Option<usize> {
        self.fields.iter().map(|field| field.width).sum()
    }

    fn has_many(&self) -> bool {
        self.fields.len() > 1
    }

    /// Whether it is a tuple with a field of any length.
    fn is_variable_tuple(&self) -> bool {
        self.has_many() && self.width().is_none()
    }

    /// Each field with its bytes, unless these are not laid out as the type is.
    fn split<'a>(&self, mut bytes: &'a [u8]) -> Option<Vec<(Field, Cow<'a, [u8]>)>> {
        let take = |&field: &Field| match field.width {
            None if self.has_many() => Some((field, unescape(&mut bytes)?.into())),
            width => Some((field, bytes.split_off(..width.unwrap_or(bytes.len()))?.into())),
        };
        let parts = self.fields.iter().map(take).collect::<Option<_>>()?;
        bytes.is_empty().then_some(parts)
    }

    /// The reverse of `split`, for as many fields as there are `parts`.
    fn join(&self, parts: impl Iterator<Item = Parsed<Vec<u8>>>) -> Parsed<Vec<u8>> {
        let mut bytes = Vec::new();
        for (field, part) in self.fields.iter().zip(parts) {
            match field.width {
                None if self.has_many() => escape(&part?, &mut bytes),
                _ => bytes.extend(part?),
            }
        }
        Ok(bytes)
    }

    /// Checks that an application could read `bytes` as this type.
    pub fn check(&self, bytes: &[u8]) -> Parsed<()> {
        match (self.split(bytes), self.width()) {
            (Some(parts), _) => parts.iter().try_for_each(|(field, bytes)| field.check(bytes)),
            (None, Some(width)) => Err(field::wrong_width(width, bytes.len())),
            (None, None) => Err(format!("expected {} fields", self.fields.len())),
        }
    }

    pub fn to_text(&self, bytes: &[u8]) -> String {
        let Some(parts) = self.split(bytes) else { return field::hex_text(bytes) };
        let texts = parts.iter().map(|(field, bytes)| field.to_text(bytes, self.has_many()));
        Vec::from_iter(texts).join(",")
    }

    pub fn to_json(&self, bytes: &[u8]) -> Json {
        match self.split(bytes).as_deref() {
            None => field::hex_json(bytes),
            Some([(field, bytes)]) => field.to_json(bytes),
            Some(parts) => parts.iter().map(|(field, bytes)| field.to_json(bytes)).collect(),
        }
    }

    pub fn parse_text(&self, text: &str) -> Parsed<Vec<u8>> {
        let parts = self.split_text(text)?;
        match (&parts[..], field::strip_hex_mark(text)) {
            // This is how a key that does not fit its type is shown, and it has to be removable.
            ([_], Some(digits)) if self.is_variable_tuple() => field::parse_hex(digits),
            _ => self.assemble(&parts, |field, text| field.parse_text(text)),
        }
    }

    /// The start of a key: its first fields, the last of which may be cut short if it is made of
    /// bytes. As in the library, a tuple's string is taken whole: `al` does not find `alice,1`.
    pub fn parse_prefix(&self, text: &str) -> Parsed<Vec<u8>> {
        let parts = self.split_text(text)?;
        if parts.len() > self.fields.len() {
            return self.parse_text(text);
        }
        let parse = |(at, (&field, text)): (usize, (&Field, &&str))| match field.form {
            Form::Bytes | Form::Uuid if at + 1 == parts.len() => {
                Field { width: None, ..field }.parse_text(text)
            }
            _ => field.parse_text(text),
        };
        self.join(self.fields.iter().zip(&parts).enumerate().map(parse))
    }

    pub fn parse_json(&self, json: &Json) -> Parsed<Vec<u8>> {
        let parts = match json {
            Json::Object(_) => {
                let whole = Field { form: Form::Opaque, width: self.width() };
                return whole.parse_json(json);
            }
            Json::Array(parts) if self.has_many() => parts,
            _ => std::slice::from_ref(json),
        };
        self.assemble(parts, Field::parse_json)
    }

    fn split_text<'a>(&self, text: &'a str) -> Parsed<Vec<&'a str>> {
        match self.fields.len() {
            1 => Ok(vec![text]),
            _ if self.is_variable_tuple() => quoting::split(text),
            _ => Ok(text.trim_matches(['(', ')', '[', ']']).split(',').map(str::trim).collect()),
        }
    }

    fn assemble<T>(
        &self,
        parts: &[T],
        parse: impl Fn(Field, &T) -> Parsed<Vec<u8>>,
    ) -> Parsed<Vec<u8>> {
        let (expected, found) = (self.fields.len(), parts.len());
        if expected != found {
            return Err(format!("expected {expected} fields, found {found}"));
        }
        self.join(self.fields.iter().zip(parts).map(|(&field, part)| parse(field, part)))
    }
}

fn escape(field: &[u8], out: &mut Vec<u8>) {
    for &byte in field {
        if byte == 0 { out.extend(ESCAPED_ZERO) } else { out.push(byte) }
    }
    out.extend(END);
}

/// Takes one escaped field off the start of `bytes`.
fn unescape(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let mut field = Vec::new();
    loop {
        match *bytes.split_off_first()? {
            0 => match [0, *bytes.split_off_first()?] {
                END => return Some(field),
                ESCAPED_ZERO => field.push(0),
                _ => return None,
            },
            byte => field.push(byte),
        }
    }
}
