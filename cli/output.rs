//! Standard output and standard error.
//!
//! Nothing else writes to them: `println!` would panic on a closed pipe, and text from a store has
//! to pass through [`printable`] or [`Output::json`] before a terminal may see it.

use std::fmt::{self, Display, Write as _};
use std::io::{self, BufWriter, ErrorKind, Stdout, Write};

use serde::Serialize;

use crate::failure::{Exit, Failure, Result};

/// Buffered standard output. `writeln!` works on it, and fails with a [`Failure`].
pub struct Output(BufWriter<Stdout>);

impl Output {
    pub fn new() -> Self {
        Self(BufWriter::with_capacity(64 << 10, io::stdout()))
    }

    pub fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result {
        self.0.write_fmt(text).map_err(failure)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result {
        self.0.write_all(bytes).map_err(failure)
    }

    /// One line of JSON.
    pub fn json(&mut self, value: &impl Serialize) -> Result {
        writeln!(self, "{}", json(value)?)
    }

    pub fn flush(&mut self) -> Result {
        self.0.flush().map_err(failure)
    }
}

fn failure(cause: io::Error) -> Failure {
    let exit = if cause.kind() == ErrorKind::BrokenPipe { Exit::ClosedPipe } else { Exit::System };
    exit.because(format!("cannot write to standard output: {cause}"))
}

/// A line on standard error. If that is closed there is nobody left to tell.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "pinslot: {}", printable(message));
}

/// Whether a terminal would act on it: the controls, and what reorders or breaks lines of text.
pub fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with each control character as the escape that JSON has for it.
pub fn printable(text: impl Display) -> String {
    let text = text.to_string();
    if !text.contains(is_control) {
        return text;
    }
    text.chars().fold(String::new(), |mut escaped, character| {
        let _ = match is_control(character) {
            true => write!(escaped, "\\u{:04x}", u32::from(character)),
            false => escaped.write_char(character),
        };
        escaped
    })
}

/// Compact JSON. Its own rules escape only the controls below U+0020, which is not enough.
pub fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map(printable).map_err(|cause| Exit::System.because(cause))
}
