//! What a call does about losing: nothing at first, and then it asks for priority.
//!
//! Nobody queues for that. The most senior call that asks gets it, even from another, and the rest
//! carry on without. So the oldest always finishes, and a call that is not polled keeps no place.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::attempt::Attempt;
use crate::client::Core;
use crate::error::{Error, Result};
use crate::ids::CollectionId;
use crate::link::barrier::Author;
use crate::link::contested::ContestedKeys;
use crate::link::priority::{Priority, Seniority};
use crate::link::request::{Request, Task};

/// Running a closure again is cheap, and usually enough.
const LOSSES_WITHOUT_PRIORITY: u32 = 2;
/// A call that loses this often within one term does not read the same keys each time.
const LOSSES_WITHIN_A_TERM_MAX: u32 = 3;
/// A call whose term runs out gets one four times as long the next time.
const TERM_MIN: Duration = Duration::from_millis(16);
const TERM_MAX: Duration = Duration::from_secs(64);
/// A closure that changes what it has read, through the engine, can never commit.
const SELF_CONFLICTS_MAX: u32 = 1000;

/// No priority can hold back the clock.
const EXPIRIES_MAX: u32 = 100;

pub struct Contention {
    losses: u32,
    losses_within_term: u32,
    has_lost_to_plain_writes: bool,
    /// What its recent attempts have touched.
    contested: BTreeMap<CollectionId, ContestedKeys>,
    seniority: Option<Seniority>,
    term: Duration,
    /// Its last closure wrote past a transaction with priority.
    pub has_passed_priority: bool,
    self_conflicts: u32,
    /// For each transaction, how many runs have outlived an entry that they had seen.
    expiries: BTreeMap<usize, u32>,
}

impl Contention {
    pub fn new() -> Self {
        Self {
            losses: 0,
            losses_within_term: 0,
            has_lost_to_plain_writes: false,
            contested: BTreeMap::new(),
            seniority: None,
            term: TERM_MIN,
            has_passed_priority: false,
            self_conflicts: 0,
            expiries: BTreeMap::new(),
        }
    }

    /// Remembers an attempt's keys if its next loss would need them. Call this before they are gone.
    #[inline]
    pub fn note_keys(&mut self, attempt: &Attempt) {
        if self.losses >= LOSSES_WITHOUT_PRIORITY {
            for access in &attempt.footprint.keys {
                self.contested.entry(access.collection).or_default().add_key(access.hash);
            }
            for scan in &attempt.footprint.scans {
                self.contested.entry(scan.collection).or_default().add_range(&scan.interval);
            }
        }
    }

    /// Gets ready for the next attempt, after one that lost to a write of `author`'s.
    pub async fn lose(&mut self, attempt: &mut Attempt, author: Author) -> Result<()> {
        attempt.core.check_process()?;
        self.note_keys(attempt);
        attempt.reset();
        self.losses = self.losses.saturating_add(1);
        self.has_lost_to_plain_writes |= author == Author::Plain;
        self.self_conflicts += u32::from(self.has_passed_priority);
        if self.self_conflicts > SELF_CONFLICTS_MAX {
            self.self_conflicts = 0;
            return Err(Error::Invalid(
                "the transaction cannot commit, because its closure keeps changing what it has \
                 read; write through the Transaction, and not through a collection's handle"
                    .into(),
            ));
        }
        if self.losses <= LOSSES_WITHOUT_PRIORITY {
            return Ok(());
        }
        if attempt.priority.take_if(|it| !it.is_in_force()).is_some_and(|it| it.has_expired()) {
            self.term = (4 * self.term).min(TERM_MAX);
        }
        let is_within_term = attempt.priority.is_some() && !self.has_passed_priority;
        self.losses_within_term = if is_within_term { self.losses_within_term + 1 } else { 0 };
        let priority = attempt.priority.clone().unwrap_or_else(|| self.claim(attempt));
        // It does this even under another's priority, since it may be what spoils that one's bundles.
        if self.has_lost_to_plain_writes {
            start_term(&attempt.core, &priority);
            // Whole collections are a last resort, since the closure may be waiting for their writers.
            let everything = ContestedKeys::everything();
            let needs_everything = self.losses_within_term >= LOSSES_WITHIN_A_TERM_MAX;
            for (&collection, keys) in &self.contested {
                let throttle = &attempt.collection(collection).entry.throttle;
                priority.hold_back(throttle, if needs_everything { &everything } else { keys });
            }
            // Let the writes land that have been sent already. A shard that cannot will say so later.
            let _ = attempt.core.ask_all(Task::CatchUp).await;
        }
        Ok(())
    }

    /// Gets ready for the next attempt, after one in which an entry expired that it had seen.
    pub fn outlive(&mut self, attempt: &mut Attempt, number: usize) -> Result<()> {
        attempt.reset();
        let count = self.expiries.entry(number).or_default();
        *count += 1;
        if *count < EXPIRIES_MAX {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the transaction cannot commit: {EXPIRIES_MAX} times, an entry that it had read expired \
             before it ended; read fewer in it, or read them from a snapshot"
        )))
    }

    /// Returns the priority that is then in force, which is its own unless a senior call has it.
    fn claim(&mut self, attempt: &mut Attempt) -> Arc<Priority> {
        let mut sequencer = attempt.core.sequencer();
        let seniority = *self.seniority.get_or_insert_with(|| {
            sequencer.next_seniority.0 += 1;
            sequencer.next_seniority
        });
        if let Some(held) = &sequencer.priority
            && held.seniority < seniority
            && held.is_in_force()
        {
            return Arc::clone(held);
        }
        let priority = Arc::new(Priority::new(seniority, self.term));
        let ousted = sequencer.priority.replace(Arc::clone(&priority));
        drop(sequencer);
        ousted.inspect(|ousted| ousted.end());
        Arc::clone(attempt.priority.insert(priority))
    }

    /// A transaction has been queued. Only a plain write that was on its way can now undo it, so
    /// those are held back until the shards have answered.
    #[inline]
    pub fn note_queued(&mut self, attempt: &mut Attempt) {
        if !self.has_lost_to_plain_writes {
            attempt.give_way();
        }
    }

    /// Transactions have been applied, so the term was long enough.
    pub fn note_progress(&mut self) {
        (self.term, self.self_conflicts) = (TERM_MIN, 0);
        self.expiries.clear();
    }
}

/// Makes sure that `priority` will end, whatever its holder does.
pub fn start_term(core: &Core, priority: &Arc<Priority>) {
    if let Some(timer) = priority.start_term() {
        // A timer that cannot be sent is dropped, which ends the term at once.
        let _ = core.ports()[0].send(Request::Time(timer));
    }
}
