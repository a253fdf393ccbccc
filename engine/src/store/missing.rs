//! Stands in for a file that is gone, so that a salvage can read on.

use std::io;

use pinslot_ring::{Buffer, File};

pub struct Missing;

impl File for Missing {
    fn size(&self) -> io::Result<u64> {
        Ok(0)
    }

    fn read_at(&self, _: &mut Buffer, _: u64) -> io::Result<usize> {
        Ok(0)
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn write_at(&self, _: &Buffer, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn punch_hole(&self, _: u64, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn is_direct(&self) -> bool {
        false
    }
}
