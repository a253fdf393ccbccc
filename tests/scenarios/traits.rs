//! The traits that callers may rely on. A private field can take one of these away unnoticed, so
//! most of this file is checked by being compiled. `asynchronous` shows that futures are `Send`.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::iter::FusedIterator;
use std::panic::{RefUnwindSafe, UnwindSafe, catch_unwind};

use pinslot::*;

use crate::support::{config, store};

macro_rules! assert_traits {
    ([$($bounds:tt)*] for $($type:ty),*) => {
        const _: fn() = || {
            fn has<T: $($bounds)*>() {}
            $(has::<$type>();)*
        };
    };
}

trait Portable: Debug + Send + Sync + Unpin + 'static {}
impl<T: Debug + Send + Sync + Unpin + 'static> Portable for T {}

type Scan = Iter<[u8], [u8], Ordered>;

assert_traits!([Portable + UnwindSafe + RefUnwindSafe] for Batch, Hook, Scan);
assert_traits!([Portable + UnwindSafe + RefUnwindSafe + Clone] for
    Engine, FixedMap<u64, u64>, FixedTree<(u8, i8), f32>, BytesMap, BytesTree, Snapshot, Bytes,
    Config, CollectionOptions);
assert_traits!([Portable + Clone] for Stats, ShardStats, Health);
assert_traits!([Portable + Clone + Eq] for IoMode, Loss, Salvage, Verification);
assert_traits!([Portable + Clone + Eq + Hash] for Bytes, CollectionInfo, Damage, Pinning);
assert_traits!([Portable + Copy + Eq + Hash] for
    DamageKind, Durability, Existing, IoBackend, Latency, SyncMethod);
assert_traits!([Default] for
    Batch, Bytes, CollectionOptions, Config, Durability, IoBackend, Pinning, SyncMethod);
assert_traits!([Portable + Clone + std::error::Error] for Error);
assert_traits!([Display] for CollectionInfo, Damage, DamageKind);
assert_traits!([FusedIterator] for Iter<u64, u64, Unordered>);
assert_traits!([FusedIterator + DoubleEndedIterator] for Scan, TransactionIter<u64, [u8]>);
assert_traits!([Debug] for Transaction, TransactionIter<u64, [u8]>);

#[cfg(feature = "replication")]
mod with_replication {
    use pinslot::replication::*;

    use super::{Hash, Portable};

    assert_traits!([Portable] for Follower, Leader);
    assert_traits!([Portable + Clone] for FollowerStatus, LeaderStatus, Options, PeerStatus, Tls);
    assert_traits!([Portable + Copy + Eq + Hash] for FollowerState);
}

#[test]
fn a_collection_works_after_its_callers_code_has_panicked() {
    let (_scratch, engine) = store(config());
    let map = engine.fixed_map::<u64, u64>("map").unwrap();
    map.put(&0, &0).unwrap();

    let pairs = (0..).map(|key| if key < 100_000 { (key, key) } else { panic!("provoked") });
    assert!(catch_unwind(|| map.put_many(pairs)).is_err());
    assert!(catch_unwind(|| map.update(&0, |_| panic!("provoked"))).is_err());

    assert_eq!(map.swap(&0, &0).unwrap(), Some(0));
    assert!(map.iter().map(Result::unwrap).all(|(key, value)| key == value));
    engine.close().unwrap();
}

/// A program may have methods of these names on types that have since become keys, values or ranges.
#[test]
fn a_glob_import_takes_no_common_names() {
    #[allow(unused_imports, reason = "that it is there is the test")]
    use pinslot::*;

    trait Codec {
        fn encode(&self) -> u8 {
            7
        }
    }
    impl Codec for String {}
    impl Codec for str {}
    impl Codec for std::ops::Range<u8> {}
    assert_eq!([String::new().encode(), "".encode(), (1..2).encode()], [7; 3]);
}
