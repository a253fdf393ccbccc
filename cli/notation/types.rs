//! Reads a recorded type name, such as `(u32, [u8; 4])`, as a row of fields.

use super::Role;
use super::field::{Field, Form};

/// No fixed value has more, and a made-up name must not be able to ask for more memory.
const FIELDS_MAX: usize = 1 << 16;

/// What a key or a field of one can be, besides an integer or an array, each with its width.
const KEY_TYPES: [(&str, Form, Option<usize>); 4] = [
    ("str", Form::Text, None),
    ("[u8]", Form::Bytes, None),
    ("bool", Form::Flag, Some(1)),
    ("Uuid", Form::Uuid, Some(16)),
];

/// `None` unless the type is made of nothing but types that the tool knows. A store keeps names
/// short, which bounds the recursion.
pub fn flatten(name: &str, role: Role) -> Option<Vec<Field>> {
    if name == "str" {
        return Some(vec![Field { form: Form::Text, width: None }]);
    }
    let mut rest = name;
    let fields = take_type(&mut rest, role)?;
    rest.is_empty().then_some(fields)
}

fn take_type(rest: &mut &str, role: Role) -> Option<Vec<Field>> {
    // In a value, one of these names would be that of an application's own type.
    if role == Role::Key
        && let Some((_, form, width)) = KEY_TYPES.into_iter().find(|it| take(rest, it.0).is_some())
    {
        return Some(vec![Field { form, width }]);
    }
    if take(rest, "[u8; ").is_some() {
        return Some(vec![Field { form: Form::Bytes, width: Some(take_length(rest)?) }]);
    }
    if take(rest, "[").is_some() {
        let element = take_type(rest, role)?;
        take(rest, "; ")?;
        let length = take_length(rest)?;
        return (element.len() * length <= FIELDS_MAX).then(|| element.repeat(length));
    }
    // Only a key's tuple has a known layout.
    if role == Role::Key && take(rest, "(").is_some() {
        let mut fields = take_type(rest, role)?;
        while take(rest, ", ").is_some() {
            fields.extend(take_type(rest, role)?);
        }
        return take(rest, ")").map(|()| fields);
    }
    let word = take_word(rest);
    let (letter, bits) = word.split_at_checked(1)?;
    let width = match bits {
        "8" | "16" | "32" | "64" | "128" => bits.parse::<usize>().ok()? / 8,
        "size" => size_of::<usize>(),
        _ => return None,
    };
    let form = match (letter, bits) {
        ("u" | "i", _) => Form::Integer { signed: letter == "i", role },
        ("f", "32" | "64") => Form::Float,
        _ => return None,
    };
    Some(vec![Field { form, width: Some(width) }])
}

fn take(rest: &mut &str, expected: &str) -> Option<()> {
    rest.strip_prefix(expected).map(|after| *rest = after)
}

fn take_word<'a>(rest: &mut &'a str) -> &'a str {
    let end = rest.find(|next: char| !next.is_ascii_alphanumeric()).unwrap_or(rest.len());
    let word;
    (word, *rest) = rest.split_at(end);
    word
}

fn take_length(rest: &mut &str) -> Option<usize> {
    let length: u32 = take_word(rest).parse().ok()?;
    take(rest, "]").map(|()| length as usize)
}
