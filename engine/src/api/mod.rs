//! The typed faces of the engine. They convert keys and values, and leave the rest to `client`.

mod admin;
mod batch;
mod collection;
mod engine;
mod hook;
mod iter;
mod key;
mod kind;
mod schema;
mod snapshot;
mod transact;
mod transaction;
mod tree;
mod type_name;
mod unwind;
mod value;
mod write;

pub use self::batch::Batch;
pub use self::collection::Collection;
pub use self::engine::Engine;
pub use self::hook::{Existing, Hook};
pub use self::iter::Iter;
pub use self::key::{Key, KeyRange, Prefix};
pub use self::kind::{BytesMap, BytesTree, FixedMap, FixedTree, Order, Ordered, Unordered};
pub use self::schema::{CollectionInfo, CollectionOptions};
pub use self::snapshot::Snapshot;
pub use self::transaction::{Transaction, TransactionIter};
pub use self::value::Value;

/// Keeps the traits of this module from being implemented elsewhere, so that they can grow.
mod sealed {
    pub trait Key {}
    pub trait Value {}
    pub trait Order {}
    pub trait Range {}
}
