//! Lines of text, as editors and Windows save them: UTF-8 or UTF-16 of either order, with or
//! without a byte-order mark, and ended by LF, CRLF or CR.
//!
//! Decoding is strict. The usual decoders put U+FFFD in place of bad text, and that would be stored.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use indicatif::ProgressBar;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::failure::{Exit, Failure, Result};
use crate::{interrupt, output, progress};

/// In code units. The largest value takes half of this in hex.
const LINE_UNITS_MAX: usize = 64 << 20;
const READ_BYTES: usize = 64 << 10;
const BYTE_ORDER_MARK: char = '\u{feff}';
/// DOS tools end a file with it.
const CONTROL_Z: char = '\x1a';

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

pub struct Lines {
    file: File,
    name: String,
    bar: ProgressBar,
    buffer: Vec<u8>,
    /// Where the unread part of `buffer` starts.
    start: usize,
    is_exhausted: bool,
    encoding: Option<Encoding>,
    follows_carriage_return: bool,
    /// The line that was last asked for, or `None` after the last.
    number: Option<u64>,
}

impl Lines {
    /// No path, or `-`, is standard input.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let path = path.filter(|path| *path != Path::new("-"));
        let name = path.unwrap_or(Path::new("standard input"));
        let stdin = || io::stdin().as_fd().try_clone_to_owned().map(File::from);
        let file = path.map_or_else(stdin, File::open).map_err(Failure::io("read", name))?;
        let bar = match file.metadata() {
            Ok(metadata) if metadata.is_file() => progress::bar("importing", metadata.len()),
            _ if file.is_terminal() => {
                output::note("reading JSON Lines from the terminal; end with Ctrl-D");
                ProgressBar::hidden()
            }
            _ => progress::stream("importing"),
        };
        Ok(Self {
            file,
            name: name.display().to_string(),
            bar,
            buffer: Vec::new(),
            start: 0,
            is_exhausted: false,
            encoding: None,
            follows_carriage_return: false,
            number: Some(0),
        })
    }

    /// For messages.
    pub fn place(&self) -> String {
        self.number.map_or(self.name.clone(), |number| format!("{}, line {number}", self.name))
    }

    /// The next line that is not blank, trimmed.
    pub fn next(&mut self) -> Result<Option<String>> {
        let is_padding = |it: char| it.is_whitespace() || it == BYTE_ORDER_MARK || it == CONTROL_Z;
        while let Some(line) = self.next_untrimmed()? {
            match line.trim_matches(is_padding) {
                "" => {}
                text => return Ok(Some(text.into())),
            }
        }
        self.number = None;
        Ok(None)
    }

    fn next_untrimmed(&mut self) -> Result<Option<String>> {
        self.number = self.number.map(|number| number + 1);
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => self.detect_encoding()?,
        };
        let unit_bytes = encoding.unit_bytes();
        let mut length = 0;
        let has_ending = loop {
            if !self.fill(length + unit_bytes)? {
                length = self.buffer.len() - self.start;
                break false;
            }
            let unit = encoding.unit(&self.buffer[self.start + length..]);
            let follows_return = std::mem::replace(&mut self.follows_carriage_return, unit == 0x0d);
            match unit {
                0x0a if follows_return => self.start += unit_bytes,
                0x0a | 0x0d => break true,
                _ if length < LINE_UNITS_MAX * unit_bytes => length += unit_bytes,
                _ => return Err(Exit::BadInput.because("the line is longer than 64 MiB")),
            }
        };
        if length == 0 && !has_ending {
            return Ok(None);
        }
        let line = encoding.decode(&self.buffer[self.start..][..length]);
        self.start += length + if has_ending { unit_bytes } else { 0 };
        line.map(Some)
    }

    /// JSON starts with ASCII, so without a mark a zero byte gives UTF-16 away.
    fn detect_encoding(&mut self) -> Result<Encoding> {
        self.fill(4)?;
        let refuse = |what| Err(Exit::BadInput.because(what));
        let encoding = match self.buffer[..] {
            [0x1f, 0x8b, ..] => return refuse("this is compressed; pipe it through `gzip -dc`"),
            [0, 0, 0, 0, ..] => return refuse("this is not text"),
            [_, _, 0, 0, ..] | [0, 0, ..] => return refuse("this is UTF-32; save it as UTF-8"),
            [0xff, 0xfe, ..] | [_, 0, ..] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, _, ..] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        };
        Ok(*self.encoding.insert(encoding))
    }

    /// Says whether there are `bytes` unread, after reading until there are.
    #[inline]
    fn fill(&mut self, bytes: usize) -> Result<bool> {
        while self.buffer.len() - self.start < bytes && !self.is_exhausted {
            self.read_more()?;
        }
        Ok(self.buffer.len() - self.start >= bytes)
    }

    #[cold]
    fn read_more(&mut self) -> Result {
        interrupt::check()?;
        // A plain read of a quiet pipe would sleep through a signal.
        let patience = Timespec::try_from(interrupt::POLL_INTERVAL).ok();
        let ready = poll(&mut [PollFd::new(&self.file, PollFlags::IN)], patience.as_ref());
        if matches!(ready, Ok(0) | Err(rustix::io::Errno::INTR)) {
            return Ok(());
        }
        let mut chunk = [0; READ_BYTES];
        match self.file.read(&mut chunk) {
            Ok(count) => {
                self.buffer.drain(..std::mem::take(&mut self.start));
                self.buffer.extend_from_slice(&chunk[..count]);
                self.is_exhausted = count == 0;
                self.bar.inc(count as u64);
                // Ctrl-C also ends the command that feeds a pipe, and that is no end of input.
                interrupt::check()
            }
            Err(cause)
                if matches!(cause.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) =>
            {
                Ok(())
            }
            Err(cause) => Err(Exit::System.because(format!("cannot read it: {cause}"))),
        }
    }
}

impl Encoding {
    fn unit_bytes(self) -> usize {
        if matches!(self, Self::Utf8) { 1 } else { 2 }
    }

    fn unit(self, bytes: &[u8]) -> u16 {
        match self {
            Self::Utf8 => bytes[0].into(),
            Self::Utf16(decode) => decode([bytes[0], bytes[1]]),
        }
    }

    fn decode(self, bytes: &[u8]) -> Result<String> {
        let (text, problem) = match (self, bytes.as_chunks()) {
            (Self::Utf8, _) => (
                String::from_utf8(bytes.into()).ok(),
                "this is not UTF-8, perhaps a Windows code page; save the file as UTF-8",
            ),
            (Self::Utf16(decode), (units, rest)) => {
                let text = char::decode_utf16(units.iter().copied().map(decode));
                let text = text.map(|character| character.ok()).collect::<Option<_>>();
                (
                    text.filter(|_| rest.is_empty()),
                    "the file is UTF-16, but this line is not valid in it",
                )
            }
        };
        text.ok_or_else(|| Exit::BadInput.because(problem))
    }
}
