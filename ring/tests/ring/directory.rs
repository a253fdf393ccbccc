//! Real directories: creation, names, odd files and the lock.

use std::io::ErrorKind;
use std::time::Duration;
use std::{fs, thread};

use pinslot_ring::*;
use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::support::*;

fn refusal<T>(result: std::io::Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[test]
fn directories_and_files_are_made_only_on_request() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("a/b");
    assert_eq!(refusal(open(&path)), Some(ErrorKind::NotFound));
    let options = DirectoryOptions { create: true, ..DirectoryOptions::default() };
    let directory = OsDirectory::open(&path, options).unwrap();
    assert_eq!(refusal(directory.open("x", Access::Write)), Some(ErrorKind::NotFound));
    for name in ["z", "x", "y"] {
        directory.open(name, Access::Create).unwrap().set_size(5).unwrap();
    }
    directory.remove("y").unwrap();
    directory.sync().unwrap();
    assert_eq!(directory.names().unwrap(), ["x", "z"]);
    assert_eq!(directory.open("x", Access::Create).unwrap().size().unwrap(), 5);
    assert_eq!(
        refusal(OsDirectory::open(&path.join("x"), options)),
        Some(ErrorKind::NotADirectory)
    );
}

#[test]
fn only_regular_files_within_the_directory_open() {
    let (scratch, directory) = scratch();
    let fifo = scratch.path().join("fifo");
    mknodat(CWD, &fifo, FileType::Fifo, Mode::RWXU, 0).unwrap();
    fs::create_dir(scratch.path().join("folder")).unwrap();
    for name in ["fifo", "folder", "folder/file", "..", ""] {
        assert_eq!(refusal(directory.open(name, Access::Read)), Some(ErrorKind::InvalidInput));
        assert!(directory.open(name, Access::Create).is_err());
    }
    assert_eq!(refusal(open(&fifo)), Some(ErrorKind::NotADirectory));
}

#[test]
fn tmpfs_works_buffered() {
    let on_tmpfs = |scratch: &tempfile::TempDir| {
        rustix::fs::statfs(scratch.path()).unwrap().f_type as u64 == libc::TMPFS_MAGIC as u64
    };
    let Some(scratch) = tempfile::tempdir_in("/dev/shm").ok().filter(on_tmpfs) else {
        return skip("/dev/shm is not a writable tmpfs");
    };
    let directory = open(scratch.path()).unwrap();
    assert!(!directory.open("data", Access::Create).unwrap().is_direct());
    round_trip(&directory, &mut *directory.ring(&RingOptions::default()).unwrap(), 9);
}

#[test]
fn the_lock_lasts_exactly_as_long_as_the_directory_and_its_rings() {
    for backend in [Backend::Auto, Backend::Blocking] {
        let (scratch, directory) = scratch();
        let _file = directory.open("data", Access::Create).unwrap();
        let ring = directory.ring(&on(backend)).unwrap();
        drop(directory);
        assert_eq!(refusal(open(scratch.path())), Some(ErrorKind::WouldBlock));
        drop(ring);
        open(scratch.path()).unwrap();
    }
}

#[test]
fn patience_outlasts_a_brief_holder() {
    let (scratch, holder) = scratch();
    let patient = |lock_patience| {
        let options = DirectoryOptions { lock_patience, ..DirectoryOptions::default() };
        refusal(OsDirectory::open(scratch.path(), options))
    };
    assert_eq!(patient(Duration::from_millis(10)), Some(ErrorKind::WouldBlock));
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(30));
        drop(holder);
    });
    assert_eq!(patient(Duration::MAX), None);
}

#[test]
fn readers_share_the_lock_and_change_nothing() {
    let (scratch, writer) = scratch();
    writer.open("data", Access::Create).unwrap();
    let options = DirectoryOptions { shared: true, ..DirectoryOptions::default() };
    let share = || OsDirectory::open(scratch.path(), options);
    assert_eq!(refusal(share()), Some(ErrorKind::WouldBlock));
    drop(writer);
    let (first, second) = (share().unwrap(), share().unwrap());
    drop(second);
    assert_eq!(refusal(open(scratch.path())), Some(ErrorKind::WouldBlock));
    first.open("data", Access::Read).unwrap();
    assert_eq!(refusal(first.open("data", Access::Write)), Some(ErrorKind::PermissionDenied));
    assert_eq!(refusal(first.remove("data")), Some(ErrorKind::PermissionDenied));
}

#[test]
fn a_directory_that_its_last_holder_removed_is_made_again() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("new");
    let options =
        DirectoryOptions { create: true, lock_patience: PATIENCE, ..DirectoryOptions::default() };
    let holder = OsDirectory::open(&path, options).unwrap();
    let descriptors = || {
        let links = fs::read_dir("/proc/self/fd").unwrap().flatten();
        let path = path.canonicalize().unwrap();
        links.filter(|link| fs::read_link(link.path()).is_ok_and(|target| target == path)).count()
    };
    thread::scope(|scope| {
        let waiter = scope.spawn(|| OsDirectory::open(&path, options)?.open("x", Access::Create));
        while descriptors() < 2 && !waiter.is_finished() {
            thread::yield_now();
        }
        fs::remove_dir(&path).unwrap();
        drop(holder);
        waiter.join().unwrap().unwrap();
    });
    assert!(path.join("x").exists());
}
