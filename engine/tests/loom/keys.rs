//! One collection's memory, with a shard's side and a reader's.
//!
//! A key is one byte. A value is one byte repeated over two words, so a torn read shows. `Writer`
//! takes the steps of `Table::apply` and of the cache, which are too entangled with I/O to include.

use std::sync::Arc;

use crate::format::PAGE_WORDS;
use crate::format::slot::{CrcSeed, Record, Shape, Status, Stored};
use crate::ids::{CollectionId, FrameId, KeyHash, PageNo, ShardId, SlotId, StoreId};
use crate::memory::arena::{Arena, Frames};
use crate::memory::index::{IndexWriter, Tag};
use crate::memory::pages::Touch;
use crate::memory::shared_table::{Peek, SharedTable};

const VALUE_BYTES: usize = 11;
/// Three words, so slot 2 straddles the first two pages.
pub const FIXED: Shape = Shape::Fixed { key_bytes: 1, value_bytes: VALUE_BYTES as u16 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seen {
    Value(u8),
    Torn,
    Absent,
    /// The reader would ask the shard.
    Unknown,
}

pub fn hash(key: u8) -> KeyHash {
    KeyHash((u64::from(key) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[derive(Clone)]
pub struct Reader {
    shape: Shape,
    pub shared: Arc<SharedTable>,
}

impl Reader {
    pub fn get(&self, key: u8) -> Seen {
        match self.shared.peek(self.shape, &[key], hash(key), Touch::Pass, judge) {
            Peek::Found(seen) => seen,
            Peek::Absent => Seen::Absent,
            Peek::Unknown => Seen::Unknown,
        }
    }

    /// Reads by the short path alone.
    pub fn glance(&self, key: u8) -> Seen {
        let judge = |bytes: &[u8]| judge(Stored::Inline(bytes));
        self.shared.glance(self.shape, &[key], hash(key), judge).unwrap_or(Seen::Unknown)
    }

    /// Reads as a scan does, without the index.
    pub fn get_at(&self, slot: u32, key: u8) -> Seen {
        let judge = |bytes: &[u8]| judge(Stored::Inline(bytes));
        self.shared.glance_at(self.shape, SlotId(slot), &[key], judge).unwrap_or(Seen::Unknown)
    }
}

fn judge(value: Stored<'_>) -> Option<Seen> {
    let bytes = value.inline()?;
    Some(if bytes == [bytes[0]; VALUE_BYTES] { Seen::Value(bytes[0]) } else { Seen::Torn })
}

pub struct Writer {
    shared: Reader,
    index: IndexWriter,
    frames: Frames,
}

/// A collection with `pages` in memory, in which key `n` is in slot `n` with the value 1.
pub fn collection(shape: Shape, pages: u32, keys: u8) -> (Writer, Reader) {
    let arena = Arc::new(Arena::reserve(pages as usize + 4).unwrap());
    let shared = Reader { shape, shared: Arc::new(SharedTable::new(Arc::clone(&arena))) };
    if shape == Shape::Variable {
        shared.shared.set_slab_words(0, 4);
    }
    let (index, frames) = (IndexWriter::new(&Arc::default()), Frames::new(arena));
    let mut writer = Writer { shared: shared.clone(), index, frames };
    (0..pages).for_each(|page| writer.load(page, [0; PAGE_WORDS]));
    (0..keys).for_each(|key| writer.insert(key.into(), key, 1));
    (writer, shared)
}

impl Writer {
    pub fn segments(&self) -> usize {
        self.index.frames().len()
    }

    pub fn insert(&mut self, slot: u32, key: u8, value: u8) {
        self.write(slot, key, Status::Occupied, value, |writer, tag| {
            let index = &writer.shared.shared.index;
            writer.index.insert(index, &mut writer.frames, tag, SlotId(slot));
        });
    }

    /// Also leaves an image that looks live in a free slot, whose contents are never trusted.
    pub fn update(&mut self, slot: u32, key: u8, value: u8) {
        self.write(slot, key, Status::Occupied, value, |_, _| {});
    }

    pub fn remove(&mut self, slot: u32, key: u8) {
        self.write(slot, key, Status::Deleted, 0, |writer, tag| {
            let index = &writer.shared.shared.index;
            writer.index.remove(index, &mut writer.frames, tag, SlotId(slot));
        });
    }

    pub fn relocate(&mut self, from: u32, to: u32, key: u8, value: u8) {
        self.write(to, key, Status::Occupied, value, |writer, tag| {
            writer.index.repoint(&writer.frames.arena, tag, SlotId(from), SlotId(to));
            writer.frames.arena.recycler.recycle();
        });
        self.write(from, key, Status::Free, 0, |_, _| {});
    }

    pub fn load(&mut self, page: u32, contents: [u64; PAGE_WORDS]) {
        self.shared.shared.pages.map(PageNo(page), self.frames.allocate(Some(&contents)));
    }

    /// Moves a page to the lowest free frame.
    pub fn lower_page(&mut self, page: u32) {
        let pages = &self.shared.shared.pages;
        let old = pages.frame_of(PageNo(page), Touch::Pass).unwrap();
        assert!(self.frames.relocate(old, |new| pages.map(PageNo(page), new)) < old);
    }

    /// Moves the only segment to the lowest free frame, and gives the free frames back.
    pub fn compact_index(&mut self) {
        let index = &self.shared.shared.index;
        assert_eq!(self.index.lower_frames(index, &mut self.frames, FrameId(0), 1), 1);
        self.frames.trim();
        assert_eq!(self.frames.idle_bytes(), 0);
    }

    pub fn evict(&mut self, page: u32) -> [u64; PAGE_WORDS] {
        let (pages, mut contents) = (&self.shared.shared.pages, [0; PAGE_WORDS]);
        let frame = pages.frame_of(PageNo(page), Touch::Pass).unwrap();
        self.frames.arena.copy_out(frame, &mut contents);
        pages.unmap(PageNo(page));
        self.frames.release(frame);
        contents
    }

    fn write(
        &mut self,
        slot: u32,
        key: u8,
        status: Status,
        value: u8,
        while_locked: impl FnOnce(&mut Self, Tag),
    ) {
        let (Reader { shape, shared }, slot) = (self.shared.clone(), SlotId(slot));
        let (span, mut image) = (shared.span(shape, slot), [0; 3]);
        let record = Record { key: &[key], value: Stored::Inline(&[value; VALUE_BYTES]) };
        shape.encode(record, &mut image);
        let crc_seed = CrcSeed::new(StoreId(0), ShardId(0), CollectionId(1));
        let cached = shared.pages.cached(span).unwrap();
        crc_seed.close(slot, shared.pages.head(cached), status, &mut image);
        shared.pages.write(cached, &image, || while_locked(self, Tag::of(hash(key))));
    }
}
