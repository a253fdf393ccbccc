//! The wall clock of a simulated host, and the time that its engine should make of it.

use std::time::{Duration, SystemTime};

use fastrand::Rng;

use crate::ManualClock;
use crate::ids::Time;

pub const SECOND: Duration = Duration::from_secs(1);

/// It moves by whole seconds, so that it stops on deadlines.
#[derive(Clone)]
pub struct Clock {
    /// Each life has a new one, so that copies of a world share nothing.
    manual: ManualClock,
    wall: Time,
    now: Time,
    /// No engine's time has been later.
    latest: Time,
    /// How many clients need it to stand still.
    pub holds: u32,
}

impl Clock {
    pub fn new() -> Self {
        let wall = Time(0).plus(1_000_000_000 * SECOND);
        Self { manual: ManualClock::new(), wall, now: wall, latest: wall, holds: 0 }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn is_set_back(&self) -> bool {
        self.wall < self.latest
    }

    /// The clock for the next life. It has often been set back.
    pub fn boot(&mut self, random: &mut Rng) -> ManualClock {
        (self.manual, self.holds) = (ManualClock::new(), 0);
        match random.u8(..4) {
            0 => self.set(self.latest.plus(random.u32(..5) * SECOND)),
            1 => self.set(self.wall),
            _ => self.step_back(random),
        }
        self.manual.clone()
    }

    /// Goes on from the time of an engine that has just opened.
    pub fn resume(&mut self, now: Time) {
        assert!(now >= self.wall, "the engine starts behind the wall clock");
        assert!(now <= self.latest, "the engine starts at a time that has yet to come");
        self.now = now;
    }

    /// Lets a second pass, or sets the clock back, which a running engine has to ignore.
    pub fn tick(&mut self, random: &mut Rng) {
        if random.u8(..16) == 0 {
            self.step_back(random);
        } else if self.holds == 0 {
            (self.wall, self.now) = (self.wall.plus(SECOND), self.now.plus(SECOND));
            self.latest = self.latest.max(self.now);
            self.manual.advance(SECOND);
        }
    }

    fn step_back(&mut self, random: &mut Rng) {
        self.set(Time(self.wall.0 - Time(0).plus(random.u32(1..60) * SECOND).0));
    }

    fn set(&mut self, wall: Time) {
        (self.wall, self.latest) = (wall, self.latest.max(wall));
        self.manual.set(SystemTime::UNIX_EPOCH + Time(0).until(wall));
    }
}
