//! A manual clock, and the time that an engine should make of it. All times count from its start.

use std::time::{Duration, SystemTime};

use pinslot::{CollectionOptions, Engine, FixedMap, ManualClock};

use super::program::Motion;

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub struct Clock {
    pub manual: ManualClock,
    wall: SystemTime,
    /// The engine's time, which is ahead of the wall's after a step back.
    now: Duration,
}

fn origin() -> SystemTime {
    SystemTime::UNIX_EPOCH + 50 * YEAR
}

fn probe(engine: &Engine) -> FixedMap<u8, u8> {
    engine.collection(Clock::COLLECTION, CollectionOptions::default().expiring()).unwrap()
}

fn time_of(engine: &Engine) -> Duration {
    2 * YEAR - probe(engine).time_left(&0).unwrap().unwrap()
}

impl Clock {
    /// It holds one entry with a distant deadline, whose time left tells an engine's time.
    pub const COLLECTION: &str = "clock";

    /// It shows a year, to leave room for steps back.
    pub fn new() -> Self {
        let clock = Self { manual: ManualClock::new(), wall: origin() + YEAR, now: YEAR };
        clock.manual.set(clock.wall);
        clock
    }

    /// Returns the time.
    pub fn start(&self, engine: &Engine) -> Duration {
        probe(engine).put_for(&0, &0, YEAR).unwrap();
        self.now
    }

    fn wall_time(&self) -> Duration {
        self.wall.duration_since(origin()).unwrap()
    }

    pub fn is_set_back(&self) -> bool {
        self.wall_time() < self.now
    }

    /// Returns the new time.
    pub fn take(&mut self, motion: Motion, engine: &Engine) -> Duration {
        match motion {
            Motion::Advance(span) => {
                self.manual.advance(span);
                (self.wall, self.now) = (self.wall + span, self.now + span);
            }
            Motion::StepForward(span) => self.wall += span,
            Motion::StepBack(span) => self.wall -= span,
        }
        self.manual.set(self.wall);
        self.now = self.now.max(self.wall_time());
        assert_eq!(time_of(engine), self.now);
        self.now
    }

    /// A store that has just been opened may have fallen back, as far as the wall clock.
    pub fn time_of_opened(&self, engine: &Engine) -> Duration {
        let now = time_of(engine);
        assert!((self.wall_time()..=self.now).contains(&now), "it starts at {now:?}");
        now
    }

    /// Goes on from the time of a reopened store, and returns that.
    pub fn resume(&mut self, engine: &Engine) -> Duration {
        self.now = self.time_of_opened(engine);
        self.now
    }
}
