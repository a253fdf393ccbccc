//! Takes a real directory for one opening, and leaves nothing of a creation that fails.
//!
//! An opener locks the directory, which is all that release 0.1.0 does, and then each copy of the
//! manifest that exists, which also excludes other mounts of NFS or FUSE. Any two openers thus meet
//! on some file even if a copy is missing, and a reader has to create nothing.
//!
//! A vacant directory has no manifest yet. A creator makes the marker, so that a crash leaves the
//! directory vacant, and then makes and locks an empty `manifest.a`. It writes `manifest.b` last.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use pinslot_ring::{Directory, DirectoryOptions, OsDirectory};

use super::survey::{Contents, is_being_deleted, survey};
use super::{discard, mark};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::format::name::{CREATING_MARKER, FileName};
use crate::ids::Side;

/// A process that was killed holds its lock until the kernel has ended its I/O.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// A directory that changes between this many looks counts as locked.
const SURVEYS_MAX: usize = 8;

/// How long to wait for a server to hear that a deleted file has been closed.
const DELETION_RETRIES: u32 = 100;
const DELETION_RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Locks the directory at `path`, and hands it to `open`. If that fails, it must have closed all of
/// its files; whatever there is of a new store is then removed, with the directories made for it.
pub fn with_directory<T>(
    path: &Path,
    config: &Config,
    open: impl FnOnce(Arc<dyn Directory>) -> Result<T>,
) -> Result<T> {
    let create = config.create && !config.read_only;
    let mut made = if create { missing_directories(path) } else { Vec::new() };
    let outcome = lock_directory(path, config, create).and_then(|directory| {
        let directory = Arc::new(directory);
        let is_creator = claim(&directory, create)?;
        match open(directory.clone()) {
            Ok(opened) => {
                // Opening may have written a copy that was missing. The other is locked already.
                let _ = lock_manifests(&directory);
                if directory.is_lock_local() {
                    tracing::warn!(
                        "the file system cannot lock the store's files, so nothing keeps another \
                         host or mount from opening it too"
                    );
                }
                Ok(opened)
            }
            Err(error) => {
                if is_creator {
                    discard(&*directory);
                }
                // While it is locked, so that it does not vanish under the next opener.
                if made.first().is_some_and(|path| fs::remove_dir(path).is_ok()) {
                    made.remove(0);
                }
                Err(error)
            }
        }
    });
    if outcome.as_ref().is_err_and(|error| !matches!(error, Error::Locked { .. })) {
        made.iter().for_each(|path| remove_if_empty(path));
    }
    outcome
}

fn lock_directory(path: &Path, config: &Config, create: bool) -> Result<OsDirectory> {
    let (shared, direct) = (config.read_only, config.direct_io);
    let options = DirectoryOptions { create, shared, direct, lock_patience: LOCK_PATIENCE };
    let refuse = |reason: &str| Error::NotAStore { path: path.into(), reason: reason.into() };
    OsDirectory::open(path, options).map_err(|cause| match cause.kind() {
        ErrorKind::WouldBlock => Error::Locked { path: path.into() },
        ErrorKind::NotFound if !create => refuse("there is no such directory"),
        ErrorKind::NotADirectory | ErrorKind::AlreadyExists => refuse("it is not a directory"),
        _ => Error::io("open", path, cause),
    })
}

/// Locks the manifest, and says whether the caller is the one to create the store. Until a copy is
/// locked, a creator on another mount can change the directory at any moment.
fn claim(directory: &OsDirectory, create: bool) -> Result<bool> {
    lock_manifests(directory)?;
    for _ in 0..SURVEYS_MAX {
        let contents = survey(directory);
        if lock_manifests(directory)? {
            // A copy has appeared since the last look, so the survey is out of date.
            continue;
        }
        if contents? == Contents::Store || !create {
            return Ok(false);
        }
        match claim_vacant(directory) {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(error) => {
                if directory.names().is_ok_and(|names| names == [CREATING_MARKER]) {
                    let _ = directory.remove(CREATING_MARKER);
                }
                return Err(error);
            }
        }
    }
    Err(Error::Locked { path: directory.path().into() })
}

/// Returns false if another creator has come between, and the directory needs another look.
fn claim_vacant(directory: &OsDirectory) -> Result<bool> {
    let last_file = FileName::Manifest(Side::B).to_string();
    let is_overtaken = || !directory.has_locked(&last_file) && directory.contains(&last_file);
    let marked = mark(directory, CREATING_MARKER);
    if is_overtaken() {
        // The other may have removed the marker already, and ours would then condemn its store.
        let _ = directory.remove(CREATING_MARKER);
        return super::sync(directory).map(|()| false);
    }
    marked?;
    Ok(lock_manifest(directory, Side::A, true)? && !is_overtaken())
}

/// Locks the copies that exist, and says whether any of them was not locked before.
fn lock_manifests(directory: &OsDirectory) -> Result<bool> {
    let mut is_any_new = false;
    for side in Side::BOTH {
        if !directory.has_locked(&FileName::Manifest(side).to_string()) {
            is_any_new |= lock_manifest(directory, side, false)?;
        }
    }
    Ok(is_any_new)
}

/// Returns false if the copy is missing, or if its last holder has removed it.
fn lock_manifest(directory: &OsDirectory, side: Side, create: bool) -> Result<bool> {
    let name = FileName::Manifest(side).to_string();
    match directory.lock_file(&name, create) {
        Ok(()) => Ok(true),
        Err(cause) => match cause.kind() {
            ErrorKind::NotFound => Ok(false),
            ErrorKind::WouldBlock => Err(Error::Locked { path: directory.path().into() }),
            _ => Err(Error::io("open and lock", &directory.path().join(name), cause)),
        },
    }
}

/// The directories that creating `path` would make, innermost first.
fn missing_directories(path: &Path) -> Vec<PathBuf> {
    let Ok(path) = std::path::absolute(path) else { return Vec::new() };
    path.ancestors().take_while(|ancestor| !ancestor.exists()).map(Path::to_owned).collect()
}

fn remove_if_empty(path: &Path) {
    let will_be_empty = |mut entries: fs::ReadDir| {
        entries
            .all(|entry| entry.is_ok_and(|it| is_being_deleted(&it.file_name().to_string_lossy())))
    };
    for _ in 0..DELETION_RETRIES {
        let is_occupied =
            fs::remove_dir(path).is_err_and(|error| error.kind() == ErrorKind::DirectoryNotEmpty);
        if !is_occupied || !fs::read_dir(path).is_ok_and(will_be_empty) {
            return;
        }
        thread::sleep(DELETION_RETRY_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_creation_spares_the_directory_of_the_next_opener() {
        let scratch = tempfile::tempdir().unwrap();
        for path in (0..50).map(|turn| scratch.path().join(turn.to_string())) {
            thread::scope(|scope| {
                let fail = |_| {
                    scope.spawn(|| while fs::create_dir(&path).is_err() {});
                    Err::<(), _>(Error::Closed)
                };
                assert!(matches!(
                    with_directory(&path, &Config::default(), fail),
                    Err(Error::Closed)
                ));
            });
            assert!(path.exists());
        }
    }
}
