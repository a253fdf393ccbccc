//! Gives space back to the file system, while the engine is in use.

use std::sync::Arc;

use super::listing::Lister;
use super::{Core, RawCollection};
use crate::error::Result;
use crate::format::name::FileName;
use crate::format::slot::{Shape, Stored};
use crate::ids::SlotId;
use crate::link::ops::{Ops, Verb};
use crate::link::request::{Cursor, Read, Task, WriteMode, WriteRequest};

/// A pass packs each size class, which empties slabs that the next can move others into. Writers
/// can keep making new gaps, hence a limit.
const PASSES_MAX: usize = 6;

impl Core {
    /// This blocks in places.
    pub async fn shrink(self: &Arc<Self>) -> Result<()> {
        self.check_writable()?;
        let collections = self.collections()?;
        for raw in &collections {
            raw.unless_dropped(raw.compact().await)?;
        }
        // Each checkpoint frees one of the journal's two files.
        for _ in 0..2 {
            self.ask_all(|reply| Task::Checkpoint { trim: true, reply }).await?;
        }
        for raw in collections.iter().filter(|raw| raw.entry.schema.shape == Shape::Variable) {
            raw.unless_dropped(raw.punch_blobs().await)?;
        }
        Ok(())
    }
}

impl RawCollection {
    /// For work on every collection, which dropping one of them should not fail.
    pub fn unless_dropped(&self, outcome: Result<()>) -> Result<()> {
        outcome.or_else(|error| if self.entry.is_dropped() { Ok(()) } else { Err(error) })
    }

    /// Moves keys from the top of each slot file into the gaps below.
    async fn compact(&self) -> Result<()> {
        for _ in 0..PASSES_MAX {
            let mut misplaced = Lister::from(None, Cursor::Misplaced(SlotId(u32::MAX)));
            let mut has_moved = false;
            while let keys @ [first, ..] = &misplaced.next_keys(self).await?[..] {
                let (shard, mut ops) = (self.entry.router.shard_of(first), Ops::default());
                for key in keys {
                    ops.push(self.op(Verb::Relocate, key, Stored::EMPTY)?.1);
                }
                let write =
                    |reply| WriteRequest { ops, mode: WriteMode::Each, retained: None, reply };
                self.port(shard).ask(|reply| Task::Write(write(reply))).await?;
                has_moved = true;
            }
            if !has_moved {
                break;
            }
        }
        Ok(())
    }

    /// Blobs stay where they are, and the space between them becomes holes.
    async fn punch_blobs(&self) -> Result<()> {
        let collection = self.entry.id;
        for port in self.core.ports() {
            let holes = port.read(|reply| Read::Reclaim { collection, reply }).await?;
            // The lock keeps the engine from closing, and so the leases in force.
            self.core.with_catalog(|catalog| {
                let file = catalog.store.open_file(FileName::Blobs(port.id, collection))?;
                holes.iter().try_for_each(|hole| {
                    let punched = file.handle.punch_hole(hole.offset.get(), hole.padded_bytes());
                    punched.map_err(|cause| file.error("punch a hole in", cause))
                })
            })?;
        }
        Ok(())
    }
}
