//! The free space of a blob file: holes, merged with their neighbours and handed out by best fit.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::PAGE_BYTES;

pub struct Extents {
    by_offset: BTreeMap<u64, u64>,
    by_size: BTreeSet<(u64, u64)>,
    /// All space from here on is free. No hole touches it.
    end: u64,
    hole_bytes: u64,
}

impl Extents {
    /// Those of a file that holds only its header.
    pub fn new() -> Self {
        let (by_offset, by_size, hole_bytes) = Default::default();
        Self { by_offset, by_size, end: PAGE_BYTES as u64, hole_bytes }
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// The header counts as taken.
    pub fn taken_bytes(&self) -> u64 {
        self.end - self.hole_bytes
    }

    pub fn hole_count(&self) -> usize {
        self.by_offset.len()
    }

    pub fn take(&mut self, bytes: u64) -> u64 {
        let Some(&(size, offset)) = self.by_size.range((bytes, 0)..).next() else {
            self.end += bytes;
            return self.end - bytes;
        };
        self.remove_hole(offset);
        self.add_hole(offset + bytes, size - bytes);
        offset
    }

    /// Takes given space, which has to lie above all that is taken.
    pub fn take_above(&mut self, offset: u64, bytes: u64) -> bool {
        let Some(gap) = offset.checked_sub(self.end) else { return false };
        self.add_hole(self.end, gap);
        self.end = offset + bytes;
        true
    }

    /// Takes every hole, in pieces of at most `bytes_max`.
    pub fn take_holes(&mut self, bytes_max: u64) -> Vec<(u64, u64)> {
        self.by_size.clear();
        self.hole_bytes = 0;
        let pieces = |(offset, size): (u64, u64)| {
            let starts = (0..size).step_by(bytes_max as usize);
            starts.map(move |start| (offset + start, (size - start).min(bytes_max)))
        };
        std::mem::take(&mut self.by_offset).into_iter().flat_map(pieces).collect()
    }

    pub fn release(&mut self, mut offset: u64, mut bytes: u64) {
        bytes += self.remove_hole(offset + bytes);
        if let Some((&before, &size)) = self.by_offset.range(..offset).next_back()
            && before + size == offset
        {
            bytes += self.remove_hole(before);
            offset = before;
        }
        if offset + bytes == self.end {
            self.end = offset;
        } else {
            self.add_hole(offset, bytes);
        }
    }

    fn add_hole(&mut self, offset: u64, bytes: u64) {
        if bytes > 0 {
            self.by_offset.insert(offset, bytes);
            self.by_size.insert((bytes, offset));
            self.hole_bytes += bytes;
        }
    }

    /// Returns the size of the hole at `offset`, or zero if there is none.
    fn remove_hole(&mut self, offset: u64) -> u64 {
        let bytes = self.by_offset.remove(&offset).unwrap_or(0);
        self.by_size.remove(&(bytes, offset));
        self.hole_bytes -= bytes;
        bytes
    }
}
