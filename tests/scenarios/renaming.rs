//! Renaming and replacing collections, and the format that a store is in.

use pinslot::{CollectionOptions, Engine, Error, FixedMap, Unordered, fields};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::support::*;

fn names(engine: &Engine) -> Vec<String> {
    engine.collections().unwrap().into_iter().map(|info| info.name).collect()
}

#[test]
fn a_renamed_collection_keeps_its_handles_and_snapshots() {
    let (scratch, engine) = store(batched());
    let map = engine.fixed_map::<u8, u8>("old").unwrap();
    map.put(&1, &1).unwrap();
    let snapshot = engine.snapshot().unwrap();
    engine.bytes_map("taken").unwrap();
    assert_fails!(engine.rename_collection("old", "taken"), Error::CollectionExists(_), "taken");
    assert_fails!(engine.rename_collection("none", "new"), Error::NoSuchCollection(_), "none");
    assert_fails!(engine.rename_collection("old", ""), Error::Invalid(_), "1 to 255");
    assert_fails!(engine.rename_collection("old", "\0pinslot:x"), Error::Invalid(_), "reserved");
    engine.replace_collection("old", "old").unwrap();
    engine.rename_collection("old", "new").unwrap();
    map.put(&1, &2).unwrap();
    assert_eq!((map.info().name, snapshot.get(&map, &1).unwrap()), ("new".into(), Some(1)));
    let engine = scratch.reopen(engine, config());
    assert_eq!(names(&engine), ["new", "taken"]);
    assert_eq!(engine.fixed_map::<u8, u8>("new").unwrap().get(&1).unwrap(), Some(2));
    let existing = CollectionOptions::default().create(false);
    assert_fails!(
        engine.collection::<u8, u8, Unordered>("old", existing),
        Error::NoSuchCollection(_)
    );
}

#[test]
fn a_replaced_collection_is_dropped() {
    let (scratch, engine) = store(config());
    let (old, new) = (engine.bytes_map("orders").unwrap(), engine.fixed_map("next").unwrap());
    new.put(&1u8, &2u8).unwrap();
    engine.replace_collection("next", "orders").unwrap();
    assert_fails!(old.get(b"key"), Error::NoSuchCollection(_));
    assert!(scratch.files(".blobs").is_empty());
    let engine = scratch.reopen(engine, config());
    assert_eq!(names(&engine), ["orders"]);
    assert_eq!(all(engine.fixed_map::<u8, u8>("orders").unwrap().iter()), [(1, 2)]);
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Pair(u8, u8);

#[test]
fn only_what_the_first_release_would_misread_moves_a_store_to_format_2() {
    let format_after = |action: &dyn Fn(&Engine, FixedMap<u8, Pair>)| {
        let (scratch, engine) = store(config());
        action(&engine, engine.fixed_map("map").unwrap());
        engine.close().unwrap();
        let format = |copy| std::fs::read(scratch.path().join(copy)).unwrap()[8];
        assert_eq!(format("manifest.a"), format("manifest.b"));
        format("manifest.a")
    };
    let open = |engine: &Engine, name, options| {
        engine.collection::<u8, Pair, Unordered>(name, options).unwrap();
    };
    let options = CollectionOptions::default;
    let compatible = |engine: &Engine, map: FixedMap<u8, Pair>| {
        map.delete_many([1]).unwrap();
        let tree = engine.fixed_tree::<(String, bool), pinslot::Serde<String>>("tree").unwrap();
        tree.delete_range(..).unwrap();
        engine.drop_collection("map").unwrap();
    };
    assert_eq!(format_after(&compatible), 1);
    assert_eq!(format_after(&|_, map| map.clear().unwrap()), 2);
    assert_eq!(format_after(&|engine, _| engine.rename_collection("map", "other").unwrap()), 2);
    assert_eq!(format_after(&|it, _| open(it, "other", options().expiring())), 2);
    assert_eq!(format_after(&|it, _| open(it, "map", options().fields(fields!(Pair { 0, 1 })))), 2);
}
