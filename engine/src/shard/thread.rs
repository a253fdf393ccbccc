//! The thread that drives a shard: it pins itself, recovers, and then steps and sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

use super::Shard;
use super::recovery::{DamageReport, Evidence, Recovery, Setup, Verdict};
use crate::config::Durability;
use crate::error::{Error, Result, panic_message};
use crate::host::{self, Placement};
use crate::link::port::WriteStatus;
use crate::link::request::REQUEST_BYTES;
use crate::link::sleep::Urgency;
use crate::link::spin::Spinner;

/// How long a shard that is running takes to reach its part of a batch, and vote.
const VOTE_SPIN: Duration = Duration::from_micros(10);

/// With more callers than this to a sync, they need the core, and a late wake-up costs little.
const CROWD: f32 = 3.0;

/// The shard's end of the exchange that opens an engine. If the opener hangs up, the shard stops.
pub struct Handshake {
    pub evidence: Sender<Evidence>,
    pub verdict: Receiver<Verdict>,
    pub ready: Sender<Vec<DamageReport>>,
}

/// Returns how the shard ended. Nothing is left waiting for it, even if it panicked.
pub fn run(mut setup: Setup, placement: Placement, handshake: Handshake) -> Result<()> {
    let (port, coordinator) = (Arc::clone(&setup.port), Arc::clone(&setup.coordinator));
    let mut running = None;
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        setup.limits.ring.sqpoll_core = placement.poller_core();
        // The ring comes first, so that its helper threads do not inherit the pinning.
        let ring = setup.ring()?;
        match placement.shard_core() {
            Some(core) if host::pin(core) => drop(port.counters.core.set(core)),
            Some(core) => tracing::warn!(shard = port.id.0, core, "cannot pin the shard's thread"),
            None => {}
        }
        let (recovery, evidence) = Recovery::begin(setup, ring, Instant::now())?;
        handshake.evidence.send(evidence).map_err(|_| Error::Closed)?;
        let verdict = handshake.verdict.recv().map_err(|_| Error::Closed)?;
        let (shard, losses) = recovery.finish(verdict)?;
        let _ = handshake.ready.send(losses);
        running.insert(shard).serve()
    }));
    // The failure is recorded before the shard is dropped, which is what wakes its callers.
    outcome.unwrap_or_else(|payload| {
        let error = port.fail(format_args!("its thread panicked: {}", panic_message(&*payload)));
        port.barrier.raise();
        port.set_status(WriteStatus::Gone);
        coordinator.report_failed(port.id, error.clone());
        Err(error)
    })
}

/// What a shard wants after a turn.
pub enum Turn {
    Again,
    /// To be left until an operation ends, its sleep state rings, or this time comes.
    Sleep(Option<Instant>),
    Ended(Result<()>),
}

impl Shard {
    fn serve(&mut self) -> Result<()> {
        let (mut spinner, mut ended) = (Spinner::default(), None);
        loop {
            while self.step(Instant::now()) || self.await_votes() {}
            let sleep = |shard: &mut Self| match shard.turn(Instant::now()) {
                Turn::Again => {}
                Turn::Sleep(until) => shard.sleep(until),
                Turn::Ended(outcome) => ended = Some(outcome),
            };
            let is_crowded = self.publisher.usual_answers > CROWD;
            let limit = if is_crowded { Duration::ZERO } else { self.limits.spin };
            spinner.wait(limit, self, |shard| shard.step(Instant::now()), sleep);
            if let Some(outcome) = ended {
                return outcome;
            }
        }
    }

    /// Spins while the line waits for other shards' votes, and says whether they came. They
    /// usually do so sooner than a yield would return.
    fn await_votes(&self) -> bool {
        let Some(part) = self.line.voted() else { return false };
        let until = Instant::now() + self.limits.spin.min(VOTE_SPIN);
        while part.decision().is_none() && Instant::now() < until {
            std::hint::spin_loop();
        }
        part.decision().is_some()
    }

    pub fn turn(&mut self, now: Instant) -> Turn {
        if self.step(now) {
            return Turn::Again;
        }
        self.port.sleep.announce_sleep(self.wake_threshold());
        if self.step(now) {
            self.port.sleep.announce_awake();
            return Turn::Again;
        }
        self.outcome().map_or_else(|| Turn::Sleep(self.deadline()), Turn::Ended)
    }

    /// The one place where a running shard waits.
    pub fn sleep(&mut self, until: Option<Instant>) {
        let timeout = until.map(|at| at.saturating_duration_since(self.now));
        self.io.wait(timeout);
        self.port.sleep.announce_awake();
    }

    /// What it might be waiting for, to explain a hang.
    #[cfg(test)]
    pub fn describe(&self) -> String {
        use crate::link::port::Lane;
        let super::pipeline::Pipeline { staged, durable, published, settled, .. } = self.pipeline;
        let lanes = [Lane::Write, Lane::Read].map(|lane| self.port.used(lane));
        let idle = [self.line.is_empty(), self.write_back.is_idle(), self.checkpointer.is_idle()];
        format!(
            "changed {:?}, {} steps, lanes {lanes:?}, idle line/write-back/checkpoint {idle:?}, \
             {} of {} pages, {:?}",
            [staged, durable, published, settled].map(|mark| mark.0),
            self.pipeline.steps.len(),
            self.cache.pages(),
            self.cache.capacity(),
            self.port.stats().health,
        )
    }

    #[cfg(test)]
    pub fn awaits_io(&self) -> bool {
        !self.io.is_idle()
    }

    /// Small writes need not wake the shard if it could not start their sync yet anyway.
    fn wake_threshold(&self) -> Urgency {
        let most = self.port.allowance_bytes / 4;
        let bytes = match (self.limits.durability, self.pipeline.forming()) {
            _ if self.cache.is_tight() || self.port.failure().is_some() => return Urgency::ANY,
            _ if self.line.awaits_intake() => return Urgency::ANY,
            // The first write has to start the timer.
            (Durability::Batched { .. }, None) => return Urgency::ANY,
            _ if self.journal.is_committing() => most,
            (Durability::Batched { writes, .. }, Some(group)) => {
                (writes as usize).saturating_sub(group.contents.changes.len()) * REQUEST_BYTES
            }
            _ => return Urgency::ANY,
        };
        Urgency(bytes.min(most) as u64)
    }
}
