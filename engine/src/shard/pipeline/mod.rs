//! The pipeline: writes on their way from being accepted to being beyond recall.
//!
//! Changes are numbered as they are staged, and four positions follow them along:
//!
//! - *staged*: in a group, where later writes can see them and readers cannot;
//! - *durable*: in the journal, and synced;
//! - *published*: in the tables. This trails *durable*, except under `Durability::Batched`;
//! - *settled*: durable, published, and behind no batch that another shard could still lose.
//!
//! Only settled changes may reach a slot file, or free a blob's space. The pipeline does no I/O.

mod chains;
mod change;
mod group;
mod groups;
#[cfg(test)]
mod tests;

pub use self::change::{Effect, SlotChange};
pub use self::group::Group;
pub use self::groups::Pipeline;
