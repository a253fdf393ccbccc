//! A directory of anonymous files, which the kernel frees however the process ends.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustix::fs::{MemfdFlags, memfd_create};

use super::directory::new_ring;
use super::{Cores, DirectoryLock, OsFile};
use crate::{Access, Directory, File, Ring, RingOptions, lock};

/// A directory whose files are in memory and have no path. Rings work on them as on any others.
pub struct MemoryDirectory {
    files: Mutex<BTreeMap<String, Arc<OsFile>>>,
    lock: Arc<DirectoryLock>,
    cores: Cores,
}

impl MemoryDirectory {
    /// An empty one.
    pub fn new() -> io::Result<Self> {
        let lock = Arc::new(DirectoryLock::unneeded(memfd_create("pinslot", MemfdFlags::CLOEXEC)?));
        Ok(Self { files: Mutex::default(), lock, cores: Cores::of_this_thread() })
    }
}

impl Directory for MemoryDirectory {
    fn path(&self) -> &Path {
        Path::new("(memory)")
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(lock(&self.files).keys().cloned().collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let mut files = lock(&self.files);
        if access == Access::Create && !files.contains_key(name) {
            let file = memfd_create(name, MemfdFlags::CLOEXEC)?;
            files.insert(name.into(), Arc::new(OsFile::new(file.into(), false)));
        }
        Ok(files.get(name).cloned().ok_or(ErrorKind::NotFound)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        lock(&self.files).remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn ring(&self, options: &RingOptions) -> io::Result<Box<dyn Ring>> {
        new_ring(&self.lock, &self.cores, options)
    }
}
