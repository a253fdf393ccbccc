//! Writes that have been acknowledged and are not yet in the tables, where readers can see them.
//! Only `Durability::Batched` has any.
//!
//! It is a ring of cache lines, which callers fill without a lock. Entries are also chained by
//! hash, latest first, so a reader finds a key's queued value without asking the shard.
//!
//! - A write takes effect when its entry is linked into its chain. Chains follow the ring's order,
//!   so the value that readers saw last is the one that the shard applies last.
//! - `head` passes an entry once it is in the tables, and before any later write is. So an entry at
//!   or after `head` is never older than the tables, and links below `head` need no clearing.
//! - Cells are reused once `head` has passed them. A reader copies first, and then checks that it
//!   has not.
//! - A write that is acknowledged from here overtakes, as far as readers can tell, the requests
//!   that were queued before it. That is harmless for those on one key. The rest hold a [`Pause`].

use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::ops::{Op, Verb};
use super::sleep::Urgency;
use crate::format::slot::Stored;
use crate::ids::{CollectionId, HashSeed};
use crate::sync::{AtomicU64, Ordering, fence, lock};

pub const CELL_BYTES: usize = size_of::<Cell>();
/// An entry is a header, the link to the next in its chain, the key and the value, each in whole
/// words. With a key of 8 bytes and a value of 32 that is one cell.
const CELL_WORDS: usize = 7;
const HEADER: usize = 0;
const EARLIER: usize = 1;
const KEY: usize = 2;
/// In place of a value's length, which is always less.
const DELETION: u16 = u16::MAX;
/// Set in `tail` to refuse all further entries.
const CLOSED: u64 = 1 << 63;
/// Set in `tail` while there is a [`Pause`].
const PAUSED: u64 = 1 << 62;

/// A position in the ring: how many cells have been taken before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

impl Ticket {
    #[inline]
    pub fn bytes_since(self, earlier: Self) -> usize {
        (self.0 - earlier.0) as usize * CELL_BYTES
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Cell {
    /// In an entry's first cell, once its writer has finished: see [`stamp`]. No caller's bytes
    /// ever land here, so none can pass for a stamp.
    stamp: AtomicU64,
    words: [AtomicU64; CELL_WORDS],
}

/// An entry that lost the race for its chain is void, and its writer makes another.
fn stamp(at: Ticket, is_void: bool) -> u64 {
    (at.0 + 1) << 1 | u64::from(is_void)
}

#[derive(Clone, Copy)]
struct CellHeader {
    collection: CollectionId,
    key_bytes: u16,
    value_bytes: u16,
}

impl CellHeader {
    #[inline(always)]
    fn pack(self) -> u64 {
        u64::from(self.collection.0) << 32
            | u64::from(self.key_bytes) << 16
            | u64::from(self.value_bytes)
    }

    fn unpack(word: u64) -> Self {
        let collection = CollectionId((word >> 32) as u32);
        Self { collection, key_bytes: (word >> 16) as u16, value_bytes: word as u16 }
    }

    #[inline(always)]
    fn value_bytes(self) -> Option<usize> {
        (self.value_bytes != DELETION).then_some(self.value_bytes.into())
    }

    #[inline(always)]
    fn value_start(self) -> usize {
        KEY + usize::from(self.key_bytes).div_ceil(8)
    }

    #[inline(always)]
    fn words(self) -> usize {
        self.value_start() + self.value_bytes().unwrap_or(0).div_ceil(8)
    }

    #[inline(always)]
    fn cells(self) -> u64 {
        self.words().div_ceil(CELL_WORDS) as u64
    }
}

/// A copy of an entry.
pub struct BufferedWrite(SmallVec<[u64; 2 * CELL_WORDS]>);

impl BufferedWrite {
    fn header(&self) -> CellHeader {
        CellHeader::unpack(self.0[HEADER])
    }

    fn key(&self) -> &[u8] {
        &self.0[KEY..].as_bytes()[..self.header().key_bytes.into()]
    }

    /// `None` for a deletion.
    pub fn value(&self) -> Option<Stored<'_>> {
        let header = self.header();
        Some(Stored::Inline(&self.0[header.value_start()..].as_bytes()[..header.value_bytes()?]))
    }
}

pub struct WriteBuffer {
    seed: HashSeed,
    cells: Box<[Cell]>,
    /// By hash: one more than the ticket of the latest entry.
    chains: Box<[AtomicU64]>,
    tail: CachePadded<AtomicU64>,
    head: CachePadded<AtomicU64>,
    pauses: CachePadded<Mutex<usize>>,
}

/// The write buffer takes no entries while one of these exists.
pub struct Pause(Arc<WriteBuffer>);

impl Drop for Pause {
    fn drop(&mut self) {
        let mut pauses = lock(&self.0.pauses);
        *pauses -= 1;
        if *pauses == 0 {
            self.0.tail.fetch_and(!PAUSED, Ordering::AcqRel);
        }
    }
}

impl WriteBuffer {
    /// `cells` is a power of two, and at least two.
    pub fn new(cells: usize, seed: HashSeed) -> Self {
        Self {
            seed,
            cells: std::iter::repeat_with(Cell::default).take(cells).collect(),
            chains: std::iter::repeat_with(AtomicU64::default).take(cells / 2).collect(),
            tail: CachePadded::default(),
            head: CachePadded::default(),
            pauses: CachePadded::default(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.cells) + size_of_val(&*self.chains)
    }

    #[inline(always)]
    fn chain(&self, op: &Op<'_>) -> &AtomicU64 {
        &self.chains[op.hash.0 as usize & (self.chains.len() - 1)]
    }

    #[inline(always)]
    fn cell(&self, at: u64) -> &Cell {
        &self.cells[at as usize & (self.cells.len() - 1)]
    }

    #[inline(always)]
    fn word(&self, entry: Ticket, at: usize) -> &AtomicU64 {
        &self.cell(entry.0 + (at / CELL_WORDS) as u64).words[at % CELL_WORDS]
    }

    /// Where the next entry will go.
    #[inline]
    pub fn tail(&self) -> Ticket {
        Ticket(self.tail.load(Ordering::Acquire) & !(CLOSED | PAUSED))
    }

    pub fn is_empty(&self) -> bool {
        self.tail().0 <= self.head.load(Ordering::Acquire)
    }

    pub fn close(&self) {
        self.tail.fetch_or(CLOSED, Ordering::AcqRel);
    }

    pub fn pause(self: &Arc<Self>) -> Pause {
        let mut pauses = lock(&self.pauses);
        *pauses += 1;
        self.tail.fetch_or(PAUSED, Ordering::AcqRel);
        Pause(Arc::clone(self))
    }

    /// Adds a put of an inline value, or a deletion, unless the ring is full, paused or closed.
    /// Either way, it calls `wake` to tell the shard.
    #[inline(always)]
    pub fn push(&self, op: &Op<'_>, wake: impl FnOnce(Urgency)) -> bool {
        let used_cells = self.link(op);
        // Even an attempt that failed may have left a void entry, which the shard is waiting for.
        wake(used_cells.map_or(Urgency::NOW, Urgency::of_writes));
        used_cells.is_some()
    }

    /// Returns how many cells are then in use.
    #[inline(always)]
    fn link(&self, op: &Op<'_>) -> Option<usize> {
        let value = op.value.bytes();
        let value_bytes = if op.verb == Verb::Delete { DELETION } else { value.len() as u16 };
        let header =
            CellHeader { collection: op.collection, key_bytes: op.key.len() as u16, value_bytes };
        loop {
            // This comes first, so that the entry which it names is earlier in the ring.
            let earlier = self.chain(op).load(Ordering::Acquire);
            let (at, used) = self.reserve(header.cells())?;
            // Whoever reads any of the new words must also find that `head` has passed the old.
            fence(Ordering::Release);
            self.word(at, HEADER).store(header.pack(), Ordering::Relaxed);
            self.word(at, EARLIER).store(earlier, Ordering::Relaxed);
            self.store(at, KEY, op.key);
            self.store(at, header.value_start(), value);
            let linked = self.chain(op).compare_exchange(
                earlier,
                at.0 + 1,
                Ordering::Release,
                Ordering::Relaxed,
            );
            self.cell(at.0).stamp.store(stamp(at, linked.is_err()), Ordering::Release);
            if linked.is_ok() {
                return Some(used);
            }
        }
    }

    #[inline(always)]
    fn reserve(&self, cells: u64) -> Option<(Ticket, usize)> {
        let mut used = 0;
        let take = |tail: u64| {
            // A stale `tail` may be behind `head`, and then the exchange fails. Either flag makes
            // `tail` so large that nothing fits.
            used = (tail + cells).saturating_sub(self.head.load(Ordering::Acquire)) as usize;
            (used <= self.cells.len()).then_some(tail + cells)
        };
        let at = self.tail.fetch_update(Ordering::AcqRel, Ordering::Relaxed, take).ok()?;
        Some((Ticket(at), used))
    }

    #[inline(always)]
    fn store(&self, entry: Ticket, first_word: usize, bytes: &[u8]) {
        for (at, chunk) in (first_word..).zip(bytes.chunks(8)) {
            let mut word = [0; 8];
            match chunk.first_chunk() {
                Some(whole) => word = *whole,
                None => word[..chunk.len()].copy_from_slice(chunk),
            }
            self.word(entry, at).store(u64::from_ne_bytes(word), Ordering::Relaxed);
        }
    }

    /// If the cells are being reused this is garbage, but of a bounded size.
    #[inline]
    fn copy(&self, entry: Ticket, header: CellHeader) -> BufferedWrite {
        let mut words = SmallVec::from_elem(header.pack(), header.words());
        for (at, word) in words.iter_mut().enumerate().skip(EARLIER) {
            *word = self.word(entry, at).load(Ordering::Relaxed);
        }
        BufferedWrite(words)
    }

    /// Whether the tables, if they are read after this, have every queued write to `op`'s key.
    #[inline(always)]
    pub fn is_clear(&self, op: &Op<'_>) -> bool {
        self.chain(op).load(Ordering::Acquire) <= self.head.load(Ordering::Acquire)
    }

    /// The last queued write to `op`'s key. `None` means that the tables have them all.
    pub fn find(&self, op: &Op<'_>) -> Option<BufferedWrite> {
        let mut link = self.chain(op).load(Ordering::Acquire);
        while link > self.head.load(Ordering::Acquire) {
            let at = Ticket(link - 1);
            let header = CellHeader::unpack(self.word(at, HEADER).load(Ordering::Relaxed));
            let earlier = self.word(at, EARLIER).load(Ordering::Relaxed);
            let may_match =
                header.collection == op.collection && usize::from(header.key_bytes) == op.key.len();
            let entry = may_match.then(|| self.copy(at, header));
            fence(Ordering::Acquire);
            if link <= self.head.load(Ordering::Acquire) {
                break;
            }
            if entry.as_ref().is_some_and(|entry| entry.key() == op.key) {
                return entry;
            }
            link = earlier;
        }
        None
    }

    /// Shows `visit` the keys of the entries from `from` on that are not yet in the tables, and
    /// returns how far it got. `None` means that it met one whose writer has not finished.
    pub fn list(&self, from: Ticket, mut visit: impl FnMut(CollectionId, &[u8])) -> Option<Ticket> {
        let head = || Ticket(self.head.load(Ordering::Acquire));
        let (mut at, end, mut key) = (from.max(head()), self.tail(), Vec::new());
        while at < end {
            let mut collection = None;
            let next = self.read(at, |op| {
                op.key.clone_into(&mut key);
                collection = Some(op.collection);
            });
            fence(Ordering::Acquire);
            if at < head() {
                at = head();
            } else {
                at = next?;
                collection.into_iter().for_each(|collection| visit(collection, &key));
            }
        }
        Some(at)
    }

    /// Shows `visit` the entry at `at` unless it is void, and returns where the next one is.
    /// `None` means that its writer has not finished. Any caller but the shard has to check
    /// afterwards that `head` has not passed it.
    #[inline]
    pub fn read(&self, at: Ticket, visit: impl FnOnce(Op<'_>)) -> Option<Ticket> {
        let found = self.cell(at.0).stamp.load(Ordering::Acquire);
        if found | 1 != stamp(at, true) {
            return None;
        }
        let header = CellHeader::unpack(self.word(at, HEADER).load(Ordering::Relaxed));
        if found == stamp(at, false) {
            let entry = self.copy(at, header);
            let (key, value) = (entry.key(), entry.value());
            visit(Op {
                verb: if value.is_some() { Verb::Put } else { Verb::Delete },
                collection: header.collection,
                hash: self.seed.hash(key),
                key,
                value: value.unwrap_or(Stored::EMPTY),
            });
        }
        Some(Ticket(at.0 + header.cells()))
    }

    /// The shard says that everything before `end` is in the tables.
    pub fn release(&self, end: Ticket) {
        self.head.store(end.0, Ordering::Release);
    }
}
