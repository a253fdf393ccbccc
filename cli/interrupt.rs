//! Ctrl-C, `SIGTERM` and `SIGHUP` as a request to stop, so that a command can tidy up first.
//!
//! A command with nothing to tidy leaves the signals alone. One that calls [`install`] must then
//! [`check`] in every loop, and make its long calls [`abandonable`].
//! A second signal ends the process at once, which a store survives as it does any crash.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use std::{fs, io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::{flag, low_level};

use crate::failure::{Exit, Failure, Result};

pub const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The signal that came, or zero.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

pub fn install() -> Result {
    let is_stopping = Arc::new(AtomicBool::new(false));
    let ignored = ignored_signals().unwrap_or(0);
    let catch = |signal| {
        flag::register_conditional_default(signal, Arc::clone(&is_stopping))?;
        flag::register(signal, Arc::clone(&is_stopping))?;
        flag::register_usize(signal, Arc::clone(&SIGNAL), signal as usize).map(drop)
    };
    [SIGINT, SIGTERM, SIGHUP]
        .into_iter()
        .filter(|signal| ignored & (1 << (signal - 1)) == 0)
        .try_for_each(catch)
        .map_err(|cause| Exit::System.because(format!("cannot catch signals: {cause}")))
}

/// The mask of signals that the parent, such as `nohup`, wants ignored.
fn ignored_signals() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}

/// Fails once a signal has come.
pub fn check() -> Result {
    match SIGNAL.load(Ordering::Relaxed) {
        0 => Ok(()),
        _ => Err(Exit::Interrupted.because("interrupted")),
    }
}

/// Runs `work` on a thread of its own, which a signal leaves to end with the process.
pub fn abandonable<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || drop(sender.send(work()))).map_err(no_thread)?;
    loop {
        match receiver.recv_timeout(POLL_INTERVAL) {
            Ok(outcome) => return Ok(outcome),
            Err(RecvTimeoutError::Timeout) => check()?,
            Err(RecvTimeoutError::Disconnected) => panic!("the working thread panicked"),
        }
    }
}

pub fn no_thread(cause: io::Error) -> Failure {
    Exit::System.because(format!("cannot start a thread: {cause}"))
}

/// A shell stops its loop only for a child that the signal killed, not for one that exited.
pub fn die_of_signal() {
    let _ = low_level::emulate_default_handler(SIGNAL.load(Ordering::Relaxed) as i32);
}
