//! Finds the keys that could move to lower slots, working down each slot file in turn.

use crate::format::geometry::Pages;
use crate::format::journal::ENTRY_HEADER_WORDS;
use crate::format::slot::{Record, Stored};
use crate::ids::{CollectionId, HashSeed, SlotId};
use crate::link::backlog::BLOB_DISCOUNT;
use crate::link::ops::{Op, Ops, Verb};
use crate::shard::context::Context;
use crate::shard::snapshots::Snapshots;
use crate::shard::stop::Stop;
use crate::shard::tables::{READAHEAD_PAGES, Tables};

/// A sweep packs each size class, which empties slabs that the next can move others into. Writers
/// can keep making new gaps, hence a limit.
const SWEEPS_MAX: u8 = 6;
/// A round is small enough that the writes behind it hardly wait.
const ROUND_KEYS_MAX: usize = 512;
const ROUND_BYTES_MAX: usize = 128 << 10;

/// Where the search for keys to move has got to.
#[derive(Clone, Copy)]
pub struct Sweep {
    collection: CollectionId,
    below: SlotId,
    /// How many sweeps of this collection came before this one.
    number: u8,
    has_found: bool,
}

/// Others who have to keep a copy of what a round moves.
#[derive(Clone, Copy)]
pub struct RoundBounds<'a> {
    /// The round fits in the room that these have for moves.
    pub snapshots: Option<&'a Snapshots>,
    /// The round takes an eighth of a leader's backlog at most, so that followers stay in that.
    pub backlog_bytes: Option<usize>,
}

/// Moves that are queued together.
pub struct Round {
    pub ops: Ops,
    /// About what they add to the journal, or to a leader's backlog.
    pub bytes: usize,
    /// About what each open snapshot has to save of them.
    pub saved_bytes: usize,
}

pub enum Found {
    Round(Box<Round>),
    /// The open snapshots have no room to save the next key that would move.
    NoRoom,
    /// All the tables have been swept.
    Nothing,
}

impl Sweep {
    pub const START: Self = Self::of(CollectionId(0), 0);

    const fn of(collection: CollectionId, number: u8) -> Self {
        Self { collection, below: SlotId(u32::MAX), number, has_found: false }
    }

    /// Finds the next round of moves.
    pub fn search(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        seed: HashSeed,
        bounds: RoundBounds<'_>,
    ) -> Result<Found, Stop> {
        while let Some(collection) = tables.first_from(self.collection).map(|table| table.id()) {
            if collection != self.collection {
                *self = Self::of(collection, 0);
            }
            match self.search_table(cx, tables, seed, bounds)? {
                Found::Nothing => {}
                found => return Ok(found),
            }
            *self = match collection.0.checked_add(1) {
                _ if self.has_found && self.number + 1 < SWEEPS_MAX => {
                    Self::of(collection, self.number + 1)
                }
                Some(next) => Self::of(CollectionId(next), 0),
                None => break,
            };
        }
        Ok(Found::Nothing)
    }

    fn search_table(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        seed: HashSeed,
        bounds: RoundBounds<'_>,
    ) -> Result<Found, Stop> {
        let (collection, RoundBounds { snapshots, backlog_bytes }) = (self.collection, bounds);
        let mut table = tables.get_mut(collection).expect("the caller has just seen it");
        // This applies with no snapshot open too, since one may be taken before the round runs.
        let room_bytes = snapshots.map_or(usize::MAX, |it| it.room_for_moves(cx));
        let bytes_max = backlog_bytes.map_or(ROUND_BYTES_MAX, |it| ROUND_BYTES_MAX.min(it / 8));
        let (mut ops, mut bytes, mut saved_bytes) = (Ops::default(), 0, 0);
        while ops.count() < ROUND_KEYS_MAX
            && bytes <= bytes_max
            && let Some(slot) = table.last_misplaced_before(self.below)
        {
            match table.cached(slot) {
                // A move is two entries: the new slot, and the old one made free.
                Ok(cached) => bytes += 2 * 8 * (ENTRY_HEADER_WORDS + cached.span.words),
                Err(_) if ops.count() > 0 => break,
                Err(span) => {
                    // The sweep goes downwards, and so does its readahead.
                    let Pages { start, end } = span.pages();
                    let readahead = READAHEAD_PAGES.min(tables.load_room()) as u32;
                    let pages = Pages { start: start.saturating_sub(readahead), end };
                    return Err(tables.load(cx, collection, pages));
                }
            }
            let move_bytes = Snapshots::move_bytes(&mut table, slot);
            let fits = saved_bytes + move_bytes <= room_bytes;
            if !fits && ops.count() > 0 {
                break;
            } else if !fits && snapshots.is_some_and(|it| !it.is_empty()) {
                return Ok(Found::NoRoom);
            }
            let Record { key, value } = table.record(slot);
            if let (Stored::Blob(blob), Some(_)) = (value, backlog_bytes) {
                bytes += blob.padded_bytes() as usize / BLOB_DISCOUNT;
            }
            let (verb, hash, value) = (Verb::Relocate, seed.hash(key), Stored::EMPTY);
            ops.push(Op { verb, collection, hash, key, value });
            saved_bytes += move_bytes;
            (self.below, self.has_found) = (slot, true);
        }
        if ops.count() == 0 {
            return Ok(Found::Nothing);
        }
        Ok(Found::Round(Box::new(Round { ops, bytes, saved_bytes })))
    }
}
