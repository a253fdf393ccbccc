//! `flock` on a directory's own descriptor, which needs no lock file and no writable mount.
//!
//! The lock belongs to the open file description. An io_uring ring that registered the descriptor
//! therefore holds it after its process is killed, until the ring's last operation has ended.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{process, thread};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

const RETRY_INTERVAL: Duration = Duration::from_millis(2);

pub(crate) struct DirectoryLock {
    directory: OwnedFd,
    process_id: u32,
}

impl DirectoryLock {
    pub(crate) fn take(directory: OwnedFd, shared: bool, patience: Duration) -> io::Result<Self> {
        let operation = if shared {
            FlockOperation::NonBlockingLockShared
        } else {
            FlockOperation::NonBlockingLockExclusive
        };
        let start = Instant::now();
        loop {
            match flock(&directory, operation) {
                Ok(()) => return Ok(Self { directory, process_id: process::id() }),
                Err(Errno::INTR) => {}
                Err(Errno::WOULDBLOCK) if start.elapsed() < patience => {
                    thread::sleep(RETRY_INTERVAL);
                }
                Err(Errno::WOULDBLOCK) => {
                    let message = "the directory is locked: it is open here or in another process";
                    return Err(io::Error::new(ErrorKind::WouldBlock, message));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl AsFd for DirectoryLock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        // Closing is not enough: a forked child may share the description, and the kernel tears
        // rings down in the background. For the same reason, a child must not unlock its parent.
        if process::id() == self.process_id {
            let _ = flock(&self.directory, FlockOperation::Unlock);
        }
    }
}
