//! A handle on a simulated file. Each of its calls takes effect at once.

use std::io;
use std::sync::MutexGuard;

use super::image::{Change, blocks_of};
use super::inode::{Coverage, OperationId};
use super::state::{InodeId, Life, State, check_size, failure};
use super::{Overwrites, SimDisk};
use crate::resume::{Call, Device, check_range};
use crate::{Buffer, File};

pub(super) struct SimFile {
    pub(super) disk: SimDisk,
    pub(super) life: Life,
    pub(super) inode: InodeId,
    pub(super) writable: bool,
}

impl SimFile {
    fn admit(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.disk.state();
        state.admit(self.life)?;
        Ok(state)
    }

    fn admit_change(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.admit()?;
        if self.writable { Ok(state) } else { failure(libc::EBADF) }
    }

    /// One attempt on behalf of `author`. A write's sync is a step of its own, left to the ring.
    pub(super) fn attempt_as(&self, author: OperationId, call: Call<'_>) -> io::Result<usize> {
        match call {
            Call::Read { offset, into } => self.admit()?.read(self.inode, offset, into),
            Call::Write { offset, from, .. } => {
                self.admit_change()?.write(self.inode, author, offset, from)
            }
            Call::Sync => self.sync().map(|()| 0),
            Call::Allocate { offset, bytes } => {
                self.admit_change()?.allocate(self.inode, author, offset, bytes).map(|()| 0)
            }
            Call::PunchHole { offset, bytes } => {
                let punch = Change::Punch(blocks_of(offset, bytes));
                self.admit_change()?.inode(self.inode).change(author, punch);
                Ok(0)
            }
        }
    }

    pub(super) fn sync_covering(&self, coverage: &Coverage) -> io::Result<()> {
        self.admit()?.sync(self.inode, coverage)
    }
}

impl Device for SimFile {
    fn attempt(&self, call: Call<'_>) -> io::Result<usize> {
        let author = self.disk.state().next_operation();
        self.attempt_as(author, call)
    }

    fn end(&self) -> io::Result<u64> {
        let mut state = self.disk.state();
        if state.life != self.life {
            return failure(libc::EIO);
        }
        Ok(state.inode(self.inode).visible.bytes)
    }
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.admit()?.inode(self.inode).visible.bytes)
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        let mut state = self.admit_change()?;
        check_size(bytes)?;
        let author = state.next_operation();
        let inode = state.inode(self.inode);
        if bytes < inode.visible.bytes {
            inode.change(author, Change::Truncate { bytes });
        }
        inode.grow_to(author, bytes);
        Ok(())
    }

    fn read_at(&self, into: &mut Buffer, offset: u64) -> io::Result<usize> {
        self.run(Call::Read { offset, into })
    }

    fn write_at(&self, from: &Buffer, offset: u64) -> io::Result<()> {
        self.run(Call::Write { offset, from, sync: None }).map(drop)
    }

    fn sync(&self) -> io::Result<()> {
        let coverage = self.disk.state().completed_so_far();
        self.sync_covering(&coverage)
    }

    fn punch_hole(&self, offset: u64, bytes: u64) -> io::Result<()> {
        check_range(offset, bytes)?;
        let mut state = self.admit_change()?;
        let author = state.next_operation();
        state.inode(self.inode).change(author, Change::Punch(blocks_of(offset, bytes)));
        Ok(())
    }

    fn is_direct(&self) -> bool {
        true
    }

    fn has_room_to_overwrite(&self, _: u64) -> bool {
        let state = self.disk.state();
        !state.full || state.overwrites == Overwrites::InPlace
    }
}
