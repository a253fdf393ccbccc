//! Keys, and their encoding as bytes whose order is the keys' own.

use std::borrow::Borrow;

use super::sealed;
use crate::bytes::Bytes;
use crate::memory::ordered::KeyBytes;

/// What can be a key. Keys sort as Rust sorts them, and take 1 to 1,024 bytes.
///
/// | type | stored as |
/// |---|---|
/// | an integer | big-endian, with any sign bit flipped |
/// | `bool` | 0 or 1 |
/// | `[u8; N]`, and `Uuid` with the feature `uuid` | its bytes |
/// | `str` or `String`, `[u8]` or `Vec<u8>` | its bytes |
/// | a tuple of two to four keys | its fields, end to end |
/// | a type of your own | what its [`CustomKey`] converts it to |
///
/// In a tuple, a `String` or a `Vec<u8>` has 255 put after each zero byte, and ends with two zeros.
///
/// ```
/// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
/// let logins: pinslot::Tree<(String, u64), str> = engine.tree("logins")?;
/// logins.put(&("al".into(), 1700), "laptop")?;
/// logins.put(&("alice".into(), 1600), "phone")?;
/// assert_eq!(logins.prefix("al").count(), 1);
/// # Ok::<(), pinslot::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a key",
    label = "not a key",
    note = "a key is `bool`, `str`, `[u8]`, `[u8; N]`, an integer other than `usize` and `isize`, a \
            tuple of two to four keys, or `Uuid` with pinslot's feature `uuid`",
    note = "in a tuple, use `String` for `str`, and `Vec<u8>` for `[u8]`",
    note = "for a type of your own, implement `pinslot::CustomKey`"
)]
pub trait Key: sealed::Key + Send + Sync + 'static {
    /// What a scan yields: the key itself, a `String` for `str`, or [`Bytes`] for `[u8]`.
    type Owned: Borrow<Self> + Send;

    /// Itself, or what a [`CustomKey`] comes down to.
    #[doc(hidden)]
    type Plain: ?Sized;

    #[doc(hidden)]
    const WIDTH: Option<usize>;

    #[doc(hidden)]
    fn key_type_name() -> String;

    #[doc(hidden)]
    fn encode_key(&self) -> impl AsRef<[u8]> + Send + Sync;

    #[doc(hidden)]
    fn decode_key(bytes: &[u8]) -> Option<Self::Owned>;

    /// Appends it as a field of a tuple. No field's bytes are the start of another's.
    #[doc(hidden)]
    #[inline(always)]
    fn encode_field(&self, out: &mut KeyBytes) {
        match Self::WIDTH {
            Some(_) => out.extend_from_slice(self.encode_key().as_ref()),
            None => escape(self.encode_key().as_ref(), out),
        }
    }

    /// Takes such a field off `bytes`.
    #[doc(hidden)]
    #[inline(always)]
    fn decode_field(bytes: &mut &[u8]) -> Option<Self::Owned> {
        match Self::WIDTH {
            Some(width) => Self::decode_key(bytes.split_off(..width)?),
            None => Self::decode_key(&unescape(bytes)?),
        }
    }
}

/// What follows a zero that is a part of a field, and one that ends it. The end sorts first.
const ESCAPED: u8 = 0xff;
const END: u8 = 0;

fn escape(field: &[u8], out: &mut KeyBytes) {
    for run in field.split_inclusive(|&byte| byte == 0) {
        out.extend_from_slice(run);
        out.extend(run.ends_with(&[0]).then_some(ESCAPED));
    }
    out.extend_from_slice(&[0, END]);
}

fn unescape(bytes: &mut &[u8]) -> Option<KeyBytes> {
    let mut field = KeyBytes::new();
    loop {
        field.extend_from_slice(bytes.split_off(..bytes.iter().position(|&byte| byte == 0)?)?);
        match bytes.split_off(..2)? {
            [_, END] => return Some(field),
            [_, ESCAPED] => field.push(0),
            _ => return None,
        }
    }
}

/// Makes a type of your own a [`Key`], by converting it to one that is. It sorts as that does.
///
/// The store records only that type, so a collection of `u64` keys also opens with a newtype of one.
///
/// ```
/// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
/// #[derive(Debug, PartialEq)]
/// struct UserId(u64);
///
/// impl pinslot::CustomKey for UserId {
///     type Repr = u64;
///
///     fn to_repr(&self) -> u64 {
///         self.0
///     }
///
///     fn from_repr(repr: u64) -> Option<Self> {
///         Some(Self(repr))
///     }
/// }
///
/// let balances: pinslot::FixedTree<UserId, i64> = engine.fixed_tree("balances")?;
/// balances.put(&UserId(7), &100)?;
/// assert_eq!(balances.first()?, Some((UserId(7), 100)));
/// # Ok::<(), pinslot::Error>(())
/// ```
pub trait CustomKey: Sized + Send + Sync + 'static {
    /// What it is stored as.
    type Repr: Key<Owned = Self::Repr>;

    /// Keys are the same if these are.
    fn to_repr(&self) -> Self::Repr;

    /// `None` if it stands for no key. A scan then yields an error in its place.
    fn from_repr(repr: Self::Repr) -> Option<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: CustomKey> sealed::Key for T {}

#[diagnostic::do_not_recommend]
impl<T: CustomKey> Key for T {
    type Owned = Self;
    type Plain = <T::Repr as Key>::Plain;
    const WIDTH: Option<usize> = T::Repr::WIDTH;

    fn key_type_name() -> String {
        T::Repr::key_type_name()
    }

    #[inline(always)]
    fn encode_key(&self) -> impl AsRef<[u8]> + Send + Sync {
        KeyBytes::from_slice(self.to_repr().encode_key().as_ref())
    }

    #[inline(always)]
    fn decode_key(bytes: &[u8]) -> Option<Self> {
        Self::from_repr(T::Repr::decode_key(bytes)?)
    }

    #[inline(always)]
    fn encode_field(&self, out: &mut KeyBytes) {
        self.to_repr().encode_field(out);
    }

    #[inline(always)]
    fn decode_field(bytes: &mut &[u8]) -> Option<Self> {
        Self::from_repr(T::Repr::decode_field(bytes)?)
    }
}

/// A key that is neither generic nor a tuple: its name, its width, and its two conversions.
macro_rules! simple_key {
    ($key:ty => $owned:ty, $name:expr, $width:expr, |$it:ident| $encode:expr, |$bytes:ident| $decode:expr) => {
        impl sealed::Key for $key {}

        impl Key for $key {
            type Owned = $owned;
            type Plain = Self;
            const WIDTH: Option<usize> = $width;

            fn key_type_name() -> String {
                $name.into()
            }

            #[inline(always)]
            fn encode_key(&self) -> impl AsRef<[u8]> + Send + Sync {
                let $it = self;
                $encode
            }

            #[inline(always)]
            fn decode_key($bytes: &[u8]) -> Option<$owned> {
                $decode
            }
        }
    };
}

simple_key!([u8] => Bytes, "[u8]", None, |it| it, |bytes| Some(bytes.into()));
simple_key!(Vec<u8> => Self, "[u8]", None, |it| it, |bytes| Some(bytes.into()));
simple_key!(str => String, "str", None, |it| it, |bytes| String::from_utf8(bytes.into()).ok());
simple_key!(String => Self, "str", None, |it| it, |bytes| <str as Key>::decode_key(bytes));
simple_key!(bool => Self, "bool", Some(1), |it| [u8::from(*it)], |bytes| {
    matches!(bytes, [0 | 1]).then(|| bytes[0] == 1)
});
#[cfg(feature = "uuid")]
simple_key!(uuid::Uuid => Self, "Uuid", Some(16), |it| it, |bytes| Self::from_slice(bytes).ok());

// `MIN` is the sign bit, or zero if there is none.
macro_rules! integer_keys {
    ($($integer:ident)*) => {$(
        simple_key!(
            $integer => Self,
            stringify!($integer),
            Some(size_of::<Self>()),
            |it| (it ^ Self::MIN).to_be_bytes(),
            |bytes| Some(Self::from_be_bytes(bytes.try_into().ok()?) ^ Self::MIN)
        );
    )*};
}

integer_keys!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);

impl<const N: usize> sealed::Key for [u8; N] {}

impl<const N: usize> Key for [u8; N] {
    type Owned = Self;
    type Plain = Self;
    const WIDTH: Option<usize> = Some(N);

    fn key_type_name() -> String {
        format!("[u8; {N}]")
    }

    #[inline(always)]
    fn encode_key(&self) -> impl AsRef<[u8]> + Send + Sync {
        self
    }

    #[inline(always)]
    fn decode_key(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok()
    }
}

const fn total_width(fields: &[Option<usize>]) -> Option<usize> {
    match fields {
        [] => Some(0),
        [first, rest @ ..] => match (first, total_width(rest)) {
            (Some(first), Some(rest)) => Some(*first + rest),
            _ => None,
        },
    }
}

macro_rules! tuple_key {
    ($($field:ident $at:tt),*) => {
        impl<$($field: Key<Owned = $field>),*> sealed::Key for ($($field,)*) {}

        impl<$($field: Key<Owned = $field>),*> Key for ($($field,)*) {
            type Owned = Self;
            type Plain = Self;
            const WIDTH: Option<usize> = total_width(&[$($field::WIDTH),*]);

            fn key_type_name() -> String {
                format!("({})", [$($field::key_type_name()),*].join(", "))
            }

            #[inline(always)]
            fn encode_key(&self) -> impl AsRef<[u8]> + Send + Sync {
                let mut bytes = KeyBytes::new();
                self.encode_field(&mut bytes);
                bytes
            }

            #[inline(always)]
            fn decode_key(mut bytes: &[u8]) -> Option<Self> {
                Self::decode_field(&mut bytes).filter(|_| bytes.is_empty())
            }

            #[inline(always)]
            fn encode_field(&self, out: &mut KeyBytes) {
                $(self.$at.encode_field(out);)*
            }

            #[inline(always)]
            fn decode_field(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($field::decode_field(bytes)?,)*))
            }
        }
    };
}

tuple_key!(A 0, B 1);
tuple_key!(A 0, B 1, C 2);
tuple_key!(A 0, B 1, C 2, D 3);
