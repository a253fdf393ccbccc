//! One collection on one shard: what it consists of, and what can be asked of it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::allocator::Allocator;
use super::blobs::Blobs;
use super::deadlines::Deadlines;
use super::hooks::Hooks;
use super::retired::Retired;
use super::slot_file::SlotFile;
use crate::format::checkpoint::TableImage;
use crate::format::geometry::{Pages, Span};
use crate::format::manifest::Schema;
use crate::format::slot::{CrcSeed, Head, Record, Shape};
use crate::ids::{CollectionId, KeyHash, PageNo, SlotId, Time};
use crate::link::request::Attachment;
use crate::memory::account::Account;
use crate::memory::bitmap::Bitmap;
use crate::memory::index::{Index, IndexWriter, Tag};
use crate::memory::ordered::{self, Node, Tree};
use crate::memory::pages::CachedSlot;
use crate::memory::root::RootWriter;
use crate::memory::shared_table::SharedTable;
use crate::shard::io::Io;

/// What a key takes of a hash index in the long run, at most, and at the very least.
const HASH_BYTES_PER_KEY_MAX: usize = 16;
const HASH_BYTES_PER_KEY_MIN: usize = 9;

#[derive(Clone, Copy, Default)]
pub struct IndexBytes {
    pub hash: usize,
    pub tree: usize,
}

pub struct Table {
    pub(super) id: CollectionId,
    pub(super) schema: Arc<Schema>,
    pub(super) shape: Shape,
    pub(super) crc_seed: CrcSeed,
    /// The part that callers read without asking the shard.
    pub(super) shared: Arc<SharedTable>,
    pub(super) index: IndexWriter,
    pub(super) tree: Option<Tree>,
    /// What its keys would take in a tree with nothing to spare.
    pub(super) tree_bytes_min: usize,
    pub(super) root: RootWriter,
    /// Only if the collection is expiring.
    pub(super) deadlines: Option<Deadlines>,
    pub(super) occupied: Bitmap,
    pub(super) retired: Retired,
    pub(super) allocator: Allocator,
    /// One for each page in use. Pages beyond them are taken to be zero.
    pub(super) digests: Vec<u32>,
    pub(super) file: SlotFile,
    pub(super) blobs: Option<Blobs>,
    pub(super) hooks: Hooks,
}

impl Table {
    /// An empty table.
    pub(super) fn new(
        attachment: Attachment,
        crc_seed: CrcSeed,
        io: &mut Io,
        account: &Arc<Account>,
    ) -> Self {
        let Attachment { id, schema, shared, files } = attachment;
        Self {
            id,
            shape: schema.shape,
            crc_seed,
            shared,
            index: IndexWriter::new(account),
            tree: schema.ordered.then(|| Tree::new(account)),
            tree_bytes_min: 0,
            root: RootWriter::default(),
            deadlines: schema.expiring.then(|| Deadlines::new(account)),
            occupied: Bitmap::default(),
            retired: Retired::default(),
            allocator: Allocator::new(schema.shape, Bitmap::default(), &[]),
            digests: Vec::new(),
            file: SlotFile::new(io.attach(files.slots)),
            blobs: files.blobs.map(|file| Blobs::new(io.attach(file))),
            hooks: Hooks::default(),
            schema,
        }
    }

    #[inline(always)]
    pub fn id(&self) -> CollectionId {
        self.id
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    #[inline(always)]
    pub fn shape(&self) -> Shape {
        self.shape
    }

    #[inline(always)]
    pub fn crc_seed(&self) -> CrcSeed {
        self.crc_seed
    }

    /// This changes only while the shard is not holding the key log.
    #[inline]
    pub fn is_watched(&self) -> bool {
        self.shared.is_watched.load(Ordering::Relaxed)
    }

    pub fn file(&self) -> &SlotFile {
        &self.file
    }

    /// How many keys it has.
    pub fn key_count(&self) -> usize {
        self.occupied.count() - self.retired.slots.count()
    }

    /// How many of those have not expired by `time`.
    pub fn key_count_at(&self, time: Time) -> usize {
        self.key_count() - self.deadlines.as_ref().map_or(0, |it| it.count_until(time))
    }

    #[inline]
    pub fn is_expiring(&self) -> bool {
        self.deadlines.is_some()
    }

    /// The earliest of its entries' deadlines, as of the last round of publishing.
    #[inline]
    pub fn first_deadline(&self) -> Time {
        Time(self.shared.first_deadline.load(Ordering::Relaxed))
    }

    /// Whether any entry expires after `earlier`, and by `later`.
    pub fn expires_between(&self, earlier: Time, later: Time) -> bool {
        self.deadlines.as_ref().is_some_and(|it| it.first_after(earlier) <= later)
    }

    /// The slots of up to `count` entries that have expired by `time`, the longest expired first.
    pub fn expired_slots(&self, time: Time, count: usize) -> Vec<SlotId> {
        self.deadlines.as_ref().map(|it| it.slots_until(time, count)).unwrap_or_default()
    }

    pub fn has_hooks(&self) -> bool {
        !self.hooks.is_empty()
    }

    pub fn has_lagging_hook(&self) -> bool {
        self.hooks.is_lagging()
    }

    /// A tree's keys in order, as they are now and will stay for whoever holds this.
    pub fn tree_root(&self) -> Option<&Arc<Node>> {
        self.tree.as_ref().map(Tree::root)
    }

    /// How many pages are in use.
    pub fn extent(&self) -> u32 {
        self.digests.len() as u32
    }

    /// No slot from this one on is occupied, or about to be.
    pub fn slots_end(&self) -> SlotId {
        self.allocator.end()
    }

    #[inline]
    pub fn span(&self, slot: SlotId) -> Span {
        self.shared.span(self.shape, slot)
    }

    pub fn is_occupied(&self, slot: SlotId) -> bool {
        self.occupied.contains(slot.index())
    }

    /// The slot that `index` has for the key, which is then in memory; or a span to load first.
    #[inline(always)]
    pub(super) fn find_in(
        &self,
        index: &Index,
        key: &[u8],
        hash: KeyHash,
        scratch: &mut [u64],
    ) -> Result<Option<(SlotId, CachedSlot)>, Span> {
        let Self { shared, shape, .. } = self;
        for slot in index.candidates(&shared.pages.arena, Tag::of(hash)) {
            let cached = self.cached(slot)?;
            let start = &mut scratch[..shape.key_words(key.len()).min(cached.span.words)];
            shared.pages.read_cached(cached, start);
            if shape.has_key(start, key) {
                return Ok(Some((slot, cached)));
            }
        }
        Ok(None)
    }

    /// The occupied slots that overlap `pages`.
    pub fn occupied_in(&self, pages: Pages) -> impl Iterator<Item = SlotId> {
        self.occupied.within(self.slots_in(pages)).map(|slot| SlotId(slot as u32))
    }

    pub(super) fn slots_in(&self, pages: Pages) -> Range<usize> {
        self.shape.slots_in(pages, |slab| self.shared.slab_words(self.shape, slab))
    }

    /// Whether there is a free slot of this size below `slot`.
    #[inline]
    pub fn has_room_below(&self, slot: SlotId, slot_words: usize) -> bool {
        self.allocator.lowest_free(slot_words).is_some_and(|free| free < slot)
    }

    pub fn is_cached(&self, page: PageNo) -> bool {
        self.shared.pages.holds(page)
    }

    /// Where the slot is in memory; or else its span, which has to be loaded.
    #[inline(always)]
    pub fn cached(&self, slot: SlotId) -> Result<CachedSlot, Span> {
        let span = self.span(slot);
        self.shared.pages.cached(span).ok_or(span)
    }

    #[inline(always)]
    pub fn head(&self, cached: CachedSlot) -> Head {
        self.shared.pages.head(cached)
    }

    /// Copies all of a slot into `image`.
    pub fn copy_slot(&self, cached: CachedSlot, image: &mut [u64]) {
        self.shared.pages.read_cached(cached, image);
    }

    /// The contents of an occupied slot that is in memory.
    pub(super) fn read<'a>(&self, slot: SlotId, scratch: &'a mut [u64]) -> Record<'a> {
        let cached = self.cached(slot).expect("the slot is in memory");
        let image = &mut scratch[..cached.span.words];
        self.copy_slot(cached, image);
        self.shape.decode(image).expect("the slot was checked when it was loaded")
    }

    /// The hash index's entries from `from` to the end of its segment, in order of tag, and the
    /// first tag of the next segment. Their slots are on their way into the CPU's cache.
    pub fn list_index(&self, from: Tag) -> (Vec<(Tag, SlotId)>, Option<Tag>) {
        let (entries, next) = self.index.list(&self.shared.pages.arena, from);
        entries.iter().for_each(|&(_, slot)| self.shared.pages.prefetch(self.span(slot)));
        (entries, next)
    }

    /// What to allow for a new key's place in the indexes.
    #[inline]
    pub fn index_bytes_max(&self, key: &[u8]) -> usize {
        let in_tree = self.tree.as_ref().map_or(0, |_| ordered::bytes_per_key_max(key.len()));
        HASH_BYTES_PER_KEY_MAX
            + in_tree
            + if self.is_expiring() { Deadlines::bytes_per_entry_max() } else { 0 }
    }

    /// The least that its keys could take in a hash index, and in a tree.
    pub(super) fn index_bytes_min(&self) -> IndexBytes {
        let hash = self.key_count() * HASH_BYTES_PER_KEY_MIN;
        IndexBytes { hash, tree: self.tree_bytes_min }
    }

    /// Its memory apart from pages and indexes.
    pub(super) fn bookkeeping_bytes(&self) -> usize {
        size_of::<Self>()
            + size_of::<SharedTable>()
            + self.occupied.bytes()
            + self.retired.bytes()
            + self.allocator.bytes()
            + self.digests.capacity() * size_of::<u32>()
            + self.shared.pages.bytes()
            + self.file.bookkeeping_bytes()
            + self.blobs.as_ref().map_or(0, Blobs::bookkeeping_bytes)
    }

    /// What a checkpoint saves of it.
    pub fn image(&self) -> TableImage {
        let slab_words = self.allocator.slab_words();
        let (slots, digests) = self.live_slots();
        let occupied = TableImage::pack(self.shape, &slab_words, slots.words());
        TableImage { collection: self.id, slab_words, occupied, digests }
    }
}
