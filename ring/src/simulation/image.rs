//! The bytes of a simulated file at one moment, sparse and with blocks shared between copies.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::BLOCK_BYTES;

pub(super) const SECTOR_BYTES: usize = 512;
const BLOCK: u64 = BLOCK_BYTES as u64;
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// A block that takes space on the disk. `None` is all zeros, and takes no memory.
#[derive(Clone, Default)]
pub(super) struct Block(Option<Arc<[u8]>>);

impl Block {
    /// `contents`, padded with zeros.
    fn new(contents: &[u8]) -> Self {
        let padding = &ZEROS[contents.len()..];
        if *contents == ZEROS[..contents.len()] {
            Self(None)
        } else if padding.is_empty() {
            Self(Some(contents.into()))
        } else {
            Self(Some([contents, padding].concat().into()))
        }
    }

    fn bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or(&ZEROS)
    }
}

/// One step in a file's history. A crash keeps or drops it whole, except that writes tear.
#[derive(Clone)]
pub(super) enum Change {
    /// Replaces the sectors of one block whose bits are set.
    Write {
        index: u64,
        block: Block,
        sectors: u8,
    },
    Reserve(Range<u64>),
    Punch(Range<u64>),
    Grow {
        bytes: u64,
    },
    Truncate {
        bytes: u64,
    },
}

impl Change {
    /// The writes that put `contents` at the block boundary `offset`.
    pub(super) fn writes(offset: u64, contents: &[u8]) -> impl Iterator<Item = Self> {
        contents.chunks(BLOCK_BYTES).zip(offset / BLOCK..).map(|(chunk, index)| {
            let sectors = u8::MAX >> (8 - chunk.len().div_ceil(SECTOR_BYTES));
            Self::Write { index, block: Block::new(chunk), sectors }
        })
    }
}

/// The indices of the blocks that a range of bytes touches.
pub(super) fn blocks_of(offset: u64, bytes: u64) -> Range<u64> {
    offset / BLOCK..(offset + bytes).div_ceil(BLOCK)
}

#[derive(Clone, Default)]
pub(super) struct Image {
    pub(super) bytes: u64,
    blocks: BTreeMap<u64, Block>,
}

impl Image {
    pub(super) fn apply(&mut self, change: &Change) {
        match *change {
            Change::Write { sectors: 0, .. } => {}
            Change::Write { index, ref block, sectors: u8::MAX } => {
                self.blocks.insert(index, block.clone());
            }
            Change::Write { index, ref block, sectors } => {
                let old = self.blocks.entry(index).or_default();
                let mut torn = ZEROS;
                for (sector, into) in torn.chunks_mut(SECTOR_BYTES).enumerate() {
                    let source = if sectors >> sector & 1 == 1 { block } else { &*old };
                    into.copy_from_slice(&source.bytes()[sector * SECTOR_BYTES..][..SECTOR_BYTES]);
                }
                *old = Block::new(&torn);
            }
            Change::Reserve(ref indices) => {
                for index in indices.clone() {
                    self.blocks.entry(index).or_default();
                }
            }
            Change::Punch(ref indices) => self.blocks.retain(|index, _| !indices.contains(index)),
            Change::Grow { bytes } => self.bytes = self.bytes.max(bytes),
            Change::Truncate { bytes } => {
                self.bytes = bytes;
                self.blocks.split_off(&bytes.div_ceil(BLOCK));
                if let Some(last) = self.blocks.get_mut(&(bytes / BLOCK)) {
                    *last = Block::new(&last.bytes()[..(bytes % BLOCK) as usize]);
                }
            }
        }
    }

    /// Reads from the block boundary `offset` up to the end of the file, and returns the count.
    pub(super) fn read(&self, offset: u64, into: &mut [u8]) -> usize {
        let count = self.bytes.saturating_sub(offset).min(into.len() as u64) as usize;
        for (chunk, index) in into[..count].chunks_mut(BLOCK_BYTES).zip(offset / BLOCK..) {
            let block = self.blocks.get(&index).map_or(&ZEROS[..], Block::bytes);
            chunk.copy_from_slice(&block[..chunk.len()]);
        }
        count
    }

    /// Whether a range can be written without new blocks.
    pub(super) fn has_space_for(&self, offset: u64, bytes: u64) -> bool {
        blocks_of(offset, bytes).all(|index| self.blocks.contains_key(&index))
    }

    pub(super) fn allocated_bytes(&self) -> u64 {
        self.blocks.len() as u64 * BLOCK
    }
}
