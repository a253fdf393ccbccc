//! Tells whether overwriting a file is likely to find the disk full.
//!
//! The answer is a forecast: others can take the space, or share the file's blocks, at any time.
//! A file system that is not known here, or that will not say, is taken to overwrite in place.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

use rustix::fs::{StatFs, fstatfs};

const BCACHEFS_MAGIC: u32 = 0xca45_1a4e;
const BTRFS_MAGIC: u32 = 0x9123_683e;
const XFS_MAGIC: u32 = 0x5846_5342;
const ZFS_MAGIC: u32 = 0x2fc1_2fc1;

/// When a file system puts an overwrite in new blocks.
#[derive(Clone, Copy)]
pub(super) enum CopyOnWrite {
    Never,
    /// Only where a reflink shares the old blocks with another file.
    WhereShared,
    Always,
}

impl CopyOnWrite {
    pub(super) fn of(file: &File) -> Self {
        match fstatfs(file).map(|system| system.f_type as u32) {
            Ok(BCACHEFS_MAGIC | BTRFS_MAGIC | ZFS_MAGIC) => Self::Always,
            Ok(XFS_MAGIC) => Self::WhereShared,
            _ => Self::Never,
        }
    }

    pub(super) fn has_room(self, file: &File, bytes: u64) -> bool {
        let free_bytes = |system: StatFs| system.f_bavail.saturating_mul(system.f_bsize as u64);
        let is_short = || fstatfs(file).is_ok_and(|system| free_bytes(system) < bytes);
        match self {
            Self::Never => true,
            Self::WhereShared => !(is_short() && shares_blocks(file)),
            Self::Always => !is_short(),
        }
    }
}

const FS_IOC_FIEMAP: u32 = 0xc020_660b;
const FIEMAP_EXTENT_SHARED: u32 = 0x2000;
const EXTENTS_PER_CALL: usize = 32;

/// The kernel's `struct fiemap`, with room for its answer.
#[derive(Default)]
#[repr(C)]
struct ExtentMap {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
    extents: [Extent; EXTENTS_PER_CALL],
}

/// The kernel's `struct fiemap_extent`.
#[derive(Default)]
#[repr(C)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved_wide: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

fn shares_blocks(file: &File) -> bool {
    let mut start = 0;
    loop {
        let extent_count = EXTENTS_PER_CALL as u32;
        let mut map = ExtentMap { start, length: u64::MAX, extent_count, ..ExtentMap::default() };
        // SAFETY: `map` has the layout that the call expects, and room for `extent_count` extents.
        if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut map) } != 0 {
            return false;
        }
        let extents = &map.extents[..map.mapped_extents as usize];
        if extents.iter().any(|extent| extent.flags & FIEMAP_EXTENT_SHARED != 0) {
            return true;
        }
        let Some(last) = extents.get(EXTENTS_PER_CALL - 1) else { return false };
        start = last.logical + last.length;
    }
}
