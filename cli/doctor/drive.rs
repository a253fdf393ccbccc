//! The file system and the drive under a directory.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::Finding;
use crate::host::Drive;

/// The size and the alignment of all the engine's I/O.
const BLOCK_BYTES: u64 = 4096;
const NO_DEVICE: &str = "no block device is visible under this directory";

pub(super) fn examine(directory: &Path, drive: &Drive) -> [Finding; 4] {
    [file_system(drive), direct_io(directory, drive), sectors(drive), write_cache(drive)]
}

fn file_system(drive: &Drive) -> Finding {
    let Some(kind) = drive.file_system.as_deref() else {
        return Finding::unknown("file system", "/proc does not say");
    };
    let has = |option: &str| drive.mount_options.iter().any(|given| given == option);
    let elsewhere = "put the store on ext4 or XFS, on a local drive";
    // Of several that apply, the last and gravest is shown.
    Finding::new("file system", kind)
        .short_if(
            matches!(kind, "btrfs" | "zfs" | "bcachefs") && !has("nodatacow"),
            "copy-on-write turns each overwrite into an allocation, which slows syncs",
            elsewhere,
        )
        .short_if(
            has("ro"),
            "it is mounted read-only, so stores can only be read",
            "remount it read-write",
        )
        .short_if(
            kind.starts_with("nfs") || kind.starts_with("fuse") || kind == "9p",
            "syncs are only as good as the server behind it. The lock keeps out other hosts and \
             mounts only if the server is told of file locks, and both run a release after 0.1.0",
            elsewhere,
        )
        .short_if(
            matches!(kind, "cifs" | "smb3")
                || ["nolock", "local_lock=flock", "local_lock=all"].into_iter().any(has),
            "the lock does not reach the server, so another host can open the store and ruin it",
            elsewhere,
        )
        .short_if(
            has("nobarrier") || has("barrier=0") || has("volatile") || has("fsync=volatile"),
            "a mount option keeps syncs from reaching the drive: power loss can lose writes",
            "mount it without nobarrier, barrier=0 or volatile",
        )
        .short_if(drive.is_memory(), "it is memory: nothing survives a reboot", elsewhere)
}

/// Tries a file that is there, or else one without a name, which leaves no trace.
fn direct_io(directory: &Path, drive: &Drive) -> Finding {
    let lacking = |why| {
        Finding::new("O_DIRECT", why).short_if(
            true,
            "data is held twice, by the engine and by the page cache, and copied between them",
            "put the store on ext4 or XFS",
        )
    };
    // Since Linux 6.6 tmpfs accepts the flag, to no effect.
    if drive.is_memory() {
        return lacking("meaningless in memory");
    }
    let files = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut files = files.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let existing = files
        .next()
        .map(|file| File::options().read(true).custom_flags(libc::O_DIRECT).open(file.path()));
    let opened = existing.unwrap_or_else(|| {
        File::options().write(true).custom_flags(libc::O_DIRECT | libc::O_TMPFILE).open(directory)
    });
    match opened {
        Ok(_) => Finding::new("O_DIRECT", "supported"),
        Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => {
            lacking("refused by the file system")
        }
        Err(cause) => Finding::unknown("O_DIRECT", format!("no file to try it on: {cause}")),
    }
}

fn sectors(drive: &Drive) -> Finding {
    let Some((logical, physical)) = drive.logical_sector_bytes.zip(drive.physical_sector_bytes)
    else {
        return Finding::unknown("sector size", NO_DEVICE);
    };
    Finding::new("sector size", format!("{logical} bytes logical, {physical} physical")).short_if(
        logical.max(physical) > BLOCK_BYTES,
        "the drive has to read and rewrite a whole sector for a write of 4 KiB",
        "use a drive, or an NVMe format, with sectors of at most 4,096 bytes",
    )
}

fn write_cache(drive: &Drive) -> Finding {
    let found = match (drive.write_cache.as_deref(), drive.force_unit_access) {
        (None, _) => return Finding::unknown("write cache", NO_DEVICE),
        (Some("write through"), _) => {
            return Finding::new("write cache", "write-through: a sync needs no flush");
        }
        (_, Some(true)) => "write-back, with FUA, so SyncMethod::Dsync may be faster",
        _ => "write-back, without FUA",
    };
    Finding::new("write cache", found).short_if(
        true,
        "safe, but each sync waits for the drive to empty its cache",
        "share syncs with put_many or more writers, or use a drive with power-loss protection",
    )
}

#[test]
fn a_lock_that_stays_on_this_host_is_pointed_out() {
    let cost = |kind: &str, option: &str| {
        let (file_system, mount_options) = (Some(kind.into()), vec![option.into()]);
        match self::file_system(&Drive { file_system, mount_options, ..Drive::default() }).status {
            super::Status::Shortfall { cost, .. } => cost,
            _ => "",
        }
    };
    for (kind, option) in [("nfs", "nolock"), ("nfs4", "local_lock=flock"), ("cifs", "rw")] {
        assert!(cost(kind, option).contains("does not reach the server"), "{kind} {option}");
    }
    for (kind, option) in [("nfs4", "local_lock=none"), ("fuse.sshfs", "rw")] {
        assert!(cost(kind, option).contains("only if the server is told"), "{kind} {option}");
    }
}
