//! A range of keys in one form, and the condition by which a shard checks one for phantoms.

use std::ops::Bound;

use super::ops::{Op, Ops, Verb};
use crate::format::slot::{KEY_BYTES_MAX, Stored};
use crate::ids::{CollectionId, KeyHash};
use crate::memory::ordered::{Direction, KeyBytes};

/// The keys from `start` up to, and not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyInterval {
    pub start: KeyBytes,
    pub end: Option<KeyBytes>,
}

/// The first string of bytes that sorts after `key`, as far as any real key can tell.
fn successor(key: &[u8]) -> KeyBytes {
    key.iter().take(KEY_BYTES_MAX).copied().chain([0]).collect()
}

impl KeyInterval {
    /// A bound may be longer than any key.
    pub fn new([lower, upper]: [Bound<KeyBytes>; 2]) -> Self {
        let at = |key: KeyBytes| if key.len() > KEY_BYTES_MAX { successor(&key) } else { key };
        let start = match lower {
            Bound::Unbounded => KeyBytes::new(),
            Bound::Included(key) => at(key),
            Bound::Excluded(key) => successor(&key),
        };
        let end = match upper {
            Bound::Unbounded => None,
            Bound::Included(key) => Some(successor(&key)),
            Bound::Excluded(key) => Some(at(key)),
        };
        Self { start, end }
    }

    pub fn bounds(&self) -> [Bound<&[u8]>; 2] {
        [
            Bound::Included(&self.start),
            self.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
        ]
    }

    pub fn is_empty(&self) -> bool {
        !self.contains(&self.start)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }

    /// What is left once a scan in `direction` has passed `key`.
    pub fn beyond(&self, key: &[u8], direction: Direction) -> Self {
        match direction {
            Direction::Forward => Self { start: successor(key), end: self.end.clone() },
            Direction::Backward => Self { start: self.start.clone(), end: Some(key.into()) },
        }
    }

    /// What such a scan has then passed, including `key`.
    pub fn through(&self, key: &[u8], direction: Direction) -> Self {
        match direction {
            Direction::Forward => Self { start: self.start.clone(), end: Some(successor(key)) },
            Direction::Backward => Self { start: key.into(), end: self.end.clone() },
        }
    }

    /// What is left once a scan in `direction` has skipped `other`, if that covers where it starts.
    pub fn past(self, other: &Self, direction: Direction) -> Self {
        let ends_within = other
            .end
            .as_ref()
            .is_none_or(|limit| self.end.as_ref().is_some_and(|end| end <= limit))
            && self.end.as_ref().is_none_or(|end| other.start < *end);
        match (direction, &other.end) {
            (Direction::Forward, Some(end)) if other.contains(&self.start) => {
                Self { start: end.clone(), ..self }
            }
            (Direction::Backward, _) if ends_within => {
                Self { end: Some(other.start.clone()), ..self }
            }
            _ => self,
        }
    }

    /// Both as one, if either starts where the other ends.
    pub fn joined(&self, other: &Self) -> Option<Self> {
        let join = |lower: &Self, upper: &Self| {
            (lower.end.as_ref() == Some(&upper.start))
                .then(|| Self { start: lower.start.clone(), end: upper.end.clone() })
        };
        join(self, other).or_else(|| join(other, self))
    }

    /// Adds the condition that a shard has `count` keys in this interval, which is not empty.
    pub fn require_count(&self, collection: CollectionId, count: u32, ops: &mut Ops) {
        let value = [&count.to_le_bytes(), self.end.as_deref().unwrap_or_default()].concat();
        let (verb, hash, value) = (Verb::RequireCount, KeyHash(0), Stored::Inline(&value));
        ops.push(Op { verb, collection, hash, key: &self.start, value });
    }

    /// The interval and the count of such a condition.
    pub fn of_condition(op: &Op<'_>) -> (Self, u32) {
        let (count, end) = op.value.bytes().split_first_chunk().expect("it starts with the count");
        let end = (!end.is_empty()).then(|| end.into());
        (Self { start: op.key.into(), end }, u32::from_le_bytes(*count))
    }
}
