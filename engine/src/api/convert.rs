//! Between a collection's types and the bytes that it stores.

use std::borrow::Cow;

use super::{Collection, Key, Order, Value};
use crate::bytes::Bytes;
use crate::client::CollectionState;
use crate::error::{Error, Result};
use crate::ids::Time;

impl<K: Key + ?Sized, V: Value + ?Sized, O: Order> Collection<K, V, O> {
    /// The value alone, with no deadline.
    #[inline(always)]
    pub(super) fn encode_own<'a>(&self, value: &'a V) -> Result<Cow<'a, [u8]>> {
        value.encode_value().map_err(|reason| {
            let name = self.raw.entry.name();
            Error::Invalid(format!("a value for collection {name:?} cannot be stored: {reason}"))
        })
    }

    #[inline(always)]
    pub(super) fn encode<'a>(&self, value: &'a V, deadline: Time) -> Result<Cow<'a, [u8]>> {
        Ok(self.raw.to_stored(self.encode_own(value)?, deadline))
    }

    #[inline]
    pub(super) fn encode_optional<'a>(
        &self,
        value: Option<&'a V>,
        deadline: Time,
    ) -> Result<Option<Cow<'a, [u8]>>> {
        value.map(|value| self.encode(value, deadline)).transpose()
    }
}

// These need no handle, which a hook must not hold.
impl CollectionState {
    #[inline]
    pub(super) fn decode_key<K: Key + ?Sized>(&self, bytes: &[u8]) -> Result<K::Owned> {
        K::decode_key(bytes)
            .ok_or_else(|| misfit(self, "key", &format!("it is {:?}", Bytes::from(bytes))))
    }

    /// If this fails, [`Self::decode`] says why.
    #[inline(always)]
    pub(super) fn try_decode<V: Value + ?Sized>(&self, stored: &[u8]) -> Option<V::Owned> {
        V::decode_value(self.own_bytes(stored))
    }

    #[inline]
    pub(super) fn decode<V: Value + ?Sized>(&self, mut stored: Bytes) -> Result<V::Owned> {
        stored.truncate(self.own_bytes(&stored).len());
        V::decode_owned(stored).map_err(|reason| misfit(self, "value", &reason))
    }
}

#[cold]
fn misfit(collection: &CollectionState, what: &str, reason: &str) -> Error {
    let name = collection.name();
    Error::Invalid(format!("a {what} in collection {name:?} does not fit its type: {reason}"))
}
