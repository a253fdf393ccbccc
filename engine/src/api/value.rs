//! Values, which are stored as the bytes that they are in memory.

use std::borrow::Borrow;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::sealed;
use crate::bytes::Bytes;

/// What can be a value: any plain-old-data type, or `[u8]` of up to 16 MiB.
///
/// Plain old data is whatever has [`zerocopy`]'s `FromBytes`, `IntoBytes` and `Immutable`:
/// integers, floats, arrays of them, and structs that derive those three. With its key it takes at
/// most 65,520 bytes.
///
/// The store records the type's name without its path, and its size. To rename a type, give the
/// old name in [`CollectionOptions::value_type`](crate::CollectionOptions::value_type).
pub trait Value: sealed::Value + Send + Sync + 'static {
    /// What a read returns: the value itself, or [`Bytes`] for `[u8]`.
    type Owned: Borrow<Self> + Send + Sync;

    #[doc(hidden)]
    const WIDTH: Option<usize>;
    #[doc(hidden)]
    fn encode(&self) -> &[u8];
    #[doc(hidden)]
    fn decode(bytes: &[u8]) -> Option<Self::Owned>;
    #[doc(hidden)]
    fn decode_owned(bytes: Bytes) -> Option<Self::Owned> {
        Self::decode(&bytes)
    }
}

impl<T: FromBytes + IntoBytes + Immutable + Send + Sync + 'static> sealed::Value for T {}

impl<T: FromBytes + IntoBytes + Immutable + Send + Sync + 'static> Value for T {
    type Owned = Self;
    const WIDTH: Option<usize> = Some(size_of::<Self>());

    #[inline(always)]
    fn encode(&self) -> &[u8] {
        self.as_bytes()
    }

    #[inline(always)]
    fn decode(bytes: &[u8]) -> Option<Self> {
        Self::read_from_bytes(bytes).ok()
    }
}

impl sealed::Value for [u8] {}

impl Value for [u8] {
    type Owned = Bytes;
    const WIDTH: Option<usize> = None;

    #[inline(always)]
    fn encode(&self) -> &[u8] {
        self
    }

    #[inline(always)]
    fn decode(bytes: &[u8]) -> Option<Bytes> {
        Some(bytes.into())
    }

    fn decode_owned(bytes: Bytes) -> Option<Bytes> {
        Some(bytes)
    }
}

/// A type's name without module paths, so that moving it does not lock anyone out of a store.
pub(super) fn short_type_name<T: ?Sized>() -> String {
    let mut short = String::new();
    for (at, segment) in std::any::type_name::<T>().split("::").enumerate() {
        if at > 0 {
            let is_path = |c: char| c.is_alphanumeric() || matches!(c, '_' | '{' | '}');
            short.truncate(short.trim_end_matches(is_path).len());
        }
        short.push_str(segment);
    }
    short
}

#[test]
fn type_names_lose_their_paths() {
    struct Account<T>(T);
    assert_eq!(
        short_type_name::<[Account<std::num::Wrapping<u32>>; 2]>(),
        "[Account<Wrapping<u32>>; 2]"
    );
    assert_eq!(short_type_name::<[u8; 32]>(), "[u8; 32]");
}
