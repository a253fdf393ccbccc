//! One collection on one shard, as far as it has been published.
//!
//! `occupied` is the only authority on which slots hold keys; what a free slot contains is never
//! trusted. A page that is not in memory is current on disk, and matches its digest.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::allocator::Allocator;
use super::blobs::Blobs;
use super::group::{Change, Effect};
use super::hooks::Hooks;
use super::io::{Attached, Io};
use crate::format::checkpoint::TableImage;
use crate::format::geometry::{Pages, Span};
use crate::format::manifest::Schema;
use crate::format::slot::{CrcSeed, Record, Shape, Stored};
use crate::ids::{CollectionId, KeyHash, ShardId, SlotId, StoreId};
use crate::link::request::{Attachment, Fetched};
use crate::memory::account::Account;
use crate::memory::arena::Frames;
use crate::memory::bitmap::Bitmap;
use crate::memory::index::{IndexWriter, Tag};
use crate::memory::ordered::Tree;
use crate::memory::pages::CachedSlot;
use crate::memory::root::RootWriter;
use crate::memory::shared_table::SharedTable;

pub type Tables = BTreeMap<CollectionId, Box<Table>>;

pub struct Table {
    pub id: CollectionId,
    pub schema: Arc<Schema>,
    pub shape: Shape,
    pub crc_seed: CrcSeed,
    pub shared: Arc<SharedTable>,
    pub index: IndexWriter,
    pub tree: Option<Tree>,
    root: RootWriter,
    pub occupied: Bitmap,
    pub allocator: Allocator,
    /// One for each page in use. Pages beyond them are taken to be zero.
    pub digests: Vec<u32>,
    /// Pages that are newer in memory than on disk.
    pub dirty: Bitmap,
    /// The dirty pages that the checkpoint under way is waiting for.
    pub due: Bitmap,
    pub slots: Attached,
    /// How much of the slot file is known to have space behind it.
    pub allocated_bytes: u64,
    /// The pages that have been written since the last sync of the slot file began.
    pub unsynced: Bitmap,
    pub blobs: Option<Blobs>,
    pub hooks: Hooks,
}

impl Table {
    /// An empty table.
    pub fn new(
        store: StoreId,
        shard: ShardId,
        attachment: Attachment,
        io: &mut Io,
        account: &Arc<Account>,
    ) -> Self {
        let Attachment { id, schema, shared, files } = attachment;
        Self {
            id,
            shape: schema.shape,
            crc_seed: CrcSeed::new(store, shard, id),
            shared,
            index: IndexWriter::new(account),
            tree: schema.ordered.then(|| Tree::new(account)),
            root: RootWriter::default(),
            occupied: Bitmap::default(),
            allocator: Allocator::new(schema.shape, Bitmap::default(), &[]),
            digests: Vec::new(),
            dirty: Bitmap::default(),
            due: Bitmap::default(),
            slots: io.attach(files.slots),
            allocated_bytes: 0,
            unsynced: Bitmap::default(),
            blobs: files.blobs.map(|file| Blobs::new(io.attach(file))),
            hooks: Hooks::default(),
            schema,
        }
    }

    #[inline]
    pub fn span(&self, slot: SlotId) -> Span {
        self.shared.span(self.shape, slot)
    }

    /// How many pages are in use.
    pub fn extent(&self) -> u32 {
        self.digests.len() as u32
    }

    /// The occupied slots that overlap `pages`.
    pub fn occupied_in(&self, pages: Pages) -> impl Iterator<Item = SlotId> {
        self.occupied.within(self.slots_in(pages)).map(|slot| SlotId(slot as u32))
    }

    pub fn slots_in(&self, pages: Pages) -> Range<usize> {
        self.shape.slots_in(pages, |slab| self.shared.slab_words(self.shape, slab))
    }

    /// Where the slot is in memory; or else its span, which has to be loaded.
    #[inline(always)]
    pub fn cached(&self, slot: SlotId) -> Result<CachedSlot, Span> {
        let span = self.span(slot);
        self.shared.pages.cached(span).ok_or(span)
    }

    /// The key's slot, which is then in memory; or a span that has to be loaded first.
    #[inline(always)]
    pub fn find(
        &self,
        key: &[u8],
        hash: KeyHash,
        scratch: &mut [u64],
    ) -> Result<Option<(SlotId, CachedSlot)>, Span> {
        for slot in self.shared.index.candidates(&self.shared.pages.arena, Tag::of(hash)) {
            let cached = self.cached(slot)?;
            let start = &mut scratch[..self.shape.key_words(key.len()).min(cached.span.words)];
            self.shared.pages.read_cached(cached, start);
            if self.shape.has_key(start, key) {
                return Ok(Some((slot, cached)));
            }
        }
        Ok(None)
    }

    /// The contents of an occupied slot that is in memory.
    pub fn read<'a>(&self, slot: SlotId, scratch: &'a mut [u64]) -> Record<'a> {
        let cached = self.cached(slot).expect("the slot is in memory");
        let image = &mut scratch[..cached.span.words];
        self.shared.pages.read_cached(cached, image);
        self.shape.decode(image).expect("the slot was checked when it was loaded")
    }

    /// A value that can leave the shard.
    pub fn fetch(&mut self, value: Stored<'_>) -> Fetched {
        match value {
            Stored::Inline(bytes) => Fetched::Inline(SmallVec::from_slice(bytes)),
            Stored::Blob(blob) => Fetched::Blob(self.blobs_mut().lease(blob)),
        }
    }

    pub fn blobs_mut(&mut self) -> &mut Blobs {
        self.blobs.as_mut().expect("only variable collections have blobs")
    }

    /// Makes a change visible to readers.
    #[inline(always)]
    pub fn apply(&mut self, change: &Change, image: &[u64], frames: &mut Frames) {
        let (slot, tag) = (change.slot, || Tag::of(change.hash));
        let (pages, arena) = (&self.shared.pages, &*self.shared.pages.arena);
        // An entry is added or repointed while the slot is locked. Earlier, a reader could find
        // whatever the free slot held; later, one could see the value and then miss the key.
        pages.write(change.cached, image, || match change.effect {
            Effect::Insert => self.index.insert(&self.shared.index, frames, tag(), slot),
            Effect::Move { from } | Effect::Relocate { from } => {
                self.index.repoint(arena, tag(), from, slot);
                arena.recycler.recycle();
            }
            Effect::Remove => self.index.remove(&self.shared.index, frames, tag(), slot),
            Effect::Update | Effect::Vacate | Effect::Marker => {}
        });
        self.note_write(Span { words: image.len(), ..change.cached.span }, change.digest_delta);
        if change.effect != Effect::Update {
            self.note_occupancy(change, image);
        }
    }

    #[inline(always)]
    fn note_write(&mut self, written: Span, digest_delta: u32) {
        self.dirty.insert(written.first_page().index());
        if written.straddles() {
            written.pages().iter().for_each(|page| self.dirty.insert(page.index()));
        }
        let digest = &mut self.digests[written.first_page().index()];
        *digest = digest.wrapping_add(digest_delta);
    }

    fn note_occupancy(&mut self, change: &Change, image: &[u64]) {
        if matches!(change.effect, Effect::Remove | Effect::Vacate) {
            self.occupied.remove(change.slot.index());
            self.allocator.release(change.slot);
        } else {
            self.occupied.insert(change.slot.index());
        }
        if self.tree.is_none() {
            return;
        }
        let key = self.shape.decode(image).expect("the shard encoded it").key;
        match change.effect {
            Effect::Insert => self.add_to_tree(key, change.slot),
            Effect::Remove => self.tree_mut().remove(key),
            // Scans go straight to a fixed slot, and look a variable one up by its hash.
            Effect::Relocate { .. } if self.shape != Shape::Variable => {
                self.tree_mut().insert(key, change.slot)
            }
            _ => {}
        }
    }

    pub fn add_to_tree(&mut self, key: &[u8], slot: SlotId) {
        self.tree_mut().insert(key, slot);
    }

    fn tree_mut(&mut self) -> &mut Tree {
        self.root.prepare(&self.shared.root);
        self.tree.as_mut().expect("only trees have their keys in order")
    }

    /// Shows callers the length and the order of keys as they now are.
    pub fn publish_summary(&mut self) {
        let len = self.occupied.count() as u64;
        if self.shared.len.load(Ordering::Relaxed) != len {
            self.shared.len.store(len, Ordering::Release);
        }
        if let Some(tree) = &self.tree {
            self.root.publish(&self.shared.root, tree.root());
        }
    }

    /// Two bitmaps, and for each page its digest, its frame, and the copies of both.
    pub fn bookkeeping_bytes(&self) -> usize {
        2 * size_of_val(self.occupied.words()) + 6 * size_of_val(&self.digests[..])
    }

    pub fn image(&self) -> TableImage {
        let slab_words = self.allocator.slab_words();
        let occupied = TableImage::pack(self.shape, &slab_words, self.occupied.words());
        TableImage { collection: self.id, slab_words, occupied, digests: self.digests.clone() }
    }
}
