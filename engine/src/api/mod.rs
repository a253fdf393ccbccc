//! The typed faces of the engine. They convert keys and values, and leave the rest to `client`.

mod admin;
mod batch;
mod catalog;
mod collection;
mod convert;
mod engine;
mod expiry;
mod fields;
mod hook;
mod iter;
mod key;
mod key_range;
mod kind;
mod prefix;
mod removal;
mod schema;
#[cfg(feature = "serde")]
mod serde_value;
mod snapshot;
mod stream;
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
pub use self::key::{CustomKey, Key};
pub use self::key_range::KeyRange;
pub use self::kind::{
    BytesMap, BytesTree, FixedMap, FixedTree, Map, Order, Ordered, Tree, Unordered,
};
pub use self::prefix::Prefix;
pub use self::schema::{CollectionInfo, CollectionOptions};
#[cfg(feature = "serde")]
pub use self::serde_value::Serde;
pub use self::snapshot::Snapshot;
pub use self::transaction::{Transaction, TransactionIter};
pub use self::value::Value;
pub use crate::format::manifest::Field;

/// Keeps the traits of this module from being implemented elsewhere, so that they can grow.
mod sealed {
    pub trait Key {}
    pub trait Value {}
    pub trait Order {}
    pub trait Range {}
}
