//! Decides when there is enough waste for a pass to start by itself.

use crate::shard::tables::Space;

#[derive(Default)]
pub struct Trigger {
    /// A caller has changed something, and no pass has failed since.
    is_armed: bool,
    has_changed_since_review: bool,
    was_wasteful: bool,
    /// A pass has been called for since the last change, so another could not cut the journal more.
    has_tried_journal: bool,
    /// The waste that the last pass left. Only waste beyond that calls for another.
    remaining_bytes: u64,
}

/// What an interval has shown.
#[derive(Clone, Copy)]
pub struct Review {
    /// No caller has changed anything during it.
    pub is_resting: bool,
    pub calls_for_pass: bool,
}

impl Trigger {
    #[inline]
    pub fn note_change(&mut self) {
        (self.is_armed, self.has_changed_since_review) = (true, true);
        self.has_tried_journal = false;
    }

    /// `None` for a pass that failed.
    pub fn note_pass(&mut self, space_after: Option<Space>) {
        self.remaining_bytes = space_after.map_or(0, |space| space.wasted_bytes);
        self.is_armed &= space_after.is_some();
    }

    /// A third of the files has to be waste, so a pass moves no more than was freed before it.
    /// Waste also has to outlast an interval, since writers still at work may fill it again.
    pub fn review(&mut self, space: Space, bytes_min: u64, is_journal_oversized: bool) -> Review {
        let Space { live_bytes, wasted_bytes } = space;
        let is_resting = !std::mem::take(&mut self.has_changed_since_review);
        self.remaining_bytes = self.remaining_bytes.min(wasted_bytes);
        let is_wasteful = wasted_bytes > live_bytes / 2 + bytes_min
            && wasted_bytes - self.remaining_bytes > live_bytes / 8 + bytes_min;
        let has_lasted = is_wasteful && (self.was_wasteful || is_resting);
        self.was_wasteful = is_wasteful && !has_lasted;
        let cuts_journal = is_resting && is_journal_oversized && !self.has_tried_journal;
        self.has_tried_journal |= cuts_journal;
        let is_worthwhile = has_lasted || cuts_journal;
        Review { is_resting, calls_for_pass: self.is_armed && is_worthwhile }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_new_waste_that_lasts_calls_for_a_pass() {
        let space = |wasted_bytes| Space { live_bytes: 1000, wasted_bytes };
        let mut trigger = Trigger::default();
        assert!(!trigger.review(space(9000), 10, true).calls_for_pass, "nothing has changed");

        let while_writing = |trigger: &mut Trigger, wasted_bytes| {
            trigger.note_change();
            trigger.review(space(wasted_bytes), 10, false).calls_for_pass
        };
        let calls = [500, 500, 600, 100, 600, 600].map(|it| while_writing(&mut trigger, it));
        assert_eq!(calls, [false, false, false, false, false, true]);
        trigger.note_pass(Some(space(600)));
        let calls = [700, 700, 800, 800].map(|it| while_writing(&mut trigger, it));
        assert_eq!(calls, [false, false, false, true]);
    }

    #[test]
    fn a_journal_that_cannot_be_cut_calls_for_one_pass() {
        let mut trigger = Trigger::default();
        trigger.note_change();
        let calls = [(); 3].map(|()| trigger.review(Space::default(), 10, true).calls_for_pass);
        assert_eq!(calls, [false, true, false]);
    }
}
