//! Runs the current test again in a process of its own.
//!
//! The parent owns all that has to be cleaned up, so that goes even if the child hangs or aborts.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::process::{Signal, set_parent_process_death_signal};
use tempfile::TempDir;

const SCRATCH_VARIABLE: &str = "PINSLOT_HOSTS_SCRATCH";
const LOG: &str = "child.log";
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(300);

/// The parent's scratch directory, if this process is a child.
pub fn inherited_scratch() -> Option<PathBuf> {
    let scratch = env::var_os(SCRATCH_VARIABLE)?;
    set_parent_process_death_signal(Some(Signal::KILL)).unwrap();
    Some(scratch.into())
}

/// Dropping it is `kill -9`.
pub struct Child {
    process: process::Child,
    log: PathBuf,
}

impl Child {
    pub fn start(scratch: &Path) -> Self {
        let log = scratch.join(LOG);
        let output = fs::File::create(&log).unwrap();
        let process = Command::new(env::current_exe().unwrap())
            .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
            .env(SCRATCH_VARIABLE, scratch)
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn();
        Self { process: process.unwrap(), log }
    }

    fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        let status = self.process.try_wait().unwrap();
        assert!(status.is_none(), "the child ended with {status:?}:\n{}", self.output());
    }

    #[track_caller]
    pub fn assert_passes(mut self) {
        let deadline = Instant::now() + PATIENCE;
        while self.process.try_wait().unwrap().is_none() {
            assert!(Instant::now() < deadline, "the child hangs:\n{}", self.output());
            thread::sleep(Duration::from_millis(20));
        }
        let (status, output) = (self.process.wait().unwrap(), self.output());
        assert!(status.success() && output.contains("1 passed"), "{status}:\n{output}");
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// A directory that the child can still use when it has given up root.
fn scratch() -> TempDir {
    let scratch = tempfile::tempdir().unwrap();
    fs::set_permissions(&scratch, Permissions::from_mode(0o1777)).unwrap();
    scratch
}

/// Runs `test` in a child, with a scratch directory.
#[track_caller]
pub fn in_child(test: impl FnOnce(&Path)) {
    in_child_with(|_| Ok(()), test);
}

/// Like `in_child`, but first the parent runs `prepare`, and keeps what that returns until the
/// child has ended. An error from it is the reason to skip the test.
#[track_caller]
pub fn in_child_with<T>(
    prepare: impl FnOnce(&Path) -> Result<T, String>,
    test: impl FnOnce(&Path),
) {
    if let Some(scratch) = inherited_scratch() {
        return test(&scratch);
    }
    let scratch = scratch();
    match prepare(scratch.path()) {
        Ok(_kept) => Child::start(scratch.path()).assert_passes(),
        Err(reason) => super::skip(reason),
    }
}
