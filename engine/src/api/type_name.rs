//! The name that a store records for a value type.
//!
//! A collection opens only under the name that it was created with, so the spelling here is part of
//! the format. It keeps a type's words and brackets, and nothing that is up to the compiler or that
//! changes when the type moves to another module.

pub(super) fn stable_type_name<T: ?Sized>() -> String {
    respell(std::any::type_name::<T>())
}

fn respell(name: &str) -> String {
    let mut kept: Vec<&str> = Vec::new();
    for token in tokens(name) {
        match token {
            "::" => pop_path_segment(&mut kept),
            // These are what is left of a list whose lifetimes have gone.
            "," if kept.last() == Some(&"<") => {}
            ">" if kept.last() == Some(&"<") => drop(kept.pop()),
            _ if token.starts_with('\'') && !token.ends_with('\'') => {}
            _ if token.starts_with(|c: char| c.is_ascii_digit()) => {
                kept.extend(token.split(|c: char| !c.is_ascii_digit()).next());
            }
            _ => kept.push(token),
        }
    }
    let mut spelt = String::new();
    for token in kept {
        if spelt.ends_with([',', ';']) || (spelt.ends_with(is_word) && token.starts_with(is_word)) {
            spelt.push(' ');
        }
        spelt.push_str(token);
    }
    spelt
}

/// Lifetimes, characters and `{{closure}}` count as words.
fn is_word(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '\'' | '{' | '}' | '#')
}

/// Words, `::` and single marks, without the space between them.
fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let bytes = match rest.chars().next()? {
            first if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
            _ if rest.starts_with("::") => 2,
            mark => mark.len_utf8(),
        };
        let token;
        (token, rest) = rest.split_at(bytes);
        Some(token)
    })
}

/// A segment is `name`, `name<..>` or `<..>`.
fn pop_path_segment(kept: &mut Vec<&str>) {
    if kept.last() == Some(&">") {
        let mut depth = 0;
        while let Some(token) = kept.pop() {
            depth += i32::from(token == ">") - i32::from(token == "<");
            if depth == 0 {
                break;
            }
        }
    }
    kept.pop_if(|token| token.starts_with(is_word));
}

#[cfg(test)]
mod tests {
    use std::marker::PhantomData;
    use std::num::Wrapping;

    use super::*;

    #[test]
    fn this_compilers_names_come_out_as_recorded() {
        struct Account<'a, T, const N: usize>(PhantomData<&'a T>);
        assert_eq!(stable_type_name::<[u8]>(), "[u8]");
        assert_eq!(stable_type_name::<[[f32; 3]; 32]>(), "[[f32; 3]; 32]");
        assert_eq!(stable_type_name::<Account<Wrapping<u32>, 8>>(), "Account<Wrapping<u32>, 8>");
    }

    #[test]
    fn another_compilers_spelling_makes_no_difference() {
        for (spelling, recorded) in [
            ("[ core::primitive::u8 ;32_usize ]", "[u8; 32]"),
            ("::bank::Pair<bank::Cents,i64>", "Pair<Cents, i64>"),
            ("bank::Note<'_>", "Note"),
            ("bank::Note<'static, 'a, u8, 'x', 4usize>", "Note<u8, 'x', 4>"),
            ("bank::main::{{closure}}::Row", "Row"),
            ("bank::main::{closure#0}::Row", "Row"),
            ("[<bank::Vault<u8> as bank::Open>::open::Row; 2]", "[Row; 2]"),
            ("Tag<bank::Vault<_>::open::Row, dyn bank::Open>", "Tag<Row, dyn Open>"),
        ] {
            assert_eq!(respell(spelling), recorded);
        }
    }
}
