use std::time::Instant;

use super::{Effect, Pipeline, SlotChange};
use crate::format::checkpoint::Checkpoint;
use crate::format::journal::Marker;
use crate::format::slot::{Record, Shape};
use crate::ids::{BatchId, ChangeNo, ShardSet};
use crate::link::ops::Verb;
use crate::shard::testing::op;

const SHAPE: Shape = Shape::Variable;

fn empty() -> Pipeline {
    Pipeline::new(Checkpoint::initial().start, ChangeNo(0), Default::default())
}

/// Stages an insert that may add 10 bytes to the indexes.
fn stage(pipeline: &mut Pipeline, key: &[u8], value: &[u8]) {
    let (op, place) = (op(Verb::Put, key, value), SlotChange::MARKER);
    let (key_id, slot) = ((op.collection, op.hash), (place.slot, place.cached));
    let change = SlotChange::new(key_id, slot, Effect::Insert, 10);
    pipeline.stage(Instant::now(), change, SHAPE.image_words(key.len(), value.len()), |image| {
        SHAPE.encode(Record { key, value: op.value }, image);
        0
    });
}

fn latest(pipeline: &Pipeline, key: &[u8]) -> Option<Vec<u8>> {
    let (_, image) = pipeline.latest(&op(Verb::Get, key, b""), SHAPE)?;
    Some(SHAPE.decode(image)?.value.bytes().to_vec())
}

#[test]
fn a_withdrawal_uncovers_the_last_durable_change() {
    let mut pipeline = empty();
    stage(&mut pipeline, b"key", b"durable");
    pipeline.close();
    let tail = pipeline.tail();
    stage(&mut pipeline, b"key", b"doomed");
    stage(&mut pipeline, b"other", b"doomed");
    pipeline.mark_durable();
    assert_eq!(
        (latest(&pipeline, b"key").unwrap(), pipeline.index_bytes()),
        (b"doomed".into(), 30)
    );

    assert_eq!(pipeline.withdraw().count(), 2);
    assert_eq!(
        (latest(&pipeline, b"key").unwrap(), pipeline.index_bytes()),
        (b"durable".into(), 10)
    );
    assert_eq!((latest(&pipeline, b"other"), pipeline.tail()), (None, tail));

    pipeline.publish_until(pipeline.durable(), |changes, _, _| assert_eq!(changes.len(), 1));
    assert_eq!((latest(&pipeline, b"key"), pipeline.index_bytes()), (None, 0));
}

#[test]
fn a_group_settles_once_it_is_durable_and_published_and_its_batches_are_committed() {
    let mut pipeline = empty();
    pipeline.stage_marker(Instant::now(), Marker { id: BatchId(1), shards: ShardSet::default() });
    stage(&mut pipeline, b"key", b"value");
    pipeline.close();
    let settles = |pipeline: &mut Pipeline, batch| pipeline.retire(BatchId(batch), 0, |_| ());
    pipeline.publish_until(ChangeNo(1), |_, _, _| ());
    assert!(!settles(&mut pipeline, 1));
    pipeline.mark_durable();
    assert!(!settles(&mut pipeline, 1));
    pipeline.publish_until(ChangeNo(2), |_, _, _| ());
    assert!(!settles(&mut pipeline, 0));
    assert!(settles(&mut pipeline, 1));
    assert_eq!(pipeline.settled(), ChangeNo(2));
}
