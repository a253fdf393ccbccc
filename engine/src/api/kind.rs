//! The four kinds of collection, which are one type with different parameters.

use super::{Collection, sealed};

/// A hash map whose keys and values have fixed sizes. This is the fastest kind.
pub type FixedMap<K, V> = Collection<K, V, Unordered>;
/// A [`FixedMap`] that can also be scanned in key order.
pub type FixedTree<K, V> = Collection<K, V, Ordered>;
/// A hash map from 1 to 1,024 bytes to 0 to 16 MiB.
pub type BytesMap = Collection<[u8], [u8], Unordered>;
/// A [`BytesMap`] that can also be scanned in key order.
pub type BytesTree = Collection<[u8], [u8], Ordered>;

/// Whether a [`Collection`] is a map or a tree.
pub trait Order: sealed::Order + 'static {
    #[doc(hidden)]
    const IS_ORDERED: bool;
}

/// Marks a map.
#[derive(Clone, Copy, Debug)]
pub enum Unordered {}
/// Marks a tree.
#[derive(Clone, Copy, Debug)]
pub enum Ordered {}

impl sealed::Order for Unordered {}
impl sealed::Order for Ordered {}

impl Order for Unordered {
    const IS_ORDERED: bool = false;
}

impl Order for Ordered {
    const IS_ORDERED: bool = true;
}
