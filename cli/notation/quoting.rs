//! A `str` on a command line and in text output: bare where that is unambiguous, and otherwise in
//! double quotes, with the escapes of JSON.

use super::field::{shorten, strip_hex_mark};
use super::{Parsed, json};
use crate::output::{is_control, printable};

/// What separates and encloses the fields of a tuple.
const PUNCTUATION: [char; 5] = [',', '(', ')', '[', ']'];

/// `in_row` says that it stands among other fields.
pub(super) fn show(text: &str, in_row: bool) -> String {
    let is_ambiguous = text.starts_with('"') || strip_hex_mark(text).is_some();
    let breaks_row = || text.is_empty() || text.trim() != text || text.contains(PUNCTUATION);
    match is_ambiguous || text.contains(is_control) || in_row && breaks_row() {
        true => printable(json::string(text)),
        false => text.into(),
    }
}

pub(super) fn parse(text: &str) -> Parsed<String> {
    if !text.starts_with('"') {
        return Ok(text.into());
    }
    serde_json::from_str(text).map_err(|cause| {
        format!("{} starts with a quote, so it has to be a JSON string: {cause}", shorten(text))
    })
}

/// Splits a tuple at the commas that are outside quotes. One pair of brackets may enclose it.
pub(super) fn split(text: &str) -> Parsed<Vec<&str>> {
    let inside = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let mut rest = inside('(', ')').or_else(|| inside('[', ']')).unwrap_or(text);
    let mut parts = Vec::new();
    loop {
        rest = rest.trim_start();
        let quoted = quoted_length(rest);
        let end = rest[quoted..].find(',').map_or(rest.len(), |comma| quoted + comma);
        let part = rest[..end].trim_end();
        // It is as likely a nested tuple as a part of the text, and a guess would be another key.
        if quoted == 0 && part.contains(PUNCTUATION) {
            return Err(format!(
                "{} has a bracket; write nested tuples flat, and put such text in double quotes",
                shorten(part)
            ));
        }
        parts.push(part);
        match rest[end..].strip_prefix(',') {
            Some(after) => rest = after,
            None => return Ok(parts),
        }
    }
}

/// The bytes of the quoted string at the start of `text`, or of all of it if the quote stays open.
fn quoted_length(text: &str) -> usize {
    if !text.starts_with('"') {
        return 0;
    }
    let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
    if matches!(strings.next(), Some(Ok(_))) { strings.byte_offset() } else { text.len() }
}
