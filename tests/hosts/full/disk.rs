//! Fills a small file system with a file of ballast.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, fallocate, ioctl_ficlone};

const BLOCK_BYTES: u64 = 4096;

pub struct Disk {
    root: PathBuf,
    ballast: fs::File,
    makes_reflinks: bool,
}

impl Disk {
    pub fn new(root: PathBuf) -> Self {
        Self {
            ballast: fs::File::create(root.join("ballast")).unwrap(),
            root,
            makes_reflinks: false,
        }
    }

    /// Has each `fill` begin as `cp -r` would, with a copy that shares the store's blocks.
    pub fn with_reflinks(self) -> Self {
        Self { makes_reflinks: true, ..self }
    }

    fn reflink_store(&self) {
        let copy = self.root.join("copy");
        fs::create_dir_all(&copy).unwrap();
        for entry in fs::read_dir(self.store()).unwrap().map(Result::unwrap) {
            let to = fs::File::create(copy.join(entry.file_name())).unwrap();
            ioctl_ficlone(to, fs::File::open(entry.path()).unwrap()).unwrap();
        }
    }

    pub fn store(&self) -> PathBuf {
        self.root.join("store")
    }

    pub fn fill(&self, free_blocks: u64) {
        if self.makes_reflinks {
            self.reflink_store();
        }
        let end = || self.ballast.metadata().unwrap().len();
        let space = rustix::fs::fstatvfs(&self.ballast).unwrap();
        let most = (space.f_bavail * space.f_frsize).saturating_sub(16 * BLOCK_BYTES);
        // This is only a short cut, so it may fail. The writes take what is left.
        let _ = fallocate(&self.ballast, FallocateFlags::empty(), end(), most);
        // A sync can free blocks: those of deleted files, and those held for delayed allocation.
        let append = || self.ballast.write_all_at(&[1; BLOCK_BYTES as usize], end()).is_ok();
        loop {
            while append() {}
            rustix::fs::syncfs(&self.ballast).unwrap();
            if !append() {
                break;
            }
        }
        self.resize(end() - free_blocks * BLOCK_BYTES);
    }

    pub fn free(&self) {
        self.resize(0);
    }

    fn resize(&self, bytes: u64) {
        self.ballast.set_len(bytes).unwrap();
        // ext4 reuses blocks only when their release is durable, and btrfs after a whole commit.
        self.ballast.sync_all().unwrap();
        rustix::fs::syncfs(&self.ballast).unwrap();
    }
}
