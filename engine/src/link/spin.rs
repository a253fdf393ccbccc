//! Waiting without sleeping, for as long as that keeps paying off.
//!
//! Waking a thread on an idle core can take as long as a fast sync, above all in a virtual
//! machine. So a thread whose recent waits were short polls instead, yielding between polls so
//! that it takes only time that nothing else wants. One whose waits are long goes straight to
//! sleep, and so an idle engine uses no CPU.

use std::time::{Duration, Instant};

const CREDIT_MAX: i16 = 16;
/// How many short waits it takes to make up for a long one.
const LONG_WAIT_COST: i16 = 2;
/// The most that a yield costs if it gives away a whole time slice. A sleeper would have been let
/// back in ahead of whatever took it.
const LOST_CORE_COST_MAX: i16 = 512;

#[derive(Clone, Copy, Default)]
pub struct Spinner {
    /// It spins while this is positive.
    credit: i16,
    /// It grows while yields keep losing the core. A single stall of the machine costs little.
    lost_core_cost: i16,
}

impl Spinner {
    /// Waits for `subject`: by polling `is_ready` for up to `limit`, or else by calling `sleep`.
    pub fn wait<T>(
        &mut self,
        limit: Duration,
        subject: &mut T,
        is_ready: impl Fn(&mut T) -> bool,
        sleep: impl FnOnce(&mut T),
    ) {
        let started = Instant::now();
        let mut now = started;
        while self.credit > 0 && now - started < limit {
            std::thread::yield_now();
            let before = std::mem::replace(&mut now, Instant::now());
            if now - before > 2 * limit {
                self.lost_core_cost = (4 * self.lost_core_cost + 4).min(LOST_CORE_COST_MAX);
                self.credit = -self.lost_core_cost;
            }
            if is_ready(subject) {
                self.lost_core_cost -= (self.lost_core_cost + 15) / 16;
                return self.earn();
            }
        }
        sleep(subject);
        if started.elapsed() < limit {
            self.earn();
        } else if self.credit > -LONG_WAIT_COST {
            self.credit -= LONG_WAIT_COST;
        }
    }

    fn earn(&mut self) {
        self.credit = (self.credit + 1).min(CREDIT_MAX);
    }
}
