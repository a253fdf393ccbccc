//! A lock-free read against each thing that a shard does to its memory.

use crate::format::PAGE_WORDS;
use crate::format::slot::Shape;
use crate::keys::Seen::{Absent, Unknown, Value};
use crate::keys::{FIXED, Reader, collection};
use crate::{outcomes_are, race};

#[test]
fn an_overwrite_is_never_seen_in_part() {
    for read in [Reader::get, Reader::glance] {
        outcomes_are([Value(1), Value(2), Unknown], move || {
            let (mut writer, reader) = collection(FIXED, 1, 1);
            race(move || writer.update(0, 0, 2), move || read(&reader, 0))
        });
    }
}

#[test]
fn nor_is_one_that_straddles_pages() {
    outcomes_are([Value(1), Value(2), Value(3), Unknown], || {
        let (mut writer, reader) = collection(FIXED, 2, 3);
        race(move || [2, 3].into_iter().for_each(|v| writer.update(2, 2, v)), move || reader.get(2))
    });
}

#[test]
fn a_recycled_frame_is_not_taken_for_its_old_page() {
    for read in [Reader::get, Reader::glance] {
        outcomes_are([Value(1), Unknown], move || {
            let (mut writer, reader) = collection(FIXED, 1, 1);
            let write = move || {
                // Only the value differs, so the sequence lock has nothing to notice.
                let mut contents = writer.evict(0);
                contents[2] = u64::MAX;
                writer.load(1, contents);
            };
            race(write, move || read(&reader, 0))
        });
    }
}

#[test]
fn a_page_is_whole_by_the_time_it_is_mapped() {
    outcomes_are([Value(1), Unknown], || {
        let (mut writer, reader) = collection(FIXED, 1, 1);
        let contents = writer.evict(0);
        writer.load(1, [0; PAGE_WORDS]);
        race(move || writer.load(0, contents), move || reader.get(0))
    });
}

#[test]
fn an_insert_never_shows_what_the_free_slot_held() {
    outcomes_are([Absent, Value(2), Unknown], || {
        let (mut writer, reader) = collection(FIXED, 1, 1);
        writer.update(1, 1, 9);
        race(move || writer.insert(1, 1, 2), move || reader.get(1))
    });
}

#[test]
fn a_key_that_a_scan_has_seen_is_in_the_index() {
    outcomes_are([None, Some(Value(2))], || {
        let (mut writer, reader) = collection(FIXED, 1, 1);
        let read = move || (reader.get_at(1, 1) == Value(2)).then(|| reader.get(1));
        race(move || writer.insert(1, 1, 2), read)
    });
}

#[test]
fn a_removed_key_stays_removed_and_never_has_its_successors_value() {
    outcomes_are([Value(1), Absent, Unknown], || {
        let (mut writer, reader) = collection(FIXED, 1, 1);
        let write = move || {
            writer.remove(0, 0);
            writer.insert(0, 1, 2);
        };
        let read = move || match reader.get(0) {
            Absent if reader.get_at(0, 0) != Unknown => panic!("the key came back"),
            seen => seen,
        };
        race(write, read)
    });
}

#[test]
fn a_key_that_moves_is_never_absent() {
    outcomes_are([Value(1), Value(2), Unknown], || {
        let (mut writer, reader) = collection(FIXED, 1, 1);
        race(move || writer.relocate(0, 1, 0, 2), move || reader.get(0))
    });
}

#[test]
fn a_split_hides_no_key() {
    // These two end up in different halves.
    for key in [0, 2] {
        outcomes_are([Value(1), Unknown], move || {
            let (mut writer, reader) = collection(FIXED, 3, 6);
            assert_eq!(writer.segments(), 1);
            let write = move || {
                writer.insert(6, 6, 1);
                assert_eq!(writer.segments(), 2);
                // This takes the old segment's frame.
                writer.load(3, [0; PAGE_WORDS]);
            };
            race(write, move || reader.get(key))
        });
    }
}

#[test]
fn a_merge_hides_no_key() {
    // These two start in different halves.
    for key in [0, 2] {
        outcomes_are([Value(1), Unknown], move || {
            let (mut writer, reader) = collection(FIXED, 3, 7);
            (4..7).for_each(|key| writer.remove(key.into(), key));
            assert_eq!(writer.segments(), 2);
            let write = move || {
                writer.remove(3, 3);
                assert_eq!(writer.segments(), 1);
                // These take the old segments' frames.
                (3..5).for_each(|page| writer.load(page, [0; PAGE_WORDS]));
            };
            race(write, move || reader.get(key))
        });
    }
}

#[test]
fn a_relocated_page_is_whole_and_its_old_frame_hides_no_write() {
    outcomes_are([Value(1), Value(2), Unknown], || {
        // Slot 2 has its head in page 0, which moves, and the rest in page 1. So a reader in the old
        // frame finds a head that never changes, and a body that does.
        let (mut writer, reader) = collection(FIXED, 2, 3);
        let contents = writer.evict(0);
        writer.load(2, [0; PAGE_WORDS]);
        writer.load(0, contents);
        writer.evict(2);
        let write = move || {
            writer.lower_page(0);
            writer.update(2, 2, 2);
        };
        race(write, move || reader.get(2))
    });
}

#[test]
fn a_segment_whose_old_frame_is_given_back_hides_no_key() {
    outcomes_are([Value(1), Unknown], || {
        let (mut writer, reader) = collection(FIXED, 2, 1);
        writer.evict(1);
        race(move || writer.compact_index(), move || reader.get(0))
    });
}

#[test]
fn a_slot_of_a_slabs_old_layout_is_not_trusted() {
    outcomes_are([Value(1), Absent, Unknown], || {
        let (mut writer, reader) = collection(Shape::Variable, 2, 2);
        writer.remove(0, 0);
        // Where slot 1 will be, the free space happens to look like the key.
        writer.update(2, 1, 9);
        let shared = reader.shared.clone();
        let write = move || {
            writer.remove(1, 1);
            shared.set_slab_words(0, 8);
        };
        race(write, move || reader.get(1))
    });
}
