//! The `pinslot` binary, and processes that end with the test.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

pub fn pinslot(subcommand: &str, store: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pinslot"));
    command.arg(subcommand).arg(store);
    command
}

/// Dropping it is `kill -9`.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Reads its output until it says where it listens.
    pub fn address(&mut self) -> SocketAddr {
        let mut lines = BufReader::new(self.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let address = lines.find_map(|line| line.split_once("listening on ")?.1.parse().ok());
        address.expect("it ended without listening")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
