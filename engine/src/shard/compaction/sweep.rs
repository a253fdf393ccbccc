//! Finds the keys that could move to lower slots, working down each slot file in turn.

use crate::format::geometry::Pages;
use crate::format::slot::Stored;
use crate::ids::{CollectionId, HashSeed, SlotId};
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
const ROUND_WORDS_MAX: usize = 16 << 10;

/// Where the search for keys to move has got to.
#[derive(Clone, Copy)]
pub struct Sweep {
    collection: CollectionId,
    below: SlotId,
    /// How many sweeps of this collection came before this one.
    number: u8,
    has_found: bool,
}

pub enum Found {
    Round(Ops),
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

    /// Finds the next round of moves. If `spared` snapshots are given, it fits in their room.
    pub fn search(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        seed: HashSeed,
        spared: Option<&Snapshots>,
    ) -> Result<Found, Stop> {
        while let Some(collection) = tables.first_from(self.collection).map(|table| table.id()) {
            if collection != self.collection {
                *self = Self::of(collection, 0);
            }
            match self.search_table(cx, tables, seed, spared)? {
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
        spared: Option<&Snapshots>,
    ) -> Result<Found, Stop> {
        let collection = self.collection;
        let mut table = tables.get_mut(collection).expect("the caller has just seen it");
        // This applies with no snapshot open too, since one may be taken before the round runs.
        let room_bytes = spared.map_or(usize::MAX, |snapshots| snapshots.room_for_moves(cx));
        let (mut ops, mut words, mut saved_bytes) = (Ops::default(), 0, 0);
        while ops.count() < ROUND_KEYS_MAX
            && words < ROUND_WORDS_MAX
            && let Some(slot) = table.last_misplaced_before(self.below)
        {
            match table.cached(slot) {
                Ok(cached) => words += cached.span.words,
                Err(_) if ops.count() > 0 => break,
                Err(span) => {
                    // The sweep goes downwards, and so does its readahead.
                    let Pages { start, end } = span.pages();
                    let readahead = READAHEAD_PAGES.min(tables.load_room()) as u32;
                    let pages = Pages { start: start.saturating_sub(readahead), end };
                    return Err(tables.load(cx, collection, pages));
                }
            }
            saved_bytes += Snapshots::move_bytes(&mut table, slot);
            if saved_bytes > room_bytes && ops.count() > 0 {
                break;
            } else if saved_bytes > room_bytes && spared.is_some_and(|it| !it.is_empty()) {
                return Ok(Found::NoRoom);
            }
            let key = table.record(slot).key;
            let (verb, hash, value) = (Verb::Relocate, seed.hash(key), Stored::EMPTY);
            ops.push(Op { verb, collection, hash, key, value });
            (self.below, self.has_found) = (slot, true);
        }
        Ok(if ops.count() > 0 { Found::Round(ops) } else { Found::Nothing })
    }
}
