//! The time by which entries expire.
//!
//! An engine's clock follows the wall clock forwards, and never backwards: when that is set back, the
//! engine's runs on from where it was, at the pace of the monotonic clock. A store's clock also never
//! starts before its shards' horizons.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant, SystemTime};

use super::coordinator::Coordinator;
use crate::ids::Time;
use crate::sync::lock;

/// A clock that moves only when it is told to, such as for testing expiry without sleeping. Clones
/// show the same time.
///
/// ```
/// use std::time::Duration;
///
/// use pinslot::{CollectionOptions, Config, Engine, FixedMap, ManualClock};
///
/// let clock = ManualClock::new();
/// let engine = Engine::temporary(Config::default().clock(&clock))?;
/// let codes: FixedMap<u64, u32> =
///     engine.collection("codes", CollectionOptions::default().expiring())?;
/// codes.put_for(&7, &123_456, Duration::from_secs(300))?;
/// clock.advance(Duration::from_secs(300));
/// assert_eq!(codes.get(&7)?, None);
/// # Ok::<(), pinslot::Error>(())
/// ```
#[derive(Clone)]
pub struct ManualClock(Arc<Mutex<Hands>>);

struct Hands {
    reading: Reading,
    /// The engines to wake when it moves.
    engines: Vec<Weak<Coordinator>>,
}

#[derive(Clone, Copy)]
struct Reading {
    wall: Time,
    /// Since some fixed moment.
    elapsed_nanos: u64,
}

impl ManualClock {
    /// One that shows the present time.
    #[must_use]
    pub fn new() -> Self {
        let reading = Reading { wall: wall_time(SystemTime::now()), elapsed_nanos: 0 };
        Self(Arc::new(Mutex::new(Hands { reading, engines: Vec::new() })))
    }

    /// The time that it shows.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(lock(&self.0).reading.wall.0)
    }

    /// Lets time pass.
    pub fn advance(&self, span: Duration) {
        self.adjust(|reading| {
            reading.wall = reading.wall.plus(span);
            reading.elapsed_nanos = Time(reading.elapsed_nanos).plus(span).0;
        });
    }

    /// Steps the clock forwards or back while no time passes, as an operator or NTP might.
    pub fn set(&self, time: SystemTime) {
        self.adjust(|reading| reading.wall = wall_time(time));
    }

    fn adjust(&self, change: impl FnOnce(&mut Reading)) {
        let mut hands = lock(&self.0);
        change(&mut hands.reading);
        let engines: Vec<_> = hands.engines.iter().filter_map(Weak::upgrade).collect();
        drop(hands);
        engines.iter().for_each(|engine| engine.wake_all());
    }

    pub(crate) fn attach(&self, engine: &Arc<Coordinator>) {
        let engines = &mut lock(&self.0).engines;
        engines.retain(|other| other.strong_count() > 0);
        engines.push(Arc::downgrade(engine));
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ManualClock").field(&self.now()).finish()
    }
}

fn wall_time(time: SystemTime) -> Time {
    Time(0).plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

enum Source {
    System { started: Instant },
    Manual(ManualClock),
}

pub struct Clock {
    source: Source,
    /// What it adds to the elapsed time. This only grows.
    offset_nanos: AtomicU64,
}

#[cfg(test)]
impl Default for Clock {
    fn default() -> Self {
        Self::new(None)
    }
}

impl Clock {
    pub fn new(manual: Option<ManualClock>) -> Self {
        let source = manual.map_or(Source::System { started: Instant::now() }, Source::Manual);
        // So that no deadline is ever zero.
        Self { source, offset_nanos: AtomicU64::new(1) }
    }

    #[inline]
    fn read(&self) -> Reading {
        match &self.source {
            // In this order, a pause between the two cannot put the offset ahead.
            Source::System { started } => Reading {
                wall: wall_time(SystemTime::now()),
                elapsed_nanos: started.elapsed().as_nanos() as u64,
            },
            Source::Manual(clock) => lock(&clock.0).reading,
        }
    }

    /// It is never less than an earlier result, on any thread.
    #[inline]
    pub fn now(&self) -> Time {
        self.now_or(Time(0))
    }

    /// The same, after moving on to `least` if it is behind that.
    #[inline]
    pub fn now_or(&self, least: Time) -> Time {
        let Reading { wall, elapsed_nanos } = self.read();
        let wanted = wall.max(least).0.saturating_sub(elapsed_nanos);
        let mut offset = self.offset_nanos.load(Ordering::Acquire);
        if wanted > offset {
            offset = self.offset_nanos.fetch_max(wanted, Ordering::AcqRel).max(wanted);
        }
        Time(elapsed_nanos.saturating_add(offset).min(Time::NEVER.0 - 1))
    }

    /// How long to sleep for it to reach `time`. A manual clock wakes the shards by itself.
    pub fn sleep_until(&self, time: Time) -> Option<Duration> {
        (matches!(self.source, Source::System { .. }) && time < Time::NEVER)
            .then(|| self.now().until(time))
    }
}

/// A time that one thread moves on, and others read.
#[derive(Default)]
pub struct Horizon(AtomicU64);

impl Horizon {
    #[inline]
    pub fn get(&self) -> Time {
        Time(self.0.load(Ordering::Acquire))
    }

    pub fn advance(&self, time: Time) {
        self.0.fetch_max(time.0, Ordering::AcqRel);
    }
}
