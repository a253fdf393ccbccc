//! `import --armdb`, on directories that armdb itself wrote: see `fixtures/README.md`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::support::{Scratch, fingerprint};

const IMPORT: &str = "import store --armdb armdb --collection c --json";
const FIXTURES: [&str; 2] = ["armdb-0.1.12", "armdb-0.15.0"];
const SHARD: &str = "armdb/shard_000/fixed.data";
const HEADER_BYTES: usize = 4096;
const SLOT_BYTES: usize = 32;

type Contents = BTreeMap<[u8; 8], [u8; 13]>;

fn with_fixture(name: &str) -> Scratch {
    let scratch = Scratch::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/fixtures").join(name);
    for file in fingerprint(&source).into_keys().filter(|path| path.is_file()) {
        let copy = scratch.path("armdb").join(file.strip_prefix(&source).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, fs::read(file).unwrap()).unwrap();
    }
    scratch
}

fn written() -> Contents {
    let value = |number: u8| [if number.is_multiple_of(3) { !number } else { number }; 13];
    let kept = (0..100u8).filter(|number| !number.is_multiple_of(5));
    kept.map(|number| (u64::from(number).to_be_bytes(), value(number))).collect()
}

fn imported(scratch: &Scratch) -> Contents {
    let map = scratch.open("store").fixed_map::<[u8; 8], [u8; 13]>("c").unwrap();
    map.iter().collect::<Result<_, _>>().unwrap()
}

#[test]
fn both_formats_import_and_are_not_changed() {
    for (fixture, prefix_bits) in FIXTURES.into_iter().zip([0, 62]) {
        let scratch = with_fixture(fixture);
        let before = fingerprint(&scratch.path("armdb"));
        assert_eq!(scratch.run(IMPORT, 0).json()["import"]["imported"], 80);
        assert_eq!(imported(&scratch), written());
        assert_eq!(scratch.open("store").collections().unwrap()[0].prefix_bits, prefix_bits);
        assert_eq!(fingerprint(&scratch.path("armdb")), before);
    }
}

#[test]
fn torn_and_duplicate_slots_are_reported() {
    for fixture in FIXTURES {
        let (scratch, mut expected) = (with_fixture(fixture), written());
        let mut places = (0, 0, 0);
        scratch.edit(SHARD, |file| {
            let (slots, _) = file[HEADER_BYTES..].as_chunks_mut::<SLOT_BYTES>();
            let occupied: Vec<_> = (0..slots.len()).filter(|&at| slots[at][0] & 3 == 1).collect();
            let (torn, original, copy) = (occupied[0], occupied[1], slots.len() - 1);
            assert!(!occupied.contains(&copy));
            expected.remove(&slots[torn][8..16]);
            slots[torn][20] ^= 1;
            slots[copy] = slots[original];
            places = (torn, original, copy);
        });
        let report = &scratch.run(IMPORT, 4).complains("1 torn slot").json()["armdb"];
        assert_eq!(report["torn"]["slots"][0]["offset"], HEADER_BYTES + places.0 * SLOT_BYTES);
        assert_eq!(report["duplicate"]["slots"][0]["slot"], places.1);
        assert_eq!(report["duplicate"]["slots"][0]["kept_slot"], places.2);
        assert_eq!(imported(&scratch), expected);
    }
}

#[test]
fn a_directory_that_cannot_be_read_whole_imports_nothing() {
    type Change = fn(&mut Vec<u8>);
    let cases: [(&str, Change, &str); 7] = [
        ("armdb/db.meta", |file| file[5] = 0, "only a FixedStore"),
        ("armdb/db.meta", |file| file[6] = 0, "damaged"),
        ("armdb/db.meta", Vec::clear, "cut short"),
        (SHARD, |file| file[4] = 3, "neither disk format"),
        (SHARD, |file| file[6] = 0, "do not add up"),
        (SHARD, |file| file[11] = 0xff, "cut short"),
        (SHARD, |file| file[16] = 1, "another shard"),
    ];
    for (file, change, complaint) in cases {
        let scratch = with_fixture(FIXTURES[1]);
        scratch.edit(file, change);
        scratch.run(IMPORT, 6).complains(file).complains(complaint);
        assert!(!scratch.path("store").exists());
    }
}
