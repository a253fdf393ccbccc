//! The types of keys and values, and scans as streams.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use futures::TryStreamExt;
use futures::executor::block_on;
use pinslot::{
    Batch, BytesMap, Collection, CollectionOptions, CustomKey, Engine, Error, FixedMap, FixedTree,
    Key, Ordered, Serde, Unordered, fields,
};
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::support::*;

fn engine() -> Engine {
    Engine::temporary(config()).unwrap()
}

/// Short, and full of the bytes that the encoding treats specially.
fn bytes(rng: &mut fastrand::Rng) -> Vec<u8> {
    (0..rng.usize(..4)).map(|_| [0, 1, 254, 255][rng.usize(..4)]).collect()
}

fn text(rng: &mut fastrand::Rng) -> String {
    bytes(rng).into_iter().map(char::from).collect()
}

fn tree_of<K: Key<Owned = K> + Ord + Debug>(
    mut draw: impl FnMut(&mut fastrand::Rng) -> K,
) -> (FixedTree<K, u8>, BTreeSet<K>) {
    let (tree, mut rng) = (engine().fixed_tree("tree").unwrap(), fastrand::Rng::with_seed(1));
    let keys: BTreeSet<K> = (0..1500).map(|_| draw(&mut rng)).collect();
    tree.put_many(keys.iter().map(|key| (key, 0))).unwrap();
    assert!(all(tree.iter()).iter().map(|(key, _)| key).eq(&keys));
    (tree, keys)
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Name(String);

impl CustomKey for Name {
    type Repr = String;

    fn to_repr(&self) -> String {
        self.0.clone()
    }

    fn from_repr(repr: String) -> Option<Self> {
        (repr != "nobody").then_some(Self(repr))
    }
}

#[test]
fn keys_sort_as_rust_sorts_them() {
    tree_of(|rng| text(rng) + "x");
    tree_of(|rng| rng.bool());
    tree_of(|rng| uuid::Uuid::from_u128(rng.u128(..)));
    tree_of(|rng| (bytes(rng), bytes(rng)));
    tree_of(|rng| (rng.bool(), text(rng), rng.i8(..), bytes(rng)));
    tree_of(|rng| ((Name(text(rng)), rng.u8(..2)), Name(text(rng))));
}

#[test]
fn a_range_takes_leading_fields() {
    let (tree, keys) = tree_of(|rng| (bytes(rng), [0, 7, 255][rng.usize(..3)] as u8, text(rng)));
    let rng = &mut fastrand::Rng::with_seed(2);
    fn bound<T>(rng: &mut fastrand::Rng, value: T) -> Bound<T> {
        match rng.u8(..3) {
            0 => Bound::Unbounded,
            1 => Bound::Included(value),
            _ => Bound::Excluded(value),
        }
    }
    type Triple = (Vec<u8>, u8, String);
    let check = |scan: pinslot::Iter<Triple, u8, Ordered>, holds: &dyn Fn(&Triple) -> bool| {
        assert!(all(scan).iter().map(|(key, _)| key).eq(keys.iter().filter(|key| holds(key))));
    };
    for _ in 0..300 {
        let (first, second) = (bytes(rng), [0, 7, 255][rng.usize(..3)]);
        let [firsts, seconds] = [(); 2].map(|()| [bytes(rng), bytes(rng)]);
        let firsts: (_, _) = firsts.map(|end| bound(rng, end)).into();
        let seconds: (_, _) = seconds.map(|end| bound(rng, *end.first().unwrap_or(&7))).into();
        let thirds: (_, _) = [text(rng), text(rng)].map(|end| bound(rng, end)).into();
        check(tree.prefix(&first[..]), &|key| key.0 == first);
        check(tree.range((firsts.clone(),)), &|key| firsts.contains(&key.0));
        check(tree.range((&first, seconds)), &|key| key.0 == first && seconds.contains(&key.1));
        check(tree.range((&first[..], second, thirds.clone())), &|key| {
            (&key.0, key.1) == (&first, second) && thirds.contains(&key.2)
        });
    }

    let (numbers, _) = tree_of(|rng| (rng.u8(254..), rng.u8(254..)));
    assert_eq!(numbers.range((255, (Bound::Excluded(255), Bound::Unbounded))).count(), 0);
    assert_eq!(numbers.range((255, ..=255)).rev().count(), 2);
}

#[test]
fn what_does_not_fit_its_type_is_an_error_that_says_why() {
    let engine = engine();
    let notes: Collection<str, str, Ordered> =
        engine.collection("notes", Default::default()).unwrap();
    notes.put("nobody", "text").unwrap();
    assert_fails!(notes.put("", "text"), Error::Invalid(_), "1 to 1024 bytes");
    let named: Collection<Name, str, Ordered> =
        engine.collection("notes", Default::default()).unwrap();
    assert_fails!(named.first(), Error::Invalid(_), "key", "notes", "nobody");
    let stored: BytesMap = engine.untyped(&notes.info()).unwrap();
    stored.put(b"bad", b"\xff").unwrap();
    assert_fails!(notes.get("bad"), Error::Invalid(_), "value", "utf-8");
    assert_fails!(engine.transact(|tx| tx.get(&notes, "bad")), Error::Invalid(_), "utf-8");
    assert!(notes.iter().map(|entry| entry.is_ok()).eq([false, true]));
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    limits: BTreeMap<(u8, bool), i128>,
    referrer: Option<Box<User>>,
}

fn serde_map<T>(engine: &Engine) -> FixedMap<u8, Serde<T>>
where
    T: Serialize + serde::de::DeserializeOwned + Send + Sync + 'static,
{
    engine.collection("users", CollectionOptions::default().value_type("User")).unwrap()
}

#[test]
fn a_serde_type_can_gain_a_field() {
    #[derive(Serialize, Deserialize)]
    struct WithDefault {
        #[serde(default)]
        age: u8,
        name: String,
    }
    #[derive(Serialize, Deserialize)]
    struct Without {
        age: u8,
    }

    let engine = engine();
    let limits = [((1, true), i128::MIN)].into();
    let user = User { name: "n".repeat(100 * KIB), limits, referrer: None };
    let users = serde_map::<User>(&engine);
    assert_eq!(users.info().value_type, "Serde<User>");
    users.put(&1, Serde::from_ref(&user)).unwrap();
    assert_eq!(users.get(&1).unwrap().unwrap().0, user);
    let Serde(later) = serde_map::<WithDefault>(&engine).get(&1).unwrap().unwrap();
    assert_eq!((later.age, later.name), (0, user.name));
    assert_fails!(serde_map::<Without>(&engine).get(&1), Error::Invalid(_), "missing field `age`");
}

#[test]
fn a_serde_value_that_could_not_be_read_is_not_written() {
    let engine = engine();
    let users = serde_map::<User>(&engine);
    let refer = |user, _| User { referrer: Some(Box::new(user)), ..User::default() };
    let deep = Serde((0..300).fold(User::default(), refer));
    assert_fails!(users.put(&1, &deep), Error::Invalid(_), "256 levels");
    let mut batch = Batch::new();
    batch.put(&users, &2, &Serde::default()).put(&users, &1, &deep);
    assert_fails!(engine.commit(batch), Error::Invalid(_), "256 levels");
    assert!(users.is_empty());
}

#[test]
fn recorded_fields_catch_a_change_of_layout() {
    macro_rules! open {
        ($engine:expr, $($field:ident: $type:ty),*) => {{
            #[derive(FromBytes, IntoBytes, Immutable)]
            #[repr(C, packed)]
            struct Account { $($field: $type),* }
            let options = CollectionOptions::default().fields(fields!(Account { $($field),* }));
            $engine.collection::<u8, Account, Unordered>("accounts", options).map(|it| it.info())
        }};
    }
    let (scratch, engine) = store(config());
    // It was made before it opted in.
    let unrecorded = CollectionOptions::default().value_type("Account");
    engine.collection::<u8, [u8; 9], Unordered>("accounts", unrecorded).unwrap();
    open!(engine, kind: u8, held: u32, owed: u32).unwrap();
    let engine = scratch.reopen(engine, config());
    let info = open!(engine, kind: u8, held: u32, owed: u32).unwrap();
    assert!(info.to_string().contains("Account { kind: u8, held: u32, owed: u32 }"));
    let swapped = open!(engine, kind: u8, owed: u32, held: u32);
    assert_fails!(swapped, Error::WrongType { .. }, "held: u32, owed", "owed: u32, held");
    assert_fails!(open!(engine, kind: u8, held: i32, owed: u32), Error::WrongType { .. }, "i32");
    let foreign = CollectionOptions::default().fields(info.fields);
    assert_fails!(
        engine.collection::<u8, u8, Unordered>("other", foreign),
        Error::Invalid(_),
        "9 bytes"
    );
}

#[test]
fn a_stream_yields_what_a_scan_does() {
    in_each_mode(config(), |engine| {
        let (tree, map) = (engine.bytes_tree("tree").unwrap(), engine.bytes_map("map").unwrap());
        let entries = (1..1500).map(|n| (<[u8]>::key(n), <[u8]>::value(n)));
        tree.put_many(entries.clone()).unwrap();
        map.put_many(entries).unwrap();
        let mut expected = all(tree.iter());
        let mut unordered: Vec<_> = block_on(map.iter().into_stream().try_collect()).unwrap();
        unordered.sort();
        assert!(unordered == expected);
        assert!(block_on(tree.iter().into_stream().try_collect::<Vec<_>>()).unwrap() == expected);
        expected.reverse();
        assert!(
            block_on(tree.iter().into_rev_stream().try_collect::<Vec<_>>()).unwrap() == expected
        );
    });
}

#[test]
fn a_serde_value_that_its_type_cannot_read_back_is_refused() {
    #[derive(Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Login {
        Remote { from: std::net::IpAddr },
    }
    let logins = serde_map::<Login>(&engine());
    let login = Serde(Login::Remote { from: [10, 0, 0, 1].into() });
    assert_fails!(logins.put(&1, &login), Error::Invalid(_), "read back", "IP address");
}

#[test]
fn a_custom_key_has_the_prefixes_and_ranges_of_its_tuple() {
    struct Line(Vec<u8>, u32);
    impl CustomKey for Line {
        type Repr = (Vec<u8>, u32);

        fn to_repr(&self) -> Self::Repr {
            (self.0.clone(), self.1)
        }

        fn from_repr((file, number): Self::Repr) -> Option<Self> {
            Some(Self(file, number))
        }
    }
    let lines = engine().tree::<Line, ()>("lines").unwrap();
    let keys = [("a", 1), ("a", 2), ("ab", 3)].map(|(file, number)| Line(file.into(), number));
    lines.put_many(keys.map(|key| (key, ()))).unwrap();
    assert_eq!((lines.prefix(&b"a"[..]).count(), lines.range((b"a", 2..)).count()), (2, 1));
}

#[test]
fn options_that_make_no_sense_are_refused() {
    let options = CollectionOptions::default().fields([pinslot::Field::new("n", "u32", 4)]);
    let engine = engine();
    let varying = engine.collection::<u8, str, Unordered>("texts", options.clone());
    assert_fails!(varying, Error::Invalid(_), "no plain struct");
    let wider = engine.collection::<str, u64, Unordered>("counts", options);
    assert_fails!(wider, Error::Invalid(_), "4 bytes");
    assert_fails!(Engine::temporary(config().read_only(true)), Error::Invalid(_), "read-only");
}
