//! Each engine as a [`Bank`](crate::bank::Bank), with the settings that it has as a store.

#[cfg(feature = "armdb")]
pub mod armdb;
#[cfg(feature = "fjall")]
pub mod fjall;
#[cfg(any(feature = "armdb", feature = "fjall"))]
mod key_locks;
#[cfg(feature = "lmdb")]
pub mod lmdb;
pub mod pinslot;
#[cfg(feature = "redb")]
pub mod redb;
#[cfg(feature = "rocksdb")]
pub mod rocksdb;
