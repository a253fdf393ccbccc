//! A locked directory of the real file system.
//!
//! Every call is relative to the locked descriptor, so renaming the directory or changing the
//! working directory cannot send one elsewhere.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{AtFlags, Dir, fsync, statat, unlinkat};
use rustix::io::{Errno, retry_on_intr};

use super::{Cores, DirectoryLock, LockTerms, OsFile};
use crate::blocking::BlockingRing;
use crate::uring::UringRing;
use crate::{Access, Backend, Directory, File, Ring, RingOptions};

/// How to open an [`OsDirectory`]. By default: existing, exclusive, buffered, and without waiting.
#[derive(Clone, Copy, Debug, Default)]
pub struct DirectoryOptions {
    /// Make the directory and its missing parents, durably.
    pub create: bool,
    /// Share the lock with other readers. Nothing can then be written, created or removed.
    pub shared: bool,
    /// Use `O_DIRECT` for the files that support it.
    pub direct: bool,
    /// How long to wait for the lock, which the ring of a killed process holds for a moment.
    pub lock_patience: Duration,
}

/// A directory of the real file system, locked until it and all its rings are dropped.
pub struct OsDirectory {
    path: PathBuf,
    options: DirectoryOptions,
    lock: Arc<DirectoryLock>,
    cores: Cores,
}

impl OsDirectory {
    /// Opens and locks `path`. Fails with [`ErrorKind::WouldBlock`] if it stays locked by another.
    ///
    /// The helper threads of its rings stay within the cores that the calling thread may use now.
    pub fn open(path: &Path, options: DirectoryOptions) -> io::Result<Self> {
        let terms = LockTerms::new(options.shared, options.lock_patience);
        let lock = loop {
            if options.create {
                create_durably(&std::path::absolute(path)?)?;
            }
            match DirectoryLock::take(path, terms) {
                // The last holder may have removed it while we waited.
                Err(error)
                    if error.kind() == ErrorKind::NotFound
                        && options.create
                        && !terms.is_out_of_patience() => {}
                result => break Arc::new(result?),
            }
        };
        Ok(Self { path: path.to_owned(), options, lock, cores: Cores::of_this_thread() })
    }

    /// Locks a file too, which unlike a directory excludes other mounts of NFS or FUSE. It stays
    /// locked as long as the directory, and the rings made from now on hold it after a kill.
    ///
    /// Fails with [`ErrorKind::WouldBlock`] if it stays locked by another, and with
    /// [`ErrorKind::NotFound`] if that one removes it.
    pub fn lock_file(&self, name: &str, create: bool) -> io::Result<()> {
        self.check(name, if create { Access::Create } else { Access::Read })?;
        self.lock.add_file(name, create)
    }

    /// Whether [`lock_file`](Self::lock_file) has succeeded for `name`.
    pub fn has_locked(&self, name: &str) -> bool {
        self.lock.has_file(name)
    }

    /// Whether only the directory is locked. Where the file system cannot lock files, as on SMB or
    /// on NFS without its lock service, [`lock_file`](Self::lock_file) succeeds all the same.
    pub fn is_lock_local(&self) -> bool {
        self.lock.is_local()
    }

    /// Whether it has a file of this name. Unlike listing it, this needs no spare descriptor.
    pub fn contains(&self, name: &str) -> bool {
        retry_on_intr(|| statat(&self.lock, name, AtFlags::empty())).is_ok()
    }

    fn check(&self, name: &str, access: Access) -> io::Result<()> {
        if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
            let message = format!("{name:?} is not the name of a file within a directory");
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        if self.options.shared && access != Access::Read {
            let message = format!("cannot change {name}: the directory is open for reading only");
            return Err(io::Error::new(ErrorKind::PermissionDenied, message));
        }
        Ok(())
    }
}

impl Directory for OsDirectory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let mut names = Dir::read_from(&self.lock)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()?;
        names.retain(|name| name != "." && name != "..");
        names.sort_unstable();
        Ok(names)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.check(name, access)?;
        Ok(Arc::new(OsFile::open(&self.lock, name, access, self.options.direct)?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check(name, Access::Write)?;
        Ok(retry_on_intr(|| unlinkat(&self.lock, name, AtFlags::empty()))?)
    }

    fn sync(&self) -> io::Result<()> {
        match retry_on_intr(|| fsync(&self.lock)) {
            // Read-only file systems have nothing to sync, and some refuse the call.
            Err(Errno::ROFS | Errno::INVAL) if self.options.shared => Ok(()),
            result => Ok(result?),
        }
    }

    fn ring(&self, options: &RingOptions) -> io::Result<Box<dyn Ring>> {
        new_ring(&self.lock, &self.cores, options)
    }
}

/// An io_uring ring if that is wanted and allowed, and otherwise one that blocks.
pub(super) fn new_ring(
    lock: &Arc<DirectoryLock>,
    cores: &Cores,
    options: &RingOptions,
) -> io::Result<Box<dyn Ring>> {
    let mut shortfalls = Vec::new();
    if options.backend != Backend::Blocking {
        match UringRing::new(lock, cores, options) {
            Ok(ring) => return Ok(Box::new(ring)),
            Err(error) if options.backend == Backend::IoUring => return Err(error),
            Err(error) => shortfalls.push(format!("using pread/pwrite because {error}")),
        }
    }
    for (asked, feature) in [(options.sqpoll, "SQPOLL"), (options.iopoll, "IOPOLL")] {
        shortfalls.extend(asked.then(|| format!("{feature} is off: it needs io_uring")));
    }
    Ok(Box::new(BlockingRing::new(Arc::clone(lock), cores.clone(), shortfalls)?))
}

/// Makes the missing part of an absolute path from the top down, syncing each new entry.
fn create_durably(path: &Path) -> io::Result<()> {
    let sync_parent =
        |path: &Path| path.parent().map_or(Ok(()), |up| fs::File::open(up)?.sync_all());
    let missing: Vec<_> = path.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
    if let Some(existing) = path.ancestors().nth(missing.len()) {
        // Whoever made it may have died before syncing. Its parent need not be ours to read.
        let _ = sync_parent(existing);
    }
    for directory in missing.into_iter().rev() {
        match fs::create_dir(directory) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => sync_parent(directory)?,
        }
    }
    Ok(())
}
