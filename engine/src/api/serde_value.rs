//! Values of any type that serde can write and read.

use std::borrow::Cow;
use std::fmt::Debug;
use std::ops::{Deref, DerefMut};

use ref_cast::{RefCastCustom, ref_cast_custom};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::type_name::stable_type_name;
use super::{Value, sealed};
use crate::bytes::Bytes;

/// How deep ciborium reads.
const DEPTH_MAX: usize = 256;

/// Makes a [`Value`] of any type that serde can write and read. It needs the feature `serde`.
///
/// It is stored as [CBOR](https://www.rfc-editor.org/rfc/rfc8949), with the names of its fields, in up
/// to 16 MiB and 256 levels. So fields can be reordered or removed, and one can be added if it is an
/// `Option` or has `#[serde(default)]`. Only the [name](Value#the-recorded-name) of `T` is checked when a
/// collection is opened: a value that no longer fits is an error when it is read.
///
/// Each value is read back before it is written, and refused if that fails. Serde cannot read an IP
/// address, a `()` or a 128-bit integer from CBOR within a `flatten`, `tag` or `untagged` type. As in JSON,
/// `Some(None)` comes back as `None`.
///
/// Conditions compare bytes, and two equal `HashMap`s may be written differently. Use a `BTreeMap`, or a
/// [transaction](crate::Engine::transact).
///
/// ```
/// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
/// use pinslot::{Map, Serde};
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct User {
///     email: String,
///     #[serde(default)]
///     roles: Vec<String>,
/// }
///
/// let users: Map<str, Serde<User>> = engine.map("users")?;
/// users.put("ann", &Serde(User { email: "ann@example.com".into(), roles: vec![] }))?;
/// assert_eq!(users.get("ann")?.unwrap().email, "ann@example.com");
/// # Ok::<(), pinslot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, RefCastCustom)]
#[repr(transparent)]
pub struct Serde<T>(pub T);

impl<T> Serde<T> {
    /// For storing a value that is only borrowed.
    #[allow(unsafe_code, reason = "the macro checks that the cast is sound")]
    #[ref_cast_custom]
    #[must_use]
    pub fn from_ref(value: &T) -> &Self;
}

impl<T> From<T> for Serde<T> {
    fn from(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for Serde<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Serde<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> sealed::Value for Serde<T> {}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Value for Serde<T> {
    type Owned = Self;
    const WIDTH: Option<usize> = None;

    /// The tool knows the encoding by this name, so a chosen one keeps the wrapper.
    fn value_type_name(chosen: Option<String>) -> String {
        let name = chosen.unwrap_or_else(stable_type_name::<T>);
        if name.starts_with("Serde<") { name } else { format!("Serde<{name}>") }
    }

    fn encode_value(&self) -> Result<Cow<'_, [u8]>, String> {
        let mut bytes = Vec::with_capacity(128);
        ciborium::into_writer(&self.0, &mut bytes).map_err(|error| match error {
            ciborium::ser::Error::Value(reason) => reason,
            ciborium::ser::Error::Io(cause) => cause.to_string(),
        })?;
        read::<T>(&bytes).map_err(|reason| format!("it could not be read back: {reason}"))?;
        Ok(bytes.into())
    }

    fn decode_value(bytes: &[u8]) -> Option<Self> {
        read(bytes).ok().map(Self)
    }

    fn decode_owned(bytes: Bytes) -> Result<Self, String> {
        read(&bytes).map(Self)
    }
}

fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    // A type that borrows a string while it is being read needs room for all of that.
    let mut scratch = smallvec::SmallVec::<[u8; 256]>::from_elem(0, bytes.len());
    ciborium::de::from_reader_with_buffer(bytes, &mut scratch).map_err(explain)
}

fn explain(error: ciborium::de::Error<impl Debug>) -> String {
    use ciborium::de::Error;
    match error {
        Error::Semantic(_, reason) => reason,
        Error::RecursionLimitExceeded => format!("it is more than {DEPTH_MAX} levels deep"),
        Error::Io(_) | Error::Syntax(_) => "it is not valid CBOR".into(),
    }
}
