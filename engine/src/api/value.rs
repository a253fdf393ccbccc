//! Values that are stored as the bytes that they are in memory.

use std::borrow::{Borrow, Cow};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::sealed;
use super::type_name::stable_type_name;
use crate::bytes::Bytes;

/// What can be a value: any plain-old-data type; or up to 16 MiB of `str`, of `[u8]`, or of any
/// type that serde can write, in a `Serde` (with the feature `serde`).
///
/// Plain old data is whatever has [`zerocopy`]'s `FromBytes`, `IntoBytes` and `Immutable`:
/// integers, floats, arrays of them, and structs that derive those three. With its key it takes at
/// most 65,520 bytes. This trait cannot be implemented in any other way.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// use pinslot::zerocopy::{FromBytes, Immutable, IntoBytes};
///
/// #[derive(FromBytes, IntoBytes, Immutable)]
/// #[zerocopy(crate = "pinslot::zerocopy")] // Not needed if you depend on zerocopy yourself.
/// #[repr(C)]
/// struct Account {
///     cents: i64,
///     opened: u64,
/// }
///
/// let accounts: pinslot::FixedMap<u32, Account> = engine.fixed_map("accounts")?;
/// accounts.put(&1, &Account { cents: 250, opened: 2024 })?;
/// assert_eq!(accounts.info().value_type, "Account");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A value is stored as the bytes that it is in memory. Give a struct `#[repr(C)]`, or the compiler
/// is free to reorder its fields from one build to the next.
///
/// # The recorded name
///
/// A store records the value type's name, and in a fixed collection its size, and checks them when
/// the collection is opened. It will not notice if two fields change places, unless those are
/// [recorded](crate::CollectionOptions::fields) too.
///
/// The name is that of [`std::any::type_name`], which Rust does not promise to keep. So whatever a
/// compiler may spell as it likes is left out: module paths, lifetimes, spacing and the suffixes of
/// numbers. That settles the names of primitives, of your own types without parameters, and of
/// arrays of those. The name can still change if you rename a type, if a library does (`NonZeroU32`
/// became `NonZero<u32>`), or if a compiler starts to show a default parameter.
///
/// Opening then fails with [`WrongType`](crate::Error::WrongType), which shows the recorded name,
/// and no data is lost. Give that name to [`value_type`](crate::CollectionOptions::value_type), or
/// use that from the start and depend on no compiler.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a value",
    label = "not a value",
    note = "for text or bytes use `str` or `[u8]`, with `Engine::map` or `tree`, and for a flag `u8`",
    note = "for a type with `Serialize` and `Deserialize` use `pinslot::Serde<{Self}>`, with \
            pinslot's feature `serde`",
    note = "for a struct of numbers add `#[repr(C)]`, and derive zerocopy's `FromBytes`, `IntoBytes` \
            and `Immutable`"
)]
pub trait Value: sealed::Value + Send + Sync + 'static {
    /// What a read returns: the value itself, a `String` for `str`, or [`Bytes`] for `[u8]`.
    type Owned: Borrow<Self> + Send + Sync;

    #[doc(hidden)]
    const WIDTH: Option<usize>;

    /// The name to record, if the caller has `chosen` one or not.
    #[doc(hidden)]
    fn value_type_name(chosen: Option<String>) -> String {
        chosen.unwrap_or_else(stable_type_name::<Self>)
    }

    /// An error is the reason.
    #[doc(hidden)]
    fn encode_value(&self) -> Result<Cow<'_, [u8]>, String>;

    #[doc(hidden)]
    fn decode_value(bytes: &[u8]) -> Option<Self::Owned>;

    #[doc(hidden)]
    fn decode_owned(bytes: Bytes) -> Result<Self::Owned, String> {
        Self::decode_value(&bytes).ok_or_else(|| format!("it has {} bytes", bytes.len()))
    }
}

#[diagnostic::do_not_recommend]
impl<T: FromBytes + IntoBytes + Immutable + Send + Sync + 'static> sealed::Value for T {}

#[diagnostic::do_not_recommend]
impl<T: FromBytes + IntoBytes + Immutable + Send + Sync + 'static> Value for T {
    type Owned = Self;
    const WIDTH: Option<usize> = Some(size_of::<Self>());

    #[inline(always)]
    fn encode_value(&self) -> Result<Cow<'_, [u8]>, String> {
        Ok(self.as_bytes().into())
    }

    #[inline(always)]
    fn decode_value(bytes: &[u8]) -> Option<Self> {
        Self::read_from_bytes(bytes).ok()
    }
}

impl sealed::Value for [u8] {}

impl Value for [u8] {
    type Owned = Bytes;
    const WIDTH: Option<usize> = None;

    #[inline(always)]
    fn encode_value(&self) -> Result<Cow<'_, [u8]>, String> {
        Ok(self.into())
    }

    #[inline(always)]
    fn decode_value(bytes: &[u8]) -> Option<Bytes> {
        Some(bytes.into())
    }

    fn decode_owned(bytes: Bytes) -> Result<Bytes, String> {
        Ok(bytes)
    }
}

impl sealed::Value for str {}

impl Value for str {
    type Owned = String;
    const WIDTH: Option<usize> = None;

    #[inline(always)]
    fn encode_value(&self) -> Result<Cow<'_, [u8]>, String> {
        Ok(self.as_bytes().into())
    }

    #[inline]
    fn decode_value(bytes: &[u8]) -> Option<String> {
        String::from_utf8(bytes.into()).ok()
    }

    fn decode_owned(bytes: Bytes) -> Result<String, String> {
        String::from_utf8(bytes.into()).map_err(|error| error.to_string())
    }
}
