//! The values of a `Serde<T>`: stored as CBOR, and shown as JSON.
//!
//! CBOR can say more than JSON, so [`to_json`] is for reading and [`from_json`] does not always
//! undo it. A caller that must lose nothing compares the result with the bytes it started from.

use ciborium::Value as Cbor;
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::Parsed;
use super::field::{hex_json, shorten};
use super::json::{self, Members};

/// The library reads nothing deeper. This also bounds the recursion here.
const DEPTH_MAX: usize = 256;

pub(super) fn to_json(bytes: &[u8]) -> Parsed<String> {
    let mut text = String::new();
    write(&decode(bytes)?, false, &mut text);
    Ok(text)
}

/// Encodes as the library does: with definite lengths, and each number in its shortest form.
pub(super) fn from_json(json: &RawValue) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::new();
    ciborium::into_writer(&read(json, 0)?, &mut bytes).map_err(|cause| cause.to_string())?;
    Ok(bytes)
}

pub(super) fn decode(mut bytes: &[u8]) -> Parsed<Cbor> {
    match ciborium::de::from_reader_with_recursion_limit(&mut bytes, DEPTH_MAX) {
        Ok(item) if bytes.is_empty() => Ok(item),
        Err(ciborium::de::Error::RecursionLimitExceeded) => Err(too_deep()),
        _ => Err("its bytes are not valid CBOR".into()),
    }
}

fn too_deep() -> String {
    format!("it is more than {DEPTH_MAX} levels deep")
}

/// `in_key` says that `item` is within a map's key, all of which is about to be quoted.
fn write(item: &Cbor, in_key: bool, out: &mut String) {
    if let Some(digits) = integer_digits(item) {
        return out.push_str(&digits);
    }
    match item {
        Cbor::Bool(flag) => out.push_str(&flag.to_string()),
        Cbor::Float(number) if number.is_finite() => out.push_str(&Json::from(*number).to_string()),
        Cbor::Float(number) => out.push_str(&json::string(&number.to_string())),
        Cbor::Text(text) => out.push_str(&json::string(text)),
        Cbor::Bytes(bytes) => out.push_str(&hex_json(bytes).to_string()),
        Cbor::Tag(tag, tagged) => {
            out.push_str(&format!(r#"{{"tag":{tag},"value":"#));
            write(tagged, in_key, out);
            out.push('}');
        }
        Cbor::Array(items) => {
            out.push('[');
            for (at, item) in items.iter().enumerate() {
                out.extend((at > 0).then_some(','));
                write(item, in_key, out);
            }
            out.push(']');
        }
        Cbor::Map(members) => {
            out.push('{');
            for (at, (key, value)) in members.iter().enumerate() {
                out.extend((at > 0).then_some(','));
                write_key(key, in_key, out);
                out.push(':');
                write(value, in_key, out);
            }
            out.push('}');
        }
        _ => out.push_str("null"),
    }
}

/// A key that is no string is shown as its JSON, in quotes. Only the outermost gets those, or the
/// backslashes would double with each key that is nested in a key.
fn write_key(key: &Cbor, in_key: bool, out: &mut String) {
    if in_key || key.is_text() {
        return write(key, in_key, out);
    }
    let mut text = String::new();
    write(key, true, &mut text);
    out.push_str(&json::string(&text));
}

/// An integer over 64 bits is a tagged byte string, which ciborium knows how to read.
fn integer_digits(item: &Cbor) -> Option<String> {
    match item {
        Cbor::Integer(number) => Some(i128::from(*number).to_string()),
        Cbor::Tag(2, _) => item.deserialized::<u128>().ok().map(|number| number.to_string()),
        Cbor::Tag(3, _) => item.deserialized::<i128>().ok().map(|number| number.to_string()),
        _ => None,
    }
}

/// `depth` counts the arrays and objects around `json`.
fn read(json: &RawValue, depth: usize) -> Parsed<Cbor> {
    let text = json.get();
    match text.as_bytes() {
        [b'[' | b'{', ..] if depth == DEPTH_MAX => Err(too_deep()),
        [b'[', ..] => {
            let items: Vec<&RawValue> = json::parse(text)?;
            let read_item = |item| read(item, depth + 1);
            items.into_iter().map(read_item).collect::<Parsed<_>>().map(Cbor::Array)
        }
        [b'{', ..] => {
            let Members(members) = json::parse(text)?;
            let read_member = |(name, value)| Ok((Cbor::Text(name), read(value, depth + 1)?));
            members.into_iter().map(read_member).collect::<Parsed<_>>().map(Cbor::Map)
        }
        [b'-' | b'0'..=b'9', rest @ ..] if rest.iter().all(u8::is_ascii_digit) => text
            .parse::<i128>()
            .map(Cbor::from)
            .or_else(|_| text.parse::<u128>().map(Cbor::from))
            .map_err(|_| format!("the integer {} does not fit in 128 bits", shorten(text))),
        _ => json::parse(text),
    }
}
