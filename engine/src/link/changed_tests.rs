//! These are not in `changed.rs`, which is also compiled against the model checker's atomics.

use std::ops::Range;
use std::sync::Arc;

use super::changed::{ChangedKeys, FilterWriter};
use crate::ids::{CollectionId, HashSeed, KeyHash, ShardId};

const BUSY: CollectionId = CollectionId(1);

fn hash(key: u32) -> KeyHash {
    HashSeed(7).hash(&key.to_le_bytes())
}

fn writer_after(keys: Range<u32>, spare_bytes: usize) -> FilterWriter {
    let mut writer = FilterWriter::new(Arc::new(ChangedKeys::new(1)), ShardId(0));
    keys.for_each(|key| writer.mark(BUSY, hash(key), spare_bytes));
    writer
}

fn count_changed(changed: &ChangedKeys, collection: CollectionId, keys: Range<u32>) -> usize {
    keys.filter(|&key| !changed.is_unchanged(ShardId(0), collection, hash(key))).count()
}

#[test]
fn a_filter_grows_with_its_keys_and_stays_precise() {
    assert_eq!(writer_after(0..0, usize::MAX).bytes(), 0);
    for keys in [10_000, 100_000] {
        let writer = writer_after(0..keys, usize::MAX);
        assert_eq!(count_changed(writer.changed(), BUSY, 0..keys), keys as usize);
        assert!(count_changed(writer.changed(), BUSY, keys..keys + 10_000) < 100);
        assert!((4..=17).contains(&(writer.bytes() / keys as usize)));
    }
}

#[test]
fn a_filter_with_no_room_to_grow_misses_no_key_and_spoils_no_other() {
    let mut writer = writer_after(0..10_000, 0);
    assert_eq!(writer.bytes(), writer_after(0..1, 0).bytes());
    assert_eq!(count_changed(writer.changed(), BUSY, 0..10_000), 10_000);
    // The last of these shares its bit in the shard's summary with the busy one.
    for other in [0, 2, 65].map(CollectionId) {
        assert_eq!(count_changed(writer.changed(), other, 0..10_000), 0);
        writer.mark(other, hash(5), 0);
        assert_eq!(count_changed(writer.changed(), other, 0..100), 1);
    }
    writer.forget(BUSY);
    assert_eq!(writer.bytes(), 3 * writer_after(0..1, 0).bytes());
}

#[test]
fn without_its_writer_a_shard_vouches_for_no_key() {
    let changed = Arc::clone(writer_after(0..1, 0).changed());
    assert_eq!([BUSY, CollectionId(2)].map(|id| count_changed(&changed, id, 0..100)), [100; 2]);
}
