//! The drive with no engine in the way: one thread that calls `pwrite` and then `fdatasync`.
//!
//! It gets what a journal gets: sequential, direct writes to blocks that have been written before.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::load::SLOT_BYTES;
use super::results::Sample;
use crate::interrupt;

const BLOCK_BYTES: usize = 4096;
const FILE_BYTES: usize = 8 << 20;

pub struct RawFile {
    file: File,
    /// Random, in case the drive compresses. It has a block to spare for alignment.
    noise: Vec<u8>,
}

/// The least that a drive can be asked to write for `batch` entries.
pub fn write_bytes(batch: usize) -> usize {
    (batch * SLOT_BYTES).next_multiple_of(BLOCK_BYTES)
}

impl RawFile {
    pub fn create(path: &Path, direct: bool) -> io::Result<Self> {
        let flags = if direct { libc::O_DIRECT } else { 0 };
        let file = File::options().write(true).create_new(true).custom_flags(flags).open(path)?;
        let mut raw = Self { file, noise: vec![0; FILE_BYTES + BLOCK_BYTES] };
        fastrand::fill(&mut raw.noise);
        raw.write(0, FILE_BYTES).map(|()| raw)
    }

    fn write(&self, offset: usize, bytes: usize) -> io::Result<()> {
        let aligned = &self.noise[self.noise.as_ptr().align_offset(BLOCK_BYTES)..];
        self.file.write_all_at(&aligned[offset..][..bytes], offset as u64)?;
        self.file.sync_data()
    }

    /// Counts each sync as `batch` writes.
    pub fn measure(&self, batch: usize, time: Duration) -> io::Result<Sample> {
        let (bytes, start, mut sample) = (write_bytes(batch), Instant::now(), Sample::new());
        for offset in (0..=FILE_BYTES - bytes).step_by(bytes).cycle() {
            let called = Instant::now();
            self.write(offset, bytes)?;
            sample.record(batch, called.elapsed());
            sample.syncs += 1;
            sample.elapsed = start.elapsed();
            if sample.elapsed >= time || interrupt::check().is_err() {
                break;
            }
        }
        Ok(sample)
    }
}
