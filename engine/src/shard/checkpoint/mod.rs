//! Checkpoints, which bring the slot files up to date so that a lap of the journal can be reused.
//!
//! 1. **Mark.** Start a new lap. Commits carry on in it throughout. For [`Goal::Trim`], first have
//!    the tables forget their vacant pages, dirty or not.
//! 2. **Capture.** When publishing reaches the mark, copy each table's bitmap and digests, and
//!    note its dirty pages.
//! 3. **Write** those pages, paced to finish before the new lap is half full. They may pick up
//!    later changes on the way, which is harmless: replay rewrites every slot changed since.
//! 4. **Sync** the slot files. A sync that finds the disk full may have dropped the pages, so it is
//!    back to writing them. If they are no longer in memory, the shard fails.
//! 5. **Save** what was captured, to one copy and then to the other. The old lap is now dead.
//! 6. **Cut** the dead lap's file if it is too long. For [`Goal::Trim`], cut the other files too, and
//!    punch out the pages that have been vacant since the mark.
//!
//! One runs at a time. Between checkpoints, pages are written only to make room in the cache.

mod checkpointer;
mod lap;
mod write_back;

pub use self::checkpointer::{Checkpointer, Goal};
pub use self::lap::lap_bytes;
pub use self::write_back::{Pace, WriteBack};
