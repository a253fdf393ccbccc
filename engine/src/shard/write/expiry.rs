//! What deadlines mean to a write.
//!
//! An entry expires by a *tick*, which is journalled like any write, and not by the clock alone. So
//! expiry has a place in the shard's order, and no crash or change of the clock can undo it. A job
//! that meets an entry which is due stages a tick ahead of itself.

use std::time::Duration;

use super::plan::{Admission, Plan, WritePath};
use crate::format::journal::{DIRECTIVE_WORDS, Directive};
use crate::ids::Time;
use crate::link::ops::{Op, Verb};
use crate::link::request::{Fetched, Observe};
use crate::shard::pipeline::Effect;
use crate::shard::stop::Stop;
use crate::shard::tables::Deadlines;

/// How far the horizon may be behind when a deadline is set. A store's clock starts from its horizons,
/// so this is the most that an entry can gain by a restart, if the wall clock is behind.
const HORIZON_LAG_MAX: Duration = Duration::from_secs(1);

impl WritePath<'_> {
    /// Plans an op on any table. All the ops of a job are judged by one `time`, which is read from
    /// the clock when it is first needed.
    #[inline(always)]
    pub(super) fn plan_at(
        &mut self,
        op: &Op<'_>,
        admission: Admission,
        time: &mut Option<Time>,
    ) -> Result<Option<Plan>, Stop> {
        if self.tables.get_expiring(op.collection).is_some() {
            let time = *time.get_or_insert_with(|| self.cx.port.clock.now());
            return self.plan_expiring(op, admission, time);
        }
        self.plan(op, admission)
    }

    #[inline(never)]
    fn plan_expiring(
        &mut self,
        op: &Op<'_>,
        admission: Admission,
        time: Time,
    ) -> Result<Option<Plan>, Stop> {
        let nothing = Plan::new(op.collection);
        if op.verb == Verb::Tick {
            return self.expire_until(time).map(|()| Some(nothing));
        }
        let held = self.current(op)?;
        let held = held.as_ref().map(Fetched::as_stored);
        let deadline = held.map_or(Time::NEVER, |held| held.deadline());
        let is_due = self.pipeline.horizon() < deadline && deadline <= time;
        let sets_deadline = op.verb == Verb::Put && op.value.deadline() < Time::NEVER;
        if is_due || (sets_deadline && self.pipeline.horizon().plus(HORIZON_LAG_MAX) < time) {
            self.tick(time)?;
        }
        let has_expired = deadline <= self.pipeline.horizon();
        let is_required = || held.is_some_and(|held| held.meets(&op.value));
        Ok(match op.verb {
            Verb::RequireValue => (!has_expired && is_required()).then_some(nothing),
            Verb::RequireExpired => (has_expired && is_required()).then_some(nothing),
            Verb::RequireAbsent => (has_expired || held.is_none()).then_some(nothing),
            Verb::Sweep if has_expired => {
                self.plan(&Op { verb: Verb::Delete, ..*op }, admission)?
            }
            Verb::Put if sets_deadline && held.is_some() && deadline == Time::NEVER => {
                self.check_index_room(admission)?;
                let plan = self.plan(op, admission)?;
                plan.map(|plan| plan.with_index_bytes(Deadlines::bytes_per_entry_max()))
            }
            _ => self.plan(op, admission)?,
        })
    }

    /// The key's value as of all that is staged, even if it has expired.
    fn current(&mut self, op: &Op<'_>) -> Result<Option<Fetched>, Stop> {
        let mut table = self.tables.get_mut(op.collection).expect("the caller has just seen it");
        match self.pipeline.latest(op, table.shape()) {
            Some((change, _)) if change.effect == Effect::Remove => Ok(None),
            Some((change, _)) => Ok(Some(self.value(op, change.slot))),
            None => match table.find(op.key, op.hash) {
                Ok(found) => Ok(found.map(|(slot, _)| table.value(slot))),
                Err(span) => Err(self.tables.load(self.cx, op.collection, span.pages())),
            },
        }
    }

    /// Whether a value that the key has held counts as none.
    pub(super) fn has_expired(&mut self, op: &Op<'_>, value: &Fetched) -> bool {
        self.tables.get_expiring(op.collection).is_some()
            && value.as_stored().deadline() <= self.pipeline.horizon()
    }

    /// A tick writes no slot, so it leaves a job's plans as good as they were.
    fn tick(&mut self, time: Time) -> Result<(), Stop> {
        self.journal.reserve(self.cx, self.pipeline, DIRECTIVE_WORDS)?;
        self.pipeline.stage_directive(self.cx.now(), Directive::Tick(time));
        Ok(())
    }

    /// Stages a tick, unless no entry can be due.
    fn expire_until(&mut self, time: Time) -> Result<(), Stop> {
        let horizon = self.pipeline.horizon();
        let may_be_due = || {
            self.pipeline.published() < self.pipeline.staged()
                || self.tables.iter().any(|table| table.expires_between(horizon, time))
        };
        if horizon < time && may_be_due() { self.tick(time) } else { Ok(()) }
    }

    /// Agrees on a snapshot's time with the other shards, and has all expire that is due by then.
    /// Returns `false` while it has to wait.
    pub(super) fn fix_time(&mut self, observe: &mut Observe) -> bool {
        let Some(rendezvous) = &mut observe.rendezvous else { return true };
        let Some(time) = rendezvous.arrive() else { return false };
        observe.changed.iter().for_each(|changed| changed.set_time(time));
        // A store that cannot be written can still be read.
        let can_write = !self.cx.limits.read_only && self.cx.failure().is_none();
        let has_to_wait = can_write
            && self.journal.check_stall(self.cx, self.pipeline).is_ok()
            && matches!(self.expire_until(time), Err(Stop::Wait));
        observe.rendezvous.take_if(|_| !has_to_wait).is_some()
    }
}
