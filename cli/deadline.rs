//! Deadlines as times of day.
//!
//! The library speaks only of the time that an entry has left. Against a running clock, each
//! conversion would move a deadline a little, and no import could tell that it already has an
//! entry. So a command that deals in deadlines opens its store on a [`Clock`] that stands still.

use std::fmt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use pinslot::{Config, Engine, ManualClock};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::failure::Result;
use crate::store;
use crate::table::Table;

/// When an entry expires, in nanoseconds since 1970. In JSON it is an RFC 3339 time in UTC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Deadline(u64);

impl Deadline {
    /// As in the library, this also stands for every time after the year 2554.
    pub const NEVER: Self = Self(u64::MAX);

    pub fn is_never(&self) -> bool {
        *self == Self::NEVER
    }

    fn at(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
    }

    fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    /// Splits a value that a salvage found in an expiring collection. Unlike any other that the
    /// library hands out, it still ends with its deadline.
    pub fn split_off(stored: &[u8]) -> (&[u8], Self) {
        let split = stored.split_last_chunk();
        split.map_or((stored, Self::NEVER), |(own, last)| (own, Self(u64::from_le_bytes(*last))))
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0)).fmt(f)
    }
}

impl Serialize for Deadline {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Deadline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let json = serde_json::Value::deserialize(deserializer)?;
        let text = json.as_str().filter(|text| text.is_ascii());
        text.and_then(|text| humantime::parse_rfc3339(text).ok()).map(Self::at).ok_or_else(|| {
            de::Error::custom(r#"`expires` has to be a time in UTC, like "2030-01-31T23:59:00Z""#)
        })
    }
}

/// The clock of one engine. It shows the moment at which the store was opened.
#[derive(Clone, Copy)]
pub struct Clock {
    now: Deadline,
}

impl Clock {
    pub fn open(directory: &Path, config: Config) -> Result<(Engine, Self)> {
        let engine_clock = ManualClock::new();
        let engine = store::open(directory, config.clock(&engine_clock))?;
        // A large store takes a while to open.
        let now = SystemTime::now();
        engine_clock.set(now);
        Ok((engine, Self { now: Deadline::at(now) }))
    }

    /// Changes no byte of the store.
    pub fn read(directory: &Path) -> Result<(Engine, Self)> {
        Self::open(directory, store::config().read_only(true))
    }

    /// The deadline of a key that is known to have a value.
    pub fn deadline(self, table: &Table, key: &[u8]) -> Result<Deadline> {
        if !table.info.expiring {
            return Ok(Deadline::NEVER);
        }
        Ok(self.now.plus(table.map.time_left(key)?.unwrap_or_default()))
    }

    /// Zero if it has passed, and `Duration::MAX` if it is never, as the library has it.
    pub fn time_left(self, deadline: Deadline) -> Duration {
        match deadline {
            Deadline::NEVER => Duration::MAX,
            Deadline(nanoseconds) => Duration::from_nanos(nanoseconds.saturating_sub(self.now.0)),
        }
    }
}
