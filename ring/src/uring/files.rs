//! A ring's table of registered files.
//!
//! The first slots hold the locks. Any other slot is freed only when its file is detached and its
//! last job has ended, because the kernel looks a slot up when an entry runs, not when it is queued.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;

use io_uring::Submitter;
use rustix::process::{Resource, getrlimit};

use crate::os::{DirectoryLock, OsFile};

/// Files beyond this many go by their plain descriptors.
const SLOTS_MAX: u64 = 256;
const VACANT: RawFd = -1;

/// A file, shared by its attachment and its jobs.
#[derive(Clone)]
pub(super) struct Target(Rc<(Arc<OsFile>, Option<u32>)>);

impl Target {
    pub(super) fn slot(&self) -> Option<u32> {
        self.0.1
    }
}

impl AsRef<OsFile> for Target {
    fn as_ref(&self) -> &OsFile {
        &self.0.0
    }
}

pub(super) struct FileTable {
    vacant: Vec<u32>,
}

impl FileTable {
    pub(super) fn register(kernel: &Submitter<'_>, lock: &DirectoryLock) -> io::Result<Self> {
        // The kernel refuses a table longer than the limit on open files.
        let slots = getrlimit(Resource::Nofile).current.unwrap_or(SLOTS_MAX).clamp(1, SLOTS_MAX);
        let mut table = lock.descriptors();
        let locks = table.len();
        table.resize(locks.max(slots as usize), VACANT);
        kernel.register_files(&table)?;
        Ok(Self { vacant: (locks as u32..slots as u32).rev().collect() })
    }

    pub(super) fn admit(&mut self, kernel: &Submitter<'_>, file: Arc<OsFile>) -> Target {
        let descriptor = [file.as_raw_fd()];
        let slot =
            self.vacant.pop_if(|slot| kernel.register_files_update(*slot, &descriptor).is_ok());
        Target(Rc::new((file, slot)))
    }

    /// Drops one share of a file, and frees its slot if that was the last.
    pub(super) fn release(&mut self, kernel: &Submitter<'_>, target: Target) {
        if let Some((_file, Some(slot))) = Rc::into_inner(target.0) {
            // On failure the kernel keeps the file open until the slot is filled again.
            let _ = kernel.register_files_update(slot, &[VACANT]);
            self.vacant.push(slot);
        }
    }
}
