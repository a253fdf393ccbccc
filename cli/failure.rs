//! Why a command failed: a message for a person, and an exit status for a script.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::Path;

use pinslot::Error;

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// The exit statuses. Scripts depend on the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    NoSuchKey = 1,
    Usage = 2,
    NotFound = 3,
    Damaged = 4,
    Locked = 5,
    BadInput = 6,
    WouldOverwrite = 7,
    System = 8,
    Interrupted = 130,
    ClosedPipe = 141,
}

pub const EXIT_HELP: &str = "\
Exit status:
  0  success                   3  no such path, store or collection  6  bad input
  1  no such key               4  damage was found                   7  it would overwrite
  2  bad command line          5  the store is in use                8  any other failure";

#[derive(Clone, Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Exit {
    pub fn because(self, message: impl Display) -> Failure {
        Failure { exit: self, message: message.to_string() }
    }
}

impl Failure {
    /// For `map_err` on a system call: "cannot `action` `path`: cause".
    pub fn io(action: &str, path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| {
            let exit = match cause.kind() {
                ErrorKind::NotFound | ErrorKind::NotADirectory => Exit::NotFound,
                _ => Exit::System,
            };
            exit.because(format!("cannot {action} {}: {cause}", path.display()))
        }
    }

    /// Adds what the user should know of the state that things were left in.
    pub fn and(self, consequence: impl Display) -> Self {
        self.exit.because(format!("{}; {consequence}", self.message))
    }

    /// Adds where it happened.
    pub fn at(self, place: impl Display) -> Self {
        self.exit.because(format!("{place}: {}", self.message))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error {
            Error::NotAStore { .. } | Error::NoSuchCollection(_) => Exit::NotFound,
            Error::Damaged(_) => Exit::Damaged,
            Error::Locked { .. } => Exit::Locked,
            Error::Invalid(_) | Error::WrongType { .. } => Exit::BadInput,
            _ => Exit::System,
        };
        exit.because(error)
    }
}
