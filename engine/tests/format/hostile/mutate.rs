//! Chooses one lie for a store to tell.

use zerocopy::IntoBytes;

use super::forge::{BYTES, Forgery, NUMBERS, WIDE};
use super::tape::Tape;
use crate::format::checkpoint::Checkpoint;
use crate::format::geometry::SLAB_SLOTS;
use crate::format::history::{History, OpeningId};
use crate::format::journal::{Marker, Witness};
use crate::format::lineage::{Promotion, Role};
use crate::format::manifest::Manifest;
use crate::format::name::FileName;
use crate::format::slot::{BlobRef, Record, Shape, Status, Stored};
use crate::ids::{BatchId, ChangeNo, CollectionId, RecordNo, ShardId, ShardSet, SlotId};

pub fn mutate(store: &mut Forgery, tape: &mut Tape<'_>) {
    let shard = ShardId(tape.byte() % 2);
    match tape.below(10) {
        0 => store.edit_manifest(|manifest| alter_manifest(manifest, tape)),
        1 | 2 => store.edit_checkpoint(shard, |checkpoint| alter_checkpoint(checkpoint, tape)),
        3 => {
            let mut body = store.manifest().encode();
            tape.garble(&mut body);
            store.save(FileName::Manifest, tape.number(), &body);
        }
        4 => {
            let mut body = store.checkpoint(shard).encode();
            tape.garble(&mut body);
            store.save(|side| FileName::Checkpoint(shard, side), tape.number(), &body);
        }
        5 => alter_record(store, shard, tape),
        _ => {
            let payload: Vec<_> =
                (0..=tape.below(3)).flat_map(|_| new_entry(store, shard, tape)).collect();
            store.edit_checkpoint(shard, |checkpoint| checkpoint.clean = false);
            store.append_record(shard, &payload);
        }
    }
}

fn alter_manifest(manifest: &mut Manifest, tape: &mut Tape<'_>) {
    let (choice, number) = (tape.below(10), tape.number());
    match (choice, tape.pick(&mut manifest.collections)) {
        (0, _) | (_, None) => manifest.shard_count = number as u8,
        (1, _) => manifest.next_collection = CollectionId(number as u32),
        (2, Some(_)) => drop(manifest.collections.pop()),
        (3, Some((_, schema))) => schema.ordered ^= true,
        (4, Some((_, schema))) => schema.prefix_bits = number as u16,
        (5, Some((_, schema))) => schema.name = "bytes".repeat(number as usize % 60),
        (6, _) => manifest.lineage.role = [Role::Follower, Role::CatchingUp][number as usize % 2],
        (7, _) => {
            let history = &mut manifest.history;
            history.openings.begin(OpeningId(number), ChangeNo(tape.number()));
            history.changes = ChangeNo(tape.number() >> 1);
            let inherited = (0..tape.below(4)).map(|_| History::clone(history)).collect();
            manifest.lineage.promotions.push(Promotion { id: number, inherited });
        }
        (_, Some((_, schema))) => {
            let shape = Shape::from_widths([number as u16, tape.number() as u16]);
            schema.shape = shape.unwrap_or(Shape::Variable);
        }
    }
}

fn alter_checkpoint(checkpoint: &mut Checkpoint, tape: &mut Tape<'_>) {
    let (choice, number) = (tape.below(10), tape.number());
    match (choice, tape.pick(&mut checkpoint.tables)) {
        (0, _) | (_, None) => checkpoint.start.number = RecordNo(number >> 1),
        (1, _) => checkpoint.last_batch = BatchId(number >> 1),
        (2, _) => checkpoint.start.side = checkpoint.start.side.other(),
        (3, _) => checkpoint.clean ^= true,
        (4, Some(table)) => table.collection = CollectionId(number as u32),
        (5 | 6, Some(table)) => alter_list(&mut table.slab_words, number as u16, tape),
        (7, Some(table)) => alter_list(&mut table.occupied, number, tape),
        (8, _) => checkpoint.changes = ChangeNo(number >> 1),
        (_, Some(table)) => alter_list(&mut table.digests, number as u32, tape),
    }
}

fn alter_list<T: Copy>(list: &mut Vec<T>, item: T, tape: &mut Tape<'_>) {
    match tape.pick(list) {
        Some(place) if tape.flag() => *place = item,
        _ => list.resize(tape.number() as u16 as usize, item),
    }
}

fn alter_record(store: &mut Forgery, shard: ShardId, tape: &mut Tape<'_>) {
    let mut records = store.records(shard);
    let Some((place, payload)) = tape.pick(&mut records) else { return };
    let mut seen = Witness { committed: BatchId(0), file_bytes: 0 };
    match tape.below(8) {
        0 => seen.committed = BatchId(tape.number()),
        1 => seen.file_bytes = tape.number(),
        2 => place.number = RecordNo(tape.number() >> 1),
        3 => *place = place.next_lap(),
        _ => {
            // The start, where entry headers are dense.
            let mut start = payload[..payload.len().min(40)].as_bytes().to_vec();
            tape.garble(&mut start);
            payload.as_mut_bytes().iter_mut().zip(start).for_each(|(to, from)| *to = from);
        }
    }
    store.write_record(shard, *place, seen, payload);
}

fn new_entry(store: &Forgery, shard: ShardId, tape: &mut Tape<'_>) -> Vec<u64> {
    let (key, inline) = (tape.number().to_be_bytes(), vec![5; tape.number() as usize % 6000]);
    let (collection, value) = match tape.below(6) {
        0 => {
            let (id, shards) = (BatchId(tape.number()), ShardSet([tape.number(), 0, 0, 0]));
            return Marker { id, shards }.encode().to_vec();
        }
        1 | 2 => (NUMBERS, Stored::Inline(&key)),
        3 => (WIDE, Stored::EMPTY),
        4 => (BYTES, Stored::Inline(&inline)),
        _ => {
            let (offset, bytes) = (tape.number() << 12, 31_000 + tape.number() as u16 as u32);
            let blob = BlobRef::new(offset, bytes, 0, Default::default());
            (BYTES, Stored::Blob(blob))
        }
    };
    let slot = (tape.below(6) * SLAB_SLOTS) as u32 * u32::from(collection == BYTES || tape.flag());
    let slot = SlotId(slot.wrapping_add(tape.number() as u32));
    let status = [Status::Occupied, Status::Deleted, Status::Free, Status::Busy]
        [tape.below(12).saturating_sub(8)];
    store.entry((shard, collection, slot), status, Record { key: &key, value })
}
