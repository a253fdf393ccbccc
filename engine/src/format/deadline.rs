//! The deadline that ends each value of an expiring collection.
//!
//! To the journal, checkpoints, backups and followers it is just a part of the value. A large value
//! has a copy of it in its reference, so that a slot alone says when its key expires.

use super::slot::Stored;
use crate::ids::Time;

pub const DEADLINE_BYTES: usize = size_of::<Time>();

/// No entry has this deadline. In a condition, it matches any.
pub const ANY_DEADLINE: Time = Time(0);

/// What a collection adds to each value that it stores.
#[inline(always)]
pub fn deadline_bytes(is_expiring: bool) -> usize {
    if is_expiring { DEADLINE_BYTES } else { 0 }
}

pub fn with_deadline(value: &[u8], deadline: Time) -> Vec<u8> {
    [value, &deadline.0.to_le_bytes()].concat()
}

#[inline]
pub fn without_deadline(stored: &[u8]) -> &[u8] {
    &stored[..stored.len().saturating_sub(DEADLINE_BYTES)]
}

impl Stored<'_> {
    /// This means something only in an expiring collection.
    #[inline]
    pub fn deadline(&self) -> Time {
        match self {
            Self::Inline(bytes) => {
                bytes.last_chunk().map_or(Time::NEVER, |last| Time(u64::from_le_bytes(*last)))
            }
            Self::Blob(blob) => Time(blob.deadline.get()),
        }
    }

    /// Whether a value of an expiring collection is the one that a condition asks for.
    pub fn meets(&self, required: &Self) -> bool {
        match (self, required) {
            (Self::Inline(held), Self::Inline(wanted)) if required.deadline() == ANY_DEADLINE => {
                without_deadline(held) == without_deadline(wanted)
            }
            _ => self == required,
        }
    }
}
