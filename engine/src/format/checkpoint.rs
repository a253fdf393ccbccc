//! A shard's checkpoint: where replay starts, and what its slot files held at that point.

use super::codec::{Decoder, Encoder};
use super::geometry::SLAB_SLOTS;
use super::history::Openings;
use super::journal::{LAP_START, Place, Salt};
use super::slot::Shape;
use crate::ids::{BatchId, ChangeNo, CollectionId, RecordNo, Side, SlotId, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub salt: Salt,
    /// The first record that the slot files may lack. It always opens a lap.
    pub start: Place,
    /// The last cross-shard batch before `start`. It stands in for the markers of all earlier
    /// ones, so that no checkpoint drops evidence that another shard's recovery needs.
    pub last_batch: BatchId,
    /// The changes before `start`.
    pub changes: ChangeNo,
    /// Who made them. The last opening makes those that the journal holds.
    pub openings: Openings,
    /// The shard closed here, and the journal need not be read.
    pub clean: bool,
    pub tables: Vec<TableImage>,
    /// The time of the last tick before `start`. It is not stored if there has been none.
    pub horizon: Time,
}

/// One slot file's bookkeeping.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableImage {
    pub collection: CollectionId,
    /// The slot size of each slab, in words. It means nothing for a slab with no occupied slot.
    pub slab_words: Vec<u16>,
    /// A bit for each occupied slot, [packed](Self::pack).
    pub occupied: Vec<u64>,
    /// For each page in use, the sum of the digests of the occupied slots that start in it. A
    /// slot's CRC cannot tell that a sector has gone back to an earlier version; this can.
    pub digests: Vec<u32>,
}

impl TableImage {
    /// Keeps of each slab's part of a bitmap only the words that its slots can use. Slabs of large
    /// slots use few of their ids.
    pub fn pack(shape: Shape, slab_words: &[u16], bitmap: &[u64]) -> Vec<u64> {
        let slabs = bitmap.chunks(SLAB_SLOTS / 64).zip(slab_words);
        slabs
            .flat_map(|(bits, &words)| bits.iter().take(bitmap_words(shape, words)))
            .copied()
            .collect()
    }

    /// The bitmap, by slot id. `None` if it reaches past the slabs, or they past the pages.
    pub fn unpack(&self, shape: Shape) -> Option<Vec<u64>> {
        let (mut bitmap, mut rest) = (Vec::new(), &self.occupied[..]);
        for (slab, &words) in self.slab_words.iter().enumerate() {
            if rest.is_empty() {
                break;
            }
            let first = SlotId(u32::try_from(slab * SLAB_SLOTS).ok()?);
            let is_in_use =
                shape.span(first, shape.fixed_words().unwrap_or(0)).first_page().index()
                    < self.digests.len();
            bitmap.resize(slab * SLAB_SLOTS / 64, 0);
            bitmap.extend(
                rest.split_off(..bitmap_words(shape, words).min(rest.len()))
                    .filter(|_| is_in_use)?,
            );
        }
        rest.is_empty().then_some(bitmap)
    }
}

fn bitmap_words(shape: Shape, slot_words: u16) -> usize {
    let allowed = Some(slot_words.into()).filter(|&words| shape.allows_slot_words(words));
    allowed.map_or(SLAB_SLOTS, |words| shape.slab_capacity(words)).div_ceil(64)
}

impl Checkpoint {
    /// That of a new shard.
    pub fn initial() -> Self {
        let start = Place { side: Side::A, offset: LAP_START, number: RecordNo(1) };
        let (last_batch, changes, openings, tables, horizon) = Default::default();
        Self { salt: Salt(0), start, last_batch, changes, openings, clean: true, tables, horizon }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        out.put([self.salt.0, self.start.number.0, self.last_batch.0, self.changes.0]);
        self.openings.encode(&mut out);
        out.put([self.start.side == Side::B, self.clean]);
        out.put(self.tables.len() as u32);
        for table in &self.tables {
            out.put(table.collection.0);
            out.list(&table.slab_words);
            out.list(&table.occupied);
            out.list(&table.digests);
        }
        if self.horizon > Time(0) {
            out.put(self.horizon.0);
        }
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Decoder(bytes);
        let salt = Salt(input.get()?);
        let mut counter = || input.get::<u64>().filter(|&counter| counter < super::COUNTER_END);
        let (number, last_batch) = (RecordNo(counter()?), BatchId(counter()?));
        let changes = ChangeNo(counter()?);
        let openings = Openings::decode(&mut input)?;
        let side = if input.flag()? { Side::B } else { Side::A };
        let clean = input.flag()?;
        let mut tables = Vec::new();
        for _ in 0..input.get::<u32>()? {
            tables.push(TableImage {
                collection: CollectionId(input.get()?),
                slab_words: input.list()?,
                occupied: input.list()?,
                digests: input.list()?,
            });
        }
        let horizon = match input.0 {
            [] => Time(0),
            _ => Time(input.get().filter(|time| (1..Time::NEVER.0).contains(time))?),
        };
        let start = Place { side, offset: LAP_START, number };
        input.finish(Self { salt, start, last_batch, changes, openings, clean, tables, horizon })
    }
}
