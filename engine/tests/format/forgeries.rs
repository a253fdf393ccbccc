//! Particular lies, which chance would be slow to tell.

use crate::format::geometry::SLAB_SLOTS;
use crate::format::routing::Router;
use crate::format::slot::{Record, Status, Stored};
use crate::hostile::forge::{Forgery, NUMBERS, WIDE};
use crate::hostile::trial::works_or_is_refused;
use crate::ids::{BatchId, ChangeNo, CollectionId, RecordNo, ShardId, SlotId};

const SHARD: ShardId = ShardId(0);

/// A store whose journal puts a new key of `owner` into `copies` free slots of shard 0.
fn with_new_key(owner: ShardId, copies: u32) -> Forgery {
    let router = Router { shard_count: 2, prefix_bits: 0 };
    let key = (1000..).map(u64::to_be_bytes).find(|key| router.shard_of(key) == owner).unwrap();
    let (mut store, record) = (Forgery::new(true), Record { key: &key, value: Stored::EMPTY });
    let entry = |slot| store.entry((SHARD, NUMBERS, SlotId(slot)), Status::Occupied, record);
    let payload: Vec<_> = (100..100 + copies).flat_map(entry).collect();
    store.append_record(SHARD, &payload);
    store
}

/// Otherwise all the rest could pass by being refused for a wrong checksum.
#[test]
fn the_samples_and_a_faithful_forgery_open() {
    let mut store = with_new_key(SHARD, 1);
    store.edit_manifest(|_| {});
    store.edit_checkpoint(SHARD, |_| {});
    for store in [Forgery::sample(false), Forgery::sample(true), &store] {
        assert!(works_or_is_refused(store));
    }
}

#[test]
fn a_key_in_two_slots() {
    works_or_is_refused(&with_new_key(SHARD, 2));
}

#[test]
fn a_key_in_more_slots_than_an_index_segment_holds() {
    works_or_is_refused(&with_new_key(SHARD, 600));
}

#[test]
fn a_key_on_the_wrong_shard() {
    works_or_is_refused(&with_new_key(ShardId(1), 1));
}

#[test]
fn tiny_entries_that_each_open_a_huge_slab() {
    let (mut store, record) = (Forgery::new(true), Record { key: &[0; 8], value: Stored::EMPTY });
    let slots = (0..200).map(|slab| SlotId(slab * SLAB_SLOTS as u32 + 1));
    let payload: Vec<_> =
        slots.flat_map(|slot| store.entry((SHARD, WIDE, slot), Status::Free, record)).collect();
    store.append_record(SHARD, &payload);
    works_or_is_refused(&store);
}

#[test]
fn a_record_number_about_to_run_out() {
    let mut store = Forgery::new(false);
    store.edit_checkpoint(SHARD, |checkpoint| checkpoint.start.number = RecordNo((1 << 63) - 1));
    works_or_is_refused(&store);
}

#[test]
fn a_batch_id_about_to_run_out() {
    let mut store = Forgery::new(false);
    store.edit_checkpoint(SHARD, |checkpoint| checkpoint.last_batch = BatchId((1 << 63) - 1));
    works_or_is_refused(&store);
}

#[test]
fn a_change_count_about_to_run_out() {
    let mut store = Forgery::new(false);
    store.edit_checkpoint(SHARD, |checkpoint| checkpoint.changes = ChangeNo((1 << 63) - 1));
    works_or_is_refused(&store);
}

#[test]
fn a_collection_id_about_to_run_out() {
    let mut store = Forgery::new(false);
    store.edit_manifest(|manifest| manifest.next_collection = CollectionId(u32::MAX));
    works_or_is_refused(&store);
}

#[test]
fn two_collections_with_one_name() {
    let mut store = Forgery::new(false);
    store.edit_manifest(|manifest| manifest.collections[0].1.name = "bytes".into());
    works_or_is_refused(&store);
}
