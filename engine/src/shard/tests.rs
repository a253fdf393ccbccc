//! Each component's invariants, with the others driven [by hand](super::testing).

use std::sync::Arc;

use super::checkpoint::Goal;
use super::testing::{Components, TABLE, op, ops};
use super::write::WritePath;
use crate::format::PAGE_BYTES;
use crate::ids::{ChangeNo, PageNo, SlotId};
use crate::link::changed::ChangedKeys;
use crate::link::ops::Verb;
use crate::link::request::WriteMode;
use crate::memory::account::Use;
use crate::{Config, Error};

/// With a key of four bytes, this fills a slot of exactly one page.
const PAGE_VALUE_BYTES: usize = PAGE_BYTES - 16;

/// A table in which key `n` has page `n`, on disk and in memory.
fn with_pages(config: Config, count: u32) -> Components {
    let mut it = Components::new(config);
    it.write(ops(Verb::Put, 0..count, PAGE_VALUE_BYTES), WriteMode::Each).unwrap();
    it.begin_checkpoint();
    it.finish_checkpoint();
    assert_eq!(it.table().extent(), count);
    it
}

fn charged(it: &Components, used_for: Use) -> usize {
    it.cx.budget.account().bytes(used_for)
}

#[test]
fn a_write_is_neither_seen_nor_answered_until_the_journal_has_it() {
    let mut it = Components::new(Config::default());
    let mut receipt = it.push(ops(Verb::Put, [1], 8), WriteMode::Each);
    it.admit();
    it.journal.commit(&mut it.cx, &mut it.pipeline);
    it.publish();
    assert_eq!((it.pipeline.staged(), it.table().key_count()), (ChangeNo(1), 0));
    assert!(receipt.try_answer().is_none());

    it.complete_io();
    it.publish();
    assert_eq!((it.pipeline.settled(), it.table().key_count()), (ChangeNo(1), 1));
    assert!(receipt.try_answer().unwrap().is_ok());
}

#[test]
fn the_journal_takes_a_record_only_where_it_has_written_zeros() {
    let Components { cx, journal, pipeline, .. } = &mut Components::new(Config::default());
    assert!(journal.reserve(cx, pipeline, 100).is_ok());
    assert!(journal.reserve(cx, pipeline, 10_000).is_err());
    journal.grow(cx, pipeline.tail());
    assert!(journal.is_growing() && journal.reserve(cx, pipeline, 10_000).is_err());
    cx.io.wait(None);
    let (_, done) = cx.io.next_done().unwrap();
    journal.handle_growth(cx, pipeline.tail().side, done);
    assert!(journal.reserve(cx, pipeline, 10_000).is_ok());
}

#[test]
fn a_parked_write_is_passed_only_by_writes_to_other_keys() {
    let mut it = with_pages(Config::default(), 1);
    it.tables.drop_cache();
    let before = it.pipeline.staged().0;
    for (key, value_bytes) in [(0, PAGE_VALUE_BYTES), (1, 8), (0, PAGE_VALUE_BYTES), (2, 8)] {
        it.push(ops(Verb::Put, [key], value_bytes), WriteMode::Each);
    }
    it.admit();
    assert_eq!(it.pipeline.staged().0 - before, 1);
    it.complete_io();
    it.admit();
    assert_eq!(it.pipeline.staged().0 - before, 4);
}

#[test]
fn a_batch_that_the_indexes_have_no_room_for_leaves_nothing_behind() {
    let mut it = Components::new(Config::default().index_bytes_max(16 << 10));
    let outcome = it.write(ops(Verb::Put, 0..2000, 8), WriteMode::Atomic);
    assert!(matches!(outcome, Err(Error::OutOfMemory(_))));
    assert_eq!(
        (it.pipeline.staged(), it.tables.measure_space().live_bytes as usize),
        (ChangeNo(0), PAGE_BYTES)
    );
    it.write(ops(Verb::Put, 0..500, 8), WriteMode::Atomic).unwrap();
}

#[test]
fn a_trim_punches_out_vacant_pages_but_not_one_that_is_used_again_meanwhile() {
    let mut it = with_pages(Config::default(), 40);
    it.write(ops(Verb::Delete, (10..20).chain(30..40), 0), WriteMode::Each).unwrap();
    it.checkpointer.request(Goal::Trim, None);
    it.begin_checkpoint();
    assert_eq!((it.table().extent(), charged(&it, Use::Cache)), (30, 20 * PAGE_BYTES));

    // This takes page 10, which is then written before the holes are punched.
    it.write(ops(Verb::Put, [99], PAGE_VALUE_BYTES), WriteMode::Each).unwrap();
    it.tables.get_mut(TABLE).unwrap().file_mut().mark_due();
    it.finish_checkpoint();
    let file = it.disk.contents(&it.table().file().attached().file.name.to_string());
    let has_data = file[PAGE_BYTES..].chunks(PAGE_BYTES).map(|page| page.iter().any(|&it| it != 0));
    assert!(has_data.eq((0..30).map(|page| !(11..20).contains(&page))));
    assert_eq!(it.tables.measure_space().wasted_bytes, 0);
}

#[test]
fn holes_get_their_turn_while_write_back_always_has_more_to_do() {
    let mut it = with_pages(Config::default(), 100);
    it.write(ops(Verb::Delete, (0..100).step_by(2), 0), WriteMode::Each).unwrap();
    it.checkpointer.request(Goal::Trim, None);
    it.begin_checkpoint();
    for _ in 0..100 {
        it.write(ops(Verb::Put, (1..100).step_by(2), PAGE_VALUE_BYTES), WriteMode::Each).unwrap();
        let Components { cx, pipeline, journal, tables, checkpointer, .. } = &mut it;
        tables.request_write_back();
        checkpointer.write_back(cx, (pipeline, journal), tables, true);
        checkpointer.advance(cx, (pipeline, journal), tables);
        it.complete_io();
    }
    assert!(it.checkpointer.is_idle());
    assert_eq!(it.tables.measure_space().wasted_bytes, 0);
}

#[test]
fn a_withdrawal_leaves_no_pin_on_a_page_that_it_makes_vacant() {
    let mut it = with_pages(Config::default(), 1);
    it.tables.drop_cache();
    // The batch plans a write to the slot that is staged for key 1, and then waits for key 0's page.
    it.push(ops(Verb::Put, [1], 6000), WriteMode::Each);
    let mut batch = it.push(ops(Verb::Put, [1, 0, 2], 6000), WriteMode::Atomic);
    it.admit();

    let Components { cx, tables, pipeline, journal, publisher, writer, .. } = &mut it;
    let cause = Error::Invalid("withdrawn".into());
    writer.withdraw(&mut WritePath { cx, tables, pipeline, journal, publisher }, &cause);
    publisher.withdraw(pipeline.staged(), &cause);
    tables.forget_vacant_pages();
    it.complete_io();
    it.admit();
    it.publish();
    assert!(batch.try_answer().unwrap().is_err());
}

#[test]
fn packing_moves_pages_down_and_leaves_a_pinned_one_where_it_is() {
    let mut it = with_pages(Config::default(), 400);
    it.write(ops(Verb::Delete, 0..398, 0), WriteMode::Each).unwrap();
    it.tables.forget_vacant_pages();
    let frame_of = |it: &Components, slot| it.table().cached(slot).ok().unwrap();
    let slots: Vec<_> =
        [398, 399].map(|page| it.table().starting_in(PageNo(page)).next().unwrap()).into();
    let before = [frame_of(&it, slots[0]), frame_of(&it, slots[1])];
    it.tables.get_mut(TABLE).unwrap().pin(before[0]);
    while it.tables.pack_frames() {}
    assert_eq!(frame_of(&it, slots[0]).frame, before[0].frame);
    assert!(frame_of(&it, slots[1]).frame.0 < 16 && it.tables.cache().idle_bytes() > 1 << 20);

    it.tables.get_mut(TABLE).unwrap().unpin(before[0]);
    it.tables.allow_packing();
    while it.tables.pack_frames() {}
    assert!(it.tables.cache().idle_bytes() < 64 << 10);
    let mut table = it.tables.get_mut(TABLE).unwrap();
    assert_eq!(
        [398u32, 399].map(u32::to_be_bytes),
        [0, 1].map(|at| <[u8; 4]>::try_from(table.record(slots[at]).key).unwrap())
    );
}

#[test]
fn the_oldest_snapshot_expires_first_and_its_memory_is_refunded() {
    let mut it = with_pages(Config::default().snapshot_bytes_max(64 << 10), 20);
    let open_and_change = |it: &mut Components, keys| {
        let changed = Arc::new(ChangedKeys::new(1));
        it.snapshots.open(&mut it.cx, Arc::clone(&changed), it.tables.iter(), true);
        it.write(ops(Verb::Delete, keys, 0), WriteMode::Each).unwrap();
        changed
    };
    let (older, newer) = (open_and_change(&mut it, 0..8), open_and_change(&mut it, 8..14));
    assert!(matches!(it.snapshots.table(&older, TABLE), Err(Error::SnapshotExpired)));
    let version = it.snapshots.table(&newer, TABLE).unwrap().unwrap();
    let key = 8u32.to_be_bytes();
    assert!(version.saved_value(&key, op(Verb::Get, &key, b"").hash).is_some());
    assert!(version.is_unchanged(SlotId(14)) && !version.is_unchanged(SlotId(13)));
    assert!((6 * PAGE_BYTES..7 * PAGE_BYTES).contains(&charged(&it, Use::Snapshots)));

    newer.expire();
    it.snapshots.prune(&mut it.cx);
    assert_eq!(charged(&it, Use::Snapshots), 0);
}
