//! Where slots lie, and which shard a key goes to.

use std::collections::BTreeSet;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::PAGE_WORDS;
use crate::format::geometry::{Pages, SLAB_SLOTS};
use crate::format::routing::Router;
use crate::format::slot::{FIXED_BYTES_MAX, INLINE_BYTES_MAX, KEY_BYTES_MAX, Shape};
use crate::ids::{ShardId, SlotId};

const SLAB_WORDS: usize = (256 << 10) / 8;

#[test]
fn size_classes_are_few_and_waste_little() {
    let (shape, mut classes) = (Shape::Variable, BTreeSet::new());
    for image in shape.image_words(1, 0)..=shape.image_words(KEY_BYTES_MAX, INLINE_BYTES_MAX) {
        let class = shape.slot_words(image);
        assert!(class >= image && shape.allows_slot_words(class));
        assert!(classes.last().is_none_or(|&last| last <= class));
        classes.insert(class);
        // Of a full slab, the part that holds no image.
        let waste = 1.0 - (shape.slab_capacity(class) * image) as f64 / SLAB_WORDS as f64;
        let waste_max = match image {
            ..4 => 0.5,
            4..=32 => 0.001,
            33..=512 => 0.07,
            _ => 0.125,
        };
        assert!(waste <= waste_max, "{image} words in slots of {class} waste {waste}");
    }
    assert!(classes.len() <= 140, "{} classes can each keep a slab open", classes.len());
}

#[test]
fn spans_tile_their_slab_and_pages_lead_back_to_them() {
    let mut rng = Rng::with_seed(0);
    for _ in 0..20_000 {
        let bytes = rng.usize(..=FIXED_BYTES_MAX - 8) >> rng.u32(..14);
        let shape = if rng.bool() { Shape::fixed(8, bytes).unwrap() } else { Shape::Variable };
        let words = shape.slot_words(shape.image_words(8, bytes.min(INLINE_BYTES_MAX)));
        let (capacity, slabs) = (shape.slab_capacity(words), shape.slabs_max());
        let slab = [0, slabs - 1, rng.usize(..slabs)][rng.usize(..3)];
        let within = [0, capacity - 1, rng.usize(..capacity)][rng.usize(..3)];
        let span_of = |slot: usize| shape.span(SlotId(slot.try_into().unwrap()), words);
        let slot = slab * SLAB_SLOTS + within;
        let (span, end) = (span_of(slot), span_of(slot).start + words as u64);
        if within + 1 < capacity {
            assert_eq!(span_of(slot + 1).start, end);
        }
        assert!(end <= span_of((slab + 1) * SLAB_SLOTS).start);

        let mut done = 0;
        for (page, in_page, in_image) in span.pieces() {
            assert_eq!(
                (page.index() * PAGE_WORDS + in_page.start) as u64,
                span.start + done as u64
            );
            assert_eq!(in_image, done..done + in_page.len());
            assert!(!in_page.is_empty() && in_page.end <= PAGE_WORDS);
            done = in_image.end;

            let found = shape.slots_in(Pages::one(page), |_| words);
            let near = slot.saturating_sub(2)..slot + 3;
            for other in near.filter(|other| other % SLAB_SLOTS < capacity) {
                assert_eq!(found.contains(&other), span_of(other).pages().contains(page));
            }
        }
        assert_eq!(done, words);
        assert!(span.pages().count() <= shape.slot_pages_max());
    }
}

#[test]
fn a_key_goes_by_the_hash_of_its_leading_bits() {
    let mut rng = Rng::with_seed(0);
    for _ in 0..20_000 {
        let router = Router { shard_count: rng.u8(1..), prefix_bits: rng.u16(..340) };
        let key: Vec<_> = (0..rng.usize(1..40)).map(|_| rng.u8(..)).collect();
        let (bits, mut hashed) = (usize::from(router.prefix_bits), key.clone());
        if bits > 0 {
            (bits..key.len() * 8).for_each(|bit| hashed[bit / 8] &= !(0x80 >> (bit % 8)));
            hashed.truncate(bits.div_ceil(8));
        }
        let shard = ShardId((xxh3_64(&hashed) % u64::from(router.shard_count)) as u8);
        assert_eq!(router.shard_of(&key), shard, "{router:?} {key:?}");

        let prefix = &key[..rng.usize(..=key.len())];
        let is_confined = bits > 0 && prefix.len() * 8 >= bits;
        assert_eq!(router.shard_of_prefix(prefix), is_confined.then_some(shard));
    }
}
