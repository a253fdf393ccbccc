//! How many of a shard's slots have ever been sent to an armdb follower.
//!
//! A follower never says what it holds, and a shrink makes the shard forget its highest slots. So
//! this is recorded, before the slots are sent, for a later scan to clear all that may be stale.

use crate::client::RawCollection;
use crate::error::Result;
use crate::format::geometry::SLAB_SLOTS;
use crate::ids::ShardId;
use crate::link::wait::block_on;

pub struct Reach {
    records: RawCollection,
    key: Vec<u8>,
    pub slots: u32,
}

impl Reach {
    /// It goes by name, since a follower cannot tell if the collection is dropped and made again.
    pub fn load(of: &RawCollection, shard: ShardId) -> Result<Self> {
        let key = [&[shard.0], of.entry.name().as_bytes()].concat();
        let mut reach = Self { records: of.core.open_hidden("armdb")?, key, slots: 0 };
        reach.extend(1).map(|()| reach)
    }

    /// Makes it at least `slots`, durably. Other connections may be doing the same.
    pub fn extend(&mut self, slots: usize) -> Result<()> {
        while (self.slots as usize) < slots {
            let stored = block_on(self.records.get(&self.key, None))?;
            let known = stored.as_deref().and_then(<[u8]>::first_chunk).copied();
            let wanted = slots.next_multiple_of(SLAB_SLOTS) as u32;
            let wanted = known.map_or(0, u32::from_le_bytes).max(wanted);
            let (old, new) = (stored.as_deref(), wanted.to_le_bytes());
            if old == Some(&new)
                || block_on(self.records.compare_and_swap(&self.key, old, Some(&new)))?
            {
                block_on(self.records.core.flush())?;
                self.slots = wanted;
            }
        }
        Ok(())
    }
}
