//! A regular file of the real file system, direct where that works and buffered elsewhere.

use std::fs;
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{
    AtFlags, FallocateFlags, Mode, OFlags, StatxFlags, fallocate, fcntl_setfl, fstatfs, openat,
    statx,
};
use rustix::io::{Errno, ReadWriteFlags, pwritev2, retry_on_intr};

use super::overwrite::CopyOnWrite;
use crate::resume::{Call, Device, check_range};
use crate::{Access, BLOCK_BYTES, Buffer, File, SyncMethod};

pub(crate) struct OsFile {
    file: fs::File,
    opened_direct: bool,
    stepped_down: AtomicBool,
    copy_on_write: CopyOnWrite,
}

impl OsFile {
    pub(super) fn open(
        directory: impl AsFd,
        name: &str,
        access: Access,
        direct: bool,
    ) -> io::Result<Self> {
        let access = match access {
            Access::Read => OFlags::RDONLY,
            Access::Write => OFlags::RDWR,
            Access::Create => OFlags::RDWR | OFlags::CREATE,
        };
        // Without NONBLOCK, opening a FIFO waits for its other end.
        let flags = access | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(0o666);
        let file = fs::File::from(retry_on_intr(|| openat(&directory, name, flags, mode))?);
        if !file.metadata()?.is_file() {
            let message = format!("{name} is not a regular file");
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        // Either call also clears NONBLOCK, which would make io_uring fail rather than wait.
        let direct = direct && suits_direct(&file) && fcntl_setfl(&file, OFlags::DIRECT).is_ok();
        if !direct {
            fcntl_setfl(&file, OFlags::empty())?;
        }
        Ok(Self::new(file, direct))
    }

    pub(super) fn new(file: fs::File, opened_direct: bool) -> Self {
        let copy_on_write = CopyOnWrite::of(&file);
        Self { file, opened_direct, stepped_down: AtomicBool::new(false), copy_on_write }
    }

    fn write_once(&self, from: &[u8], offset: u64, sync: Option<SyncMethod>) -> io::Result<usize> {
        if sync == Some(SyncMethod::Dsync) {
            match pwritev2(&self.file, &[IoSlice::new(from)], offset, ReadWriteFlags::DSYNC) {
                // Sandboxes that deny io_uring often lack this call too.
                Err(Errno::NOSYS | Errno::OPNOTSUPP | Errno::PERM) => {}
                result => return Ok(result?),
            }
        }
        let count = self.file.write_at(from, offset)?;
        if sync.is_some() {
            self.file.sync_data()?;
        }
        Ok(count)
    }
}

/// tmpfs accepts `O_DIRECT` and ignores it; other file systems accept it at alignments above ours.
fn suits_direct(file: &fs::File) -> bool {
    if fstatfs(file).is_ok_and(|system| system.f_type as u64 == libc::TMPFS_MAGIC as u64) {
        return false;
    }
    match statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(status) if status.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            [status.stx_dio_mem_align, status.stx_dio_offset_align]
                .iter()
                .all(|&alignment| (1..=BLOCK_BYTES).contains(&(alignment as usize)))
        }
        // Where the kernel does not say, the first refused transfer steps down.
        _ => true,
    }
}

impl AsRawFd for OsFile {
    fn as_raw_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}

impl Device for OsFile {
    fn attempt(&self, call: Call<'_>) -> io::Result<usize> {
        match call {
            Call::Read { offset, into } => self.file.read_at(into, offset),
            Call::Write { offset, from, sync } => self.write_once(from, offset, sync),
            Call::Sync => self.file.sync_data().map(|()| 0),
            Call::Allocate { offset, bytes } => {
                Ok(fallocate(&self.file, FallocateFlags::empty(), offset, bytes).map(|()| 0)?)
            }
            Call::PunchHole { offset, bytes } => self.punch_hole(offset, bytes).map(|()| 0),
        }
    }

    fn end(&self) -> io::Result<u64> {
        self.size()
    }

    fn step_down(&self) -> bool {
        // The flag lives in the open file description, so rings that registered it follow.
        let stepped_down = self.opened_direct && fcntl_setfl(&self.file, OFlags::empty()).is_ok();
        self.stepped_down.fetch_or(stepped_down, Relaxed);
        stepped_down
    }
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)
    }

    fn read_at(&self, buffer: &mut Buffer, offset: u64) -> io::Result<usize> {
        self.run(Call::Read { offset, into: buffer })
    }

    fn write_at(&self, buffer: &Buffer, offset: u64) -> io::Result<()> {
        self.run(Call::Write { offset, from: buffer, sync: None }).map(drop)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn punch_hole(&self, offset: u64, bytes: u64) -> io::Result<()> {
        check_range(offset, bytes)?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match retry_on_intr(|| fallocate(&self.file, flags, offset, bytes)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
            Err(Errno::INVAL) if bytes == 0 => Ok(()),
            result => Ok(result?),
        }
    }

    fn is_direct(&self) -> bool {
        self.opened_direct && !self.stepped_down.load(Relaxed)
    }

    fn has_room_to_overwrite(&self, bytes: u64) -> bool {
        self.copy_on_write.has_room(&self.file, bytes)
    }
}
