//! Translates a job's next attempt into submission entries, and their results back into one.

use std::io;
use std::os::fd::AsRawFd;

use io_uring::opcode::{Fallocate, Fsync, Read, ReadFixed, Write, WriteFixed};
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, FsyncFlags};

use crate::SyncMethod;
use crate::os::OsFile;
use crate::resume::Call;

/// The entries of one attempt. They point into the call's buffer.
pub(super) struct Entries {
    pub(super) first: Entry,
    pub(super) linked_sync: Option<Entry>,
    /// The count that `first` returns if it does everything.
    pub(super) bytes: u32,
}

impl Entries {
    pub(super) fn new(
        call: Call<'_>,
        file: &OsFile,
        file_slot: Option<u32>,
        buffer_index: Option<u16>,
    ) -> Self {
        let (file, flags) = match file_slot {
            Some(slot) => (Fd(slot as i32), Flags::FIXED_FILE),
            None => (Fd(file.as_raw_fd()), Flags::empty()),
        };
        let fdatasync = || Fsync::new(file).flags(FsyncFlags::DATASYNC).build().flags(flags);
        let mut linked_sync = None;
        let (first, bytes) = match call {
            Call::Read { offset, into } => {
                let (bytes, start) = (into.len() as u32, into.as_mut_ptr());
                let read = match buffer_index {
                    Some(index) => ReadFixed::new(file, start, bytes, index).offset(offset).build(),
                    None => Read::new(file, start, bytes).offset(offset).build(),
                };
                (read, bytes)
            }
            Call::Write { offset, from, sync } => {
                let (bytes, start) = (from.len() as u32, from.as_ptr());
                let dsync = if sync == Some(SyncMethod::Dsync) { libc::RWF_DSYNC } else { 0 };
                let mut write = match buffer_index {
                    Some(index) => WriteFixed::new(file, start, bytes, index)
                        .offset(offset)
                        .rw_flags(dsync)
                        .build(),
                    None => Write::new(file, start, bytes).offset(offset).rw_flags(dsync).build(),
                };
                if sync == Some(SyncMethod::Fdatasync) {
                    write = write.flags(Flags::IO_LINK);
                    linked_sync = Some(fdatasync());
                }
                (write, bytes)
            }
            Call::Sync => (fdatasync(), 0),
            Call::Allocate { offset, bytes } => {
                (Fallocate::new(file, bytes).offset(offset).build(), 0)
            }
            Call::PunchHole { offset, bytes } => {
                let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
                (Fallocate::new(file, bytes).offset(offset).mode(mode).build(), 0)
            }
        };
        Self { first: first.flags(flags), linked_sync, bytes }
    }
}

/// What the kernel has said of one attempt: counts, or negated error numbers.
#[derive(Clone, Copy, Default)]
pub(super) struct Results {
    pub(super) first: i32,
    /// Zero if there is none.
    pub(super) linked_sync: i32,
    /// The two entries may have reached the kernel in separate calls, which unlinks them.
    pub(super) severed: bool,
}

impl Results {
    /// The result of an attempt at `bytes`. A full count implies that the linked sync followed
    /// the write and succeeded.
    pub(super) fn combine(self, bytes: u32) -> io::Result<usize> {
        let whole = self.first == bytes as i32;
        let result = match -self.linked_sync {
            0 if whole && self.severed => -libc::EAGAIN,
            0 => self.first,
            // A short or failed write cancels its sync. The next attempt brings another.
            libc::ECANCELED if !whole => self.first,
            _ => self.linked_sync,
        };
        usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
    }
}

#[cfg(test)]
mod tests {
    use libc::{EAGAIN, ECANCELED, EIO, ENOSPC};

    use super::*;

    #[test]
    fn a_write_counts_as_whole_only_behind_a_good_sync() {
        for (first, linked_sync, severed, expected) in [
            (8192, 0, false, Ok(8192)),
            (8192, 0, true, Err(EAGAIN)),
            (8192, -EIO, false, Err(EIO)),
            (8192, -ECANCELED, false, Err(ECANCELED)),
            (4096, -ECANCELED, false, Ok(4096)),
            (4096, -EIO, false, Err(EIO)),
            (-ENOSPC, -ECANCELED, false, Err(ENOSPC)),
        ] {
            let result = Results { first, linked_sync, severed }.combine(8192);
            assert_eq!(result.map_err(|error| error.raw_os_error().unwrap()), expected);
        }
    }
}
