//! What a key can be said to start with.

use super::Key;
use crate::memory::ordered::KeyBytes;

/// What [`prefix`](crate::Collection::prefix) takes for keys of type `K`: the leading fields of a
/// tuple, the start of a string, or the leading bytes of any other key as it is stored. This trait is
/// sealed.
#[diagnostic::on_unimplemented(
    message = "a key of type `{K}` cannot start with `{Self}`",
    note = "the prefix of a tuple is its first field, or a tuple of its leading fields",
    note = "to give several fields as `&str`, use `range((first, second, ..))`"
)]
pub trait Prefix<K: Key + ?Sized>: Key {
    #[doc(hidden)]
    fn encode_prefix(&self) -> KeyBytes;
}

#[diagnostic::do_not_recommend]
impl<K: Key + ?Sized, P: Key + Starts<K::Plain> + ?Sized> Prefix<K> for P {
    #[inline]
    fn encode_prefix(&self) -> KeyBytes {
        self.encode_start()
    }
}

/// The same, for a key that is not a caller's own type.
pub trait Starts<K: ?Sized> {
    fn encode_start(&self) -> KeyBytes;
}

macro_rules! leading_bytes {
    ($([$($parameters:tt)*] $prefix:ty => $key:ty;)*) => {$(
        impl<$($parameters)*> Starts<$key> for $prefix {
            #[inline]
            fn encode_start(&self) -> KeyBytes {
                KeyBytes::from_slice(self.encode_key().as_ref())
            }
        }
    )*};
}

macro_rules! byte_prefixes {
    ($($key:ty),*) => {$(
        leading_bytes! {
            [] [u8] => $key;
            [const N: usize] [u8; N] => $key;
        }
    )*};
}

byte_prefixes!([u8], Vec<u8>, u8, u16, u32, u64, u128, i8, i16, i32, i64, i128);
#[cfg(feature = "uuid")]
byte_prefixes!(uuid::Uuid);

leading_bytes! {
    [const M: usize] [u8] => [u8; M];
    [const M: usize, const N: usize] [u8; N] => [u8; M];
    [] str => str;
    [] str => String;
    [] String => str;
    [] String => String;
}

macro_rules! leading_fields {
    ($($prefix:ty => [$($field:ident),*] $key:ty;)*) => {$(
        impl<$($field: Key<Owned = $field>),*> Starts<$key> for $prefix {
            #[inline]
            fn encode_start(&self) -> KeyBytes {
                let mut bytes = KeyBytes::new();
                self.encode_field(&mut bytes);
                bytes
            }
        }
    )*};
}

leading_fields! {
    A => [A, B] (A, B);
    A => [A, B, C] (A, B, C);
    A => [A, B, C, D] (A, B, C, D);
    (A, B) => [A, B, C] (A, B, C);
    (A, B) => [A, B, C, D] (A, B, C, D);
    (A, B, C) => [A, B, C, D] (A, B, C, D);
    str => [B] (String, B);
    str => [B, C] (String, B, C);
    str => [B, C, D] (String, B, C, D);
    [u8] => [B] (Vec<u8>, B);
    [u8] => [B, C] (Vec<u8>, B, C);
    [u8] => [B, C, D] (Vec<u8>, B, C, D);
}
