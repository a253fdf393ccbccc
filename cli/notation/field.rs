//! One number, string or other simple value, between its stored bytes and its text or JSON.

use serde_json::{Value as Json, json};
use uuid::Uuid;

use super::{Parsed, Role, quoting};
use crate::output::is_control;

/// Larger integers go into JSON as strings, since many readers would round them.
const JSON_INTEGER_MAX: u64 = (1 << 53) - 1;
const QUOTED_CHARACTERS_MAX: usize = 40;
const QUOTING_HINT: &str = "text that starts with 0x goes in double quotes";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// Little-endian in a value. In a key, big-endian with the sign bit flipped.
    Integer {
        signed: bool,
        role: Role,
    },
    Float,
    /// Shown as text where that is safe and unambiguous.
    Bytes,
    /// A `str`, which is in hex only if it is not UTF-8.
    Text,
    Flag,
    Uuid,
    /// Always in hex.
    Opaque,
}

#[derive(Clone, Copy)]
pub(super) struct Field {
    pub form: Form,
    pub width: Option<usize>,
}

impl Field {
    /// `in_row` says that it stands among other fields, whose punctuation it must not contain.
    pub fn to_text(self, bytes: &[u8], in_row: bool) -> String {
        match self.form {
            Form::Integer { signed, role } => decode_integer(bytes, signed, role),
            Form::Float => match bytes.try_into() {
                Ok(single) => format!("{:?}", f32::from_le_bytes(single)),
                Err(_) => format!("{:?}", f64::from_le_bytes(bytes.try_into().expect("4 or 8"))),
            },
            Form::Bytes | Form::Opaque => {
                let is_unsafe = |next| is_control(next) || in_row && !is_word(next);
                let text =
                    self.text(bytes, is_unsafe).filter(|text| strip_hex_mark(text).is_none());
                text.map_or_else(|| hex_text(bytes), Into::into)
            }
            Form::Text => str::from_utf8(bytes)
                .map_or_else(|_| hex_text(bytes), |text| quoting::show(text, in_row)),
            Form::Flag => decode_flag(bytes).map_or_else(|| hex_text(bytes), |it| it.to_string()),
            Form::Uuid => Uuid::from_slice(bytes).expect("16 bytes").to_string(),
        }
    }

    pub fn to_json(self, bytes: &[u8]) -> Json {
        let json = match self.form {
            Form::Integer { signed, role } => {
                let digits = decode_integer(bytes, signed, role);
                let small =
                    digits.parse().ok().filter(|n: &i64| n.unsigned_abs() <= JSON_INTEGER_MAX);
                Some(small.map_or_else(|| digits.into(), Json::from))
            }
            Form::Float => {
                let number = self.to_text(bytes, false).parse::<f64>().ok().map(Json::from);
                number.filter(|number| self.parse_json(number).is_ok_and(|back| back == bytes))
            }
            Form::Bytes | Form::Opaque => {
                let is_unsafe = |next| is_control(next) && !matches!(next, '\t' | '\n' | '\r');
                self.text(bytes, is_unsafe).map(Json::from)
            }
            Form::Text => str::from_utf8(bytes).ok().map(Json::from),
            Form::Flag => decode_flag(bytes).map(Json::from),
            Form::Uuid => Some(self.to_text(bytes, false).into()),
        };
        json.unwrap_or_else(|| hex_json(bytes))
    }

    /// Checks that bytes of the right width are a value of the type.
    pub fn check(self, bytes: &[u8]) -> Parsed<()> {
        match self.form {
            Form::Text if str::from_utf8(bytes).is_err() => {
                Err(format!("its bytes are not UTF-8; {QUOTING_HINT}"))
            }
            Form::Flag if decode_flag(bytes).is_none() => Err("expected true or false".into()),
            _ => Ok(()),
        }
    }

    fn text(self, bytes: &[u8], is_unsafe: impl Fn(char) -> bool) -> Option<&str> {
        str::from_utf8(bytes)
            .ok()
            .filter(|text| self.form == Form::Bytes && !text.contains(is_unsafe))
    }

    pub fn parse_text(self, text: &str) -> Parsed<Vec<u8>> {
        let width = self.width.unwrap_or_default();
        let expected = |what: &str| format!("expected {what}, found {}", quote(text));
        self.sized(match (self.form, strip_hex_mark(text)) {
            (Form::Integer { signed, role }, _) => encode_integer(text, width, signed, role)
                .ok_or_else(|| expected(&integer_range(width, signed)))?,
            (Form::Float, _) => {
                encode_float(text, width).ok_or_else(|| expected("a number that fits"))?
            }
            (Form::Text, Some(digits)) => {
                parse_hex(digits).map_err(|problem| format!("{problem}; {QUOTING_HINT}"))?
            }
            (_, Some(digits)) => parse_hex(digits)?,
            (Form::Text, None) => quoting::parse(text)?.into(),
            (Form::Flag, None) => {
                vec![text.parse::<bool>().map_err(|_| expected("true or false"))?.into()]
            }
            (Form::Uuid, None) => Uuid::try_parse(text)
                .map(Vec::from)
                .ok()
                // Without a width it is a prefix, which may be just the leading digits.
                .or_else(|| {
                    hex::decode(text.replace('-', "")).ok().filter(|_| self.width.is_none())
                })
                .ok_or_else(|| expected("a UUID"))?,
            (Form::Bytes, None) => text.into(),
            (Form::Opaque, None) => return Err(expected("0x and its bytes in hex")),
        })
    }

    pub fn parse_json(self, json: &Json) -> Parsed<Vec<u8>> {
        let expected = |what| Err(format!("expected {what}, found {}", shorten(&json.to_string())));
        match (self.form, json) {
            (_, Json::Object(_)) => self.sized(parse_hex_json(json)?),
            (Form::Bytes | Form::Text, Json::String(text)) => self.sized(text.clone().into()),
            (Form::Bytes | Form::Text, _) => expected(r#"a string or {"hex": "…"}"#),
            (Form::Flag, Json::Bool(flag)) => Ok(vec![u8::from(*flag)]),
            (Form::Flag, _) => expected("true or false"),
            (Form::Uuid, Json::String(text)) => self.parse_text(text),
            (Form::Uuid, _) => expected("a UUID in a string"),
            (Form::Opaque, _) => expected(r#"{"hex": "…"}"#),
            (Form::Integer { .. }, Json::Number(number)) if number.is_f64() => {
                expected("an integer, in quotes if it is over 64 bits")
            }
            (_, Json::Number(number)) => self.parse_text(&number.to_string()),
            (_, Json::String(text)) => self.parse_text(text),
            _ => expected("a number"),
        }
    }

    fn sized(self, bytes: Vec<u8>) -> Parsed<Vec<u8>> {
        match self.width {
            Some(width) if width != bytes.len() => Err(wrong_width(width, bytes.len())),
            _ => Ok(bytes),
        }
    }
}

fn decode_flag(bytes: &[u8]) -> Option<bool> {
    matches!(bytes, [0 | 1]).then(|| bytes == [1])
}

// Integers pass through the top of 128 bits, where the sign bit is in one place for every width.

const SIGN_BIT: u128 = 1 << 127;

fn unused_bits(width: usize) -> usize {
    128 - 8 * width
}

fn decode_integer(bytes: &[u8], signed: bool, role: Role) -> String {
    let (mut wide, shift) = ([0; 16], unused_bits(bytes.len()));
    wide[..bytes.len()].copy_from_slice(bytes);
    let top = match role {
        Role::Key => u128::from_be_bytes(wide) ^ if signed { SIGN_BIT } else { 0 },
        Role::Value => u128::from_le_bytes(wide) << shift,
    };
    if signed { (top as i128 >> shift).to_string() } else { (top >> shift).to_string() }
}

fn encode_integer(text: &str, width: usize, signed: bool, role: Role) -> Option<Vec<u8>> {
    let shift = unused_bits(width);
    let (digits, radix) = strip_hex_mark(text).map_or((text, 10), |digits| (digits, 16));
    let number = match signed {
        true => {
            i128::from_str_radix(digits, radix).ok().filter(|n| n << shift >> shift == *n)? as u128
        }
        false => u128::from_str_radix(digits, radix).ok().filter(|n| n << shift >> shift == *n)?,
    };
    let wide = match role {
        Role::Key => (number << shift ^ if signed { SIGN_BIT } else { 0 }).to_be_bytes(),
        Role::Value => number.to_le_bytes(),
    };
    Some(wide[..width].into())
}

fn integer_range(width: usize, signed: bool) -> String {
    let shift = unused_bits(width);
    match signed {
        true => format!("an integer from {} to {}", i128::MIN >> shift, i128::MAX >> shift),
        false => format!("an integer from 0 to {}", u128::MAX >> shift),
    }
}

/// Digits that overflow are refused. The word `inf` is not.
fn encode_float(text: &str, width: usize) -> Option<Vec<u8>> {
    let (bytes, is_finite) = match width {
        4 => text.parse::<f32>().map(|n| (n.to_le_bytes().into(), n.is_finite())).ok()?,
        _ => text.parse::<f64>().map(|n| (n.to_le_bytes().into(), n.is_finite())).ok()?,
    };
    (is_finite || !text.contains(|next: char| next.is_ascii_digit())).then_some(bytes)
}

pub(super) fn hex_text(bytes: &[u8]) -> String {
    format!("0x{}", hex::encode(bytes))
}

pub(super) fn hex_json(bytes: &[u8]) -> Json {
    json!({ "hex": hex::encode(bytes) })
}

pub(super) fn parse_hex_json(json: &Json) -> Parsed<Vec<u8>> {
    let digits = json.as_object().filter(|object| object.len() == 1).and(json["hex"].as_str());
    let digits = digits.ok_or(r#"the only object that it can be is {"hex": "…"}"#)?;
    parse_hex(strip_hex_mark(digits).unwrap_or(digits))
}

pub(super) fn parse_hex(digits: &str) -> Parsed<Vec<u8>> {
    hex::decode(digits)
        .map_err(|_| format!("expected pairs of hex digits, found {}", quote(digits)))
}

pub(super) fn strip_hex_mark(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

pub(super) fn wrong_width(expected: usize, found: usize) -> String {
    format!("expected {expected} bytes, found {found}")
}

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || "-_./:@".contains(character)
}

fn quote(text: &str) -> String {
    format!("{:?}", shorten(text))
}

pub(super) fn shorten(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARACTERS_MAX) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}
