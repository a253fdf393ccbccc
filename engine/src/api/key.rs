//! Keys, and their encoding as bytes whose order is the keys' own.

use std::borrow::Borrow;
use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use super::sealed;
use crate::bytes::Bytes;
use crate::memory::ordered::KeyBytes;

/// What can be a key: an integer, a byte array, a tuple of up to four of those, or `[u8]`. It takes
/// 1 to 1,024 bytes.
///
/// Integers are stored big-endian, the signed ones with their sign bit flipped, and a tuple's
/// fields end to end. So keys sort as Rust sorts them.
///
/// This trait is sealed. To use a type of your own as a key, convert it to one of these.
pub trait Key: sealed::Key + Send + Sync + 'static {
    /// What a scan yields: the key itself, or [`Bytes`] for `[u8]`.
    type Owned: Borrow<Self> + Send;

    #[doc(hidden)]
    const WIDTH: Option<usize>;
    #[doc(hidden)]
    fn type_name() -> String;
    #[doc(hidden)]
    fn encode(&self) -> impl AsRef<[u8]> + Send + Sync;
    #[doc(hidden)]
    fn decode(bytes: &[u8]) -> Option<Self::Owned>;
}

/// What [`prefix`](crate::Collection::prefix) takes for keys of type `K`: the leading fields of a
/// tuple, or the leading bytes of any other key as it is stored. This trait is sealed.
pub trait Prefix<K: Key + ?Sized>: Key {}

impl sealed::Key for [u8] {}

impl Key for [u8] {
    type Owned = Bytes;
    const WIDTH: Option<usize> = None;

    fn type_name() -> String {
        "[u8]".into()
    }

    #[inline(always)]
    fn encode(&self) -> impl AsRef<[u8]> + Send + Sync {
        self
    }

    fn decode(bytes: &[u8]) -> Option<Bytes> {
        Some(bytes.into())
    }
}

impl<const N: usize> sealed::Key for [u8; N] {}

impl<const N: usize> Key for [u8; N] {
    type Owned = Self;
    const WIDTH: Option<usize> = Some(N);

    fn type_name() -> String {
        format!("[u8; {N}]")
    }

    #[inline(always)]
    fn encode(&self) -> impl AsRef<[u8]> + Send + Sync {
        self
    }

    #[inline(always)]
    fn decode(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok()
    }
}

impl Prefix<[u8]> for [u8] {}
impl<const N: usize> Prefix<[u8]> for [u8; N] {}
impl<const M: usize> Prefix<[u8; M]> for [u8] {}
impl<const M: usize, const N: usize> Prefix<[u8; M]> for [u8; N] {}

macro_rules! integer_keys {
    ($($integer:ident)*) => {$(
        impl sealed::Key for $integer {}

        impl Key for $integer {
            type Owned = Self;
            const WIDTH: Option<usize> = Some(size_of::<Self>());

            fn type_name() -> String {
                stringify!($integer).into()
            }

            // `MIN` is the sign bit, or zero if there is none.
            #[inline(always)]
            fn encode(&self) -> impl AsRef<[u8]> + Send + Sync {
                (self ^ Self::MIN).to_be_bytes()
            }

            #[inline(always)]
            fn decode(bytes: &[u8]) -> Option<Self> {
                Some(Self::from_be_bytes(bytes.try_into().ok()?) ^ Self::MIN)
            }
        }

        impl Prefix<$integer> for [u8] {}
        impl<const N: usize> Prefix<$integer> for [u8; N] {}
    )*};
}

integer_keys!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);

macro_rules! tuple_key {
    ($($field:ident $at:tt),*) => {
        impl<$($field: Key<Owned = $field>),*> sealed::Key for ($($field,)*) {}

        impl<$($field: Key<Owned = $field>),*> Key for ($($field,)*) {
            type Owned = Self;
            const WIDTH: Option<usize> = Some(0 $(+ $field::WIDTH.unwrap())*);

            fn type_name() -> String {
                format!("({})", [$($field::type_name()),*].join(", "))
            }

            #[inline(always)]
            fn encode(&self) -> impl AsRef<[u8]> + Send + Sync {
                let mut bytes = KeyBytes::new();
                $(bytes.extend_from_slice(self.$at.encode().as_ref());)*
                bytes
            }

            #[inline(always)]
            fn decode(mut bytes: &[u8]) -> Option<Self> {
                let fields = ($($field::decode(bytes.split_off(..$field::WIDTH?)?)?,)*);
                bytes.is_empty().then_some(fields)
            }
        }
    };
}

tuple_key!(A 0, B 1);
tuple_key!(A 0, B 1, C 2);
tuple_key!(A 0, B 1, C 2, D 3);

macro_rules! tuple_prefixes {
    ($($prefix:ty => ($($field:ident),*);)*) => {$(
        impl<$($field: Key<Owned = $field>),*> Prefix<($($field,)*)> for $prefix {}
    )*};
}

tuple_prefixes! {
    A => (A, B);
    A => (A, B, C);
    (A, B) => (A, B, C);
    A => (A, B, C, D);
    (A, B) => (A, B, C, D);
    (A, B, C) => (A, B, C, D);
}

/// A range of keys: any of Rust's range expressions, or a pair of [`Bound`]s, over keys or over
/// anything that borrows as one. This trait is sealed.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let words = engine.bytes_tree("words")?;
/// for word in ["ant", "bee", "cat"] {
///     words.put(word.as_bytes(), b"")?;
/// }
/// assert_eq!(words.range("b".as_bytes()..).count(), 2);
/// assert_eq!(words.range(b"a".to_vec()..=b"bee".to_vec()).count(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait KeyRange<K: Key + ?Sized>: sealed::Range {
    #[doc(hidden)]
    fn bounds(&self) -> [Bound<&K>; 2];
}

impl sealed::Range for RangeFull {}

impl<K: Key + ?Sized> KeyRange<K> for RangeFull {
    fn bounds(&self) -> [Bound<&K>; 2] {
        [Bound::Unbounded; 2]
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<B> sealed::Range for $range {}

        impl<K: Key + ?Sized, B: Borrow<K>> KeyRange<K> for $range {
            fn bounds(&self) -> [Bound<&K>; 2] {
                let ends = [RangeBounds::<B>::start_bound(self), self.end_bound()];
                ends.map(|end| end.map(B::borrow))
            }
        }
    )*};
}

key_ranges!(
    Range<B>,
    RangeInclusive<B>,
    RangeFrom<B>,
    RangeTo<B>,
    RangeToInclusive<B>,
    (Bound<B>, Bound<B>)
);

pub(super) fn encode_range<K: Key + ?Sized>(range: &impl KeyRange<K>) -> [Bound<KeyBytes>; 2] {
    range.bounds().map(|end| end.map(|key| key.encode().as_ref().into()))
}
