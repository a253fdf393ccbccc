//! Creating, listing, typing, routing and dropping collections.

use pinslot::zerocopy::{FromBytes, Immutable, IntoBytes};
use pinslot::{
    Batch, BytesMap, CollectionOptions, Engine, Error, FixedMap, FixedTree, Ordered, Unordered,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::*;

fn names(engine: &Engine) -> Vec<String> {
    engine.collections().unwrap().into_iter().map(|info| info.name).collect()
}

fn routed_by(bits: u16) -> CollectionOptions {
    CollectionOptions::default().prefix_bits(bits)
}

#[test]
fn collections_are_listed_by_name_with_their_types() {
    let (scratch, engine) = store(config());
    engine.fixed_tree::<(u32, i64), [u8; 3]>("orders").unwrap();
    engine.bytes_map("blobs").unwrap();
    let engine = scratch.reopen(engine, config());
    let listed: Vec<_> = engine.collections().unwrap().iter().map(ToString::to_string).collect();
    assert_eq!(names(&engine), ["blobs", "orders"]);
    assert_eq!(listed, ["map from [u8] to [u8]", "tree from (u32, i64) to [u8; 3] (12 + 3 bytes)"]);
}

#[test]
fn a_name_is_any_text_of_1_to_255_bytes() {
    let (scratch, engine) = store(config());
    let legal = ["\0", "../outside", "manifest.a", &"n".repeat(255), "Ünïcode"];
    for name in legal {
        engine.bytes_map(name).unwrap().put(b"name", name.as_bytes()).unwrap();
    }
    assert_fails!(engine.bytes_map(""), Error::Invalid(_), "255");
    assert_fails!(engine.bytes_map(&"n".repeat(256)), Error::Invalid(_), "255");
    let engine = scratch.reopen(engine, config());
    assert_eq!(names(&engine), legal);
    for name in legal {
        assert_eq!(engine.bytes_map(name).unwrap().get(b"name").unwrap().unwrap(), name);
    }
}

#[test]
fn a_dropped_collection_gives_up_its_files_its_handles_and_its_name() {
    let (scratch, engine) = store(batched());
    let old = engine.fixed_tree::<u64, u64>("reused").unwrap();
    old.put_many((0..1000).map(|key| (key, key))).unwrap();
    let snapshot = engine.snapshot().unwrap();
    engine.drop_collection("reused").unwrap();
    assert!(names(&engine).is_empty() && scratch.files(".slots").is_empty());
    assert_fails!(engine.drop_collection("reused"), Error::NoSuchCollection(_), "reused");

    let new = engine.bytes_map("reused").unwrap();
    new.put(b"key", b"value").unwrap();
    assert_fails!(old.get(&1), Error::NoSuchCollection(_));
    assert_fails!(old.put(&1, &1), Error::NoSuchCollection(_));
    assert_fails!(old.first(), Error::NoSuchCollection(_));
    assert_fails!(snapshot.get(&old, &1), Error::NoSuchCollection(_));
    assert_fails!(snapshot.len(&old), Error::NoSuchCollection(_));
    let mut batch = Batch::new();
    batch.put(&new, b"other", b"value").put(&old, &1, &1);
    assert_fails!(engine.commit(batch), Error::NoSuchCollection(_));

    let engine = scratch.reopen(engine, config());
    assert_eq!(engine.bytes_map("reused").unwrap().len(), 1);
}

#[test]
fn dropping_a_collection_that_is_in_use_harms_no_other() {
    in_each_mode(config(), |engine| {
        let kept = engine.fixed_map::<u64, u64>("kept").unwrap();
        let use_both = |round| {
            let doomed = engine.bytes_tree("doomed")?;
            doomed.put_many((0..100).map(|key| (<[u8]>::key(key), <[u8]>::value(key))))?;
            let mut batch = Batch::new();
            batch.put(&kept, &round, &round).delete(&doomed, &<[u8]>::key(round));
            engine.commit(batch)?;
            assert_eq!(kept.get(&round)?, Some(round));
            doomed.iter().try_for_each(|entry| entry.map(drop))
        };
        let load = |round| match use_both(round) {
            Ok(()) | Err(Error::NoSuchCollection(_)) => {}
            Err(error) => panic!("{error}"),
        };
        under_load(load, || {
            for pause_ms in 0..8 {
                eventually("it is created again", || names(engine).len() == 2);
                std::thread::sleep(std::time::Duration::from_millis(pause_ms));
                engine.drop_collection("doomed").unwrap();
            }
        });
        assert_eq!(engine.verify(None).unwrap().damage, []);
    });
}

#[test]
fn threads_that_create_one_name_get_one_collection() {
    let (_scratch, engine) = store(config());
    in_parallel(8, |key| engine.fixed_map::<u64, ()>("set").unwrap().put(&key, &()).unwrap());
    assert_eq!(engine.fixed_map::<u64, ()>("set").unwrap().len(), 8);
}

#[test]
fn another_kind_type_or_routing_is_refused_and_changes_nothing() {
    let (scratch, engine) = store(config());
    engine.fixed_map::<u64, u64>("counts").unwrap().put(&1, &2).unwrap();
    let engine = scratch.reopen(engine, config());
    let before = engine.collections().unwrap();
    let refusals = [
        engine.fixed_tree::<u64, u64>("counts").map(drop),
        engine.fixed_map::<i64, u64>("counts").map(drop),
        engine.fixed_map::<[u8; 8], u64>("counts").map(drop),
        engine.fixed_map::<u64, f64>("counts").map(drop),
        engine.fixed_map::<u64, u32>("counts").map(drop),
        engine.bytes_map("counts").map(drop),
        engine.collection::<u64, u64, Unordered>("counts", routed_by(8)).map(drop),
        engine.untyped::<Ordered>(&before[0]).map(drop),
    ];
    for refusal in refusals {
        assert_fails!(refusal, Error::WrongType { .. }, "counts", "map from u64 to u64");
    }
    assert_eq!(engine.collections().unwrap(), before);
    assert_eq!(engine.fixed_map::<u64, u64>("counts").unwrap().get(&1).unwrap(), Some(2));
}

#[test]
fn a_struct_is_a_value_and_can_be_renamed() {
    #[derive(FromBytes, IntoBytes, Immutable)]
    #[repr(C)]
    struct Point([f32; 2]);
    let (_scratch, engine) = store(config());
    engine.fixed_map::<u8, Point>("points").unwrap().put(&1, &Point([0.5, -2.0])).unwrap();
    assert_fails!(engine.fixed_map::<u8, [f32; 2]>("points"), Error::WrongType { .. }, "Point");
    let as_point = || CollectionOptions::default().value_type("Point");
    let renamed: FixedMap<u8, [f32; 2]> = engine.collection("points", as_point()).unwrap();
    assert_eq!(renamed.get(&1).unwrap(), Some([0.5, -2.0]));
    let resized = engine.collection::<u8, [f32; 3], Unordered>("points", as_point());
    assert_fails!(resized, Error::WrongType { .. });
}

#[test]
fn an_untyped_handle_sees_stored_bytes_and_keeps_to_their_widths() {
    let (_scratch, engine) = store(config());
    let typed = engine.fixed_tree::<i16, u16>("typed").unwrap();
    typed.put(&-2, &0x0102).unwrap();
    let untyped: BytesMap = engine.untyped(&typed.info()).unwrap();
    assert_eq!(untyped.get(&[0x7f, 0xfe]).unwrap().unwrap(), [2, 1]);
    assert_fails!(untyped.get(&[1]), Error::Invalid(_), "key");
    assert_fails!(untyped.put(&[1, 2], &[1, 2, 3]), Error::Invalid(_), "value");
}

#[test]
fn fixed_sizes_work_up_to_their_limits_and_are_refused_past_them() {
    // Unoptimised code makes many copies of a 64 KiB value on the stack.
    let roomy = std::thread::Builder::new().stack_size(16 << 20);
    roomy.spawn(try_fixed_sizes).unwrap().join().unwrap();
}

fn try_fixed_sizes() {
    const VALUE_BYTES: usize = 65_520 - 1024;
    let (scratch, engine) = store(starved(config()));
    assert_fails!(engine.fixed_map::<[u8; 0], u8>("a"), Error::Invalid(_), "1024");
    assert_fails!(engine.fixed_map::<[u8; 1025], u8>("a"), Error::Invalid(_), "1024");
    assert_fails!(engine.fixed_map::<u8, [u8; 65_520]>("a"), Error::Invalid(_), "65520");
    assert_fails!(engine.collection::<u8, u8, Ordered>("a", routed_by(9)), Error::Invalid(_));
    assert!(names(&engine).is_empty());

    let widest = |engine: &Engine| engine.fixed_tree::<[u8; 1024], [u8; VALUE_BYTES]>("w").unwrap();
    widest(&engine).put_many((0..40).map(|byte| ([byte; 1024], [byte; VALUE_BYTES]))).unwrap();
    let tree = widest(&scratch.reopen(engine, starved(config())));
    for byte in 0..40 {
        assert!(tree.get(&[byte; 1024]).unwrap() == Some([byte; VALUE_BYTES]));
    }
}

#[test]
fn a_key_goes_to_the_shard_that_xxh3_of_its_prefix_names() {
    let (_scratch, engine) = store(config());
    let writes = || engine.stats().shards.iter().map(|shard| shard.writes).collect::<Vec<_>>();
    for bits in [0u16, 3, 8, 13, 31, 32] {
        let tree: FixedTree<u32, ()> =
            engine.collection(&bits.to_string(), routed_by(bits)).unwrap();
        let mut expected = writes();
        for key in (1..20u32).map(|number| number.wrapping_mul(0x9e37_79b9)) {
            let kept_bits = if bits == 0 { 32 } else { usize::from(bits) };
            let masked = (key & u32::MAX << (32 - kept_bits)).to_be_bytes();
            expected[xxh3_64(&masked[..kept_bits.div_ceil(8)]) as usize % SHARDS] += 1;
            tree.put(&key, &()).unwrap();
            eventually("that shard counts the write", || writes() == expected);
        }
    }
}

#[test]
fn handles_of_one_engine_are_refused_by_another() {
    let ((_here, engine), (_there, other)) = (store(config()), store(config()));
    let [own, foreign] = [&engine, &other].map(|engine| engine.fixed_map::<u8, u8>("m").unwrap());
    let mut batch = Batch::new();
    batch.put(&own, &1, &1).put(&foreign, &1, &1);
    assert_fails!(engine.commit(batch), Error::Invalid(_), "engine");
    let snapshot = engine.snapshot().unwrap();
    assert_fails!(snapshot.get(&foreign, &1), Error::Invalid(_), "engine");
    assert_fails!(snapshot.iter(&foreign).next().unwrap(), Error::Invalid(_), "engine");
    assert!(own.is_empty() && foreign.is_empty());
}
