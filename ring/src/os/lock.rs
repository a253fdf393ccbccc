//! `flock` on a directory's own descriptor and on chosen files. A reader needs no write access.
//!
//! NFS and FUSE keep a directory's lock to the mount that it was taken through. They pass a regular
//! file's on to the server, so only that excludes other mounts and other hosts.
//!
//! A lock belongs to the open file description. An io_uring ring that registered the descriptor
//! therefore holds it after its process is killed, until the ring's last operation has ended.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{
    AtFlags, CWD, FlockOperation, Mode, OFlags, Stat, flock, fstat, fstatfs, openat, statat,
};
use rustix::io::{Errno, retry_on_intr};
use rustix::path::Arg;

use super::Process;
use crate::lock;

const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// What `statfs` calls CIFS and SMB2. Their locks are mandatory: a locked file would refuse its own
/// holder's reads and writes, which come through other descriptors.
const SMB_MAGIC_NUMBERS: [u32; 2] = [0xff53_4d42, 0xfe53_4d42];

pub(crate) struct DirectoryLock {
    directory: OwnedFd,
    /// `None` stands for a file that the file system could not lock.
    files: Mutex<BTreeMap<String, Option<OwnedFd>>>,
    terms: LockTerms,
    process: Process,
}

/// How to take each of a directory's locks. They all draw on the one patience.
#[derive(Clone, Copy)]
pub(crate) struct LockTerms {
    shared: bool,
    start: Instant,
    patience: Duration,
}

impl LockTerms {
    pub(crate) fn new(shared: bool, patience: Duration) -> Self {
        Self { shared, start: Instant::now(), patience }
    }

    /// Locks `file`, which was opened as `name` in `parent`. Fails with `NotFound` if it no longer
    /// has that name, because the last holder removed it: the lock would then exclude nobody.
    fn take(self, file: &OwnedFd, parent: impl AsFd, name: impl Arg) -> io::Result<()> {
        let operation = if self.shared {
            FlockOperation::NonBlockingLockShared
        } else {
            FlockOperation::NonBlockingLockExclusive
        };
        while let Err(error) = retry_on_intr(|| flock(file, operation)) {
            if error != Errno::WOULDBLOCK {
                return Err(error.into());
            }
            if self.is_out_of_patience() {
                let message = "the directory is locked: it is open here or in another process";
                return Err(io::Error::new(ErrorKind::WouldBlock, message));
            }
            thread::sleep(RETRY_INTERVAL);
        }
        let identity = |status: Stat| (status.st_dev, status.st_ino);
        let named = identity(statat(parent, name, AtFlags::empty())?);
        match fstat(file).map(identity) {
            Ok(held) if held == named => Ok(()),
            Ok(_) | Err(Errno::STALE) => Err(Errno::NOENT.into()),
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn is_out_of_patience(self) -> bool {
        self.start.elapsed() >= self.patience
    }
}

impl DirectoryLock {
    pub(crate) fn take(path: &Path, terms: LockTerms) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = retry_on_intr(|| openat(CWD, path, flags, Mode::empty()))?;
        terms.take(&directory, CWD, path)?;
        Ok(Self { directory, files: Mutex::default(), terms, process: Process::current() })
    }

    /// For a directory that nobody else can reach. `stand_in` is any file.
    pub(crate) fn unneeded(stand_in: OwnedFd) -> Self {
        let terms = LockTerms::new(false, Duration::ZERO);
        Self { directory: stand_in, files: Mutex::default(), terms, process: Process::current() }
    }

    pub(crate) fn add_file(&self, name: &str, create: bool) -> io::Result<()> {
        if self.has_file(name) {
            return Ok(());
        }
        // NFS grants an exclusive lock only on a file that is open for writing.
        let mut flags = if self.terms.shared { OFlags::RDONLY } else { OFlags::RDWR };
        flags.set(OFlags::CREATE, create);
        // Without NONBLOCK, opening a FIFO waits for its other end.
        flags |= OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = retry_on_intr(|| openat(self, name, flags, Mode::from_raw_mode(0o666)))?;
        let is_smb =
            fstatfs(&file).is_ok_and(|system| SMB_MAGIC_NUMBERS.contains(&(system.f_type as u32)));
        let is_unsupported = |error: &io::Error| {
            matches!(error.raw_os_error(), Some(libc::ENOLCK | libc::EOPNOTSUPP | libc::ENOSYS))
        };
        let held = match (!is_smb).then(|| self.terms.take(&file, self, name)) {
            Some(Ok(())) => Some(file),
            Some(Err(error)) if !is_unsupported(&error) => return Err(error),
            _ => None,
        };
        lock(&self.files).insert(name.into(), held);
        Ok(())
    }

    pub(crate) fn has_file(&self, name: &str) -> bool {
        lock(&self.files).contains_key(name)
    }

    pub(crate) fn is_local(&self) -> bool {
        lock(&self.files).values().all(Option::is_none)
    }

    /// The descriptors that hold the locks, which stay open as long as `self` lives.
    pub(crate) fn descriptors(&self) -> Vec<RawFd> {
        let files = lock(&self.files);
        [&self.directory]
            .into_iter()
            .chain(files.values().flatten())
            .map(AsRawFd::as_raw_fd)
            .collect()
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
        if self.process.is_current() {
            for holder in lock(&self.files).values().flatten().chain([&self.directory]) {
                let _ = flock(holder, FlockOperation::Unlock);
            }
        }
    }
}
