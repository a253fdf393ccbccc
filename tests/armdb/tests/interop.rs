//! pinslot as the follower and as the leader of each release's map and tree.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use pinslot::replication::{Follower, Leader, Options};
use pinslot::{CollectionOptions, Config, Engine, FixedMap, Pinning};
use pinslot_armdb::*;
use tempfile::tempdir;

const PATIENCE: Duration = Duration::from_secs(90);
/// Files grow many times, and a key's first byte and a half picks its shard.
const LAYOUT: Layout = Layout { shards: 3, prefix_bits: 12, grow_step: Some(128) };

type Pairs = FixedMap<Key, Value>;

fn config(shards: usize) -> Config {
    Config::default().shards(shards).pinning(Pinning::Off)
}

fn options() -> Options {
    Options::default().armdb("pairs")
}

/// What both stores should hold, with the keys that have been deleted.
struct Model {
    entries: BTreeMap<Key, Option<Value>>,
    random: fastrand::Rng,
}

impl Model {
    fn new() -> Self {
        Self { entries: BTreeMap::new(), random: fastrand::Rng::with_seed(1) }
    }

    /// Puts and deletes among the first `keys`, so that new keys take the slots of old ones.
    fn churn(&mut self, writes: usize, keys: u64, write: impl Fn(&Key, Option<&Value>)) {
        for _ in 0..writes {
            let key = self.random.u64(..keys).to_le_bytes();
            let value = (self.random.u8(..3) > 0).then(|| [self.random.u8(..); 32]);
            write(&key, value.as_ref());
            self.entries.insert(key, value);
        }
    }

    /// Deletes all but one key in `spared`, or with zero, all.
    fn purge(&mut self, spared: usize, write: impl Fn(&Key, Option<&Value>)) {
        for (at, (key, value)) in self.entries.iter_mut().enumerate() {
            if !(at + 1).is_multiple_of(spared) && value.take().is_some() {
                write(key, None);
            }
        }
    }

    #[track_caller]
    fn await_in(&self, get: impl Fn(&Key) -> Option<Value>, count: impl Fn() -> usize) {
        let wrong = || self.entries.iter().filter(|(key, value)| get(key) != **value).count();
        let expected = self.entries.values().flatten().count();
        let has_converged = within(PATIENCE, || count() == expected && wrong() == 0);
        assert!(has_converged, "{} keys are wrong; it has {} of {expected}", wrong(), count());
    }

    #[track_caller]
    fn await_in_pinslot(&self, follower: &Follower) {
        follower.wait_until_streaming(PATIENCE).unwrap();
        let pairs: Pairs = follower.engine().fixed_map("pairs").unwrap();
        self.await_in(|key| pairs.get(key).unwrap(), || pairs.len());
    }

    #[track_caller]
    fn await_in_armdb(&self, armdb: &impl Armdb) {
        self.await_in(|key| armdb.get(key), || armdb.count());
    }
}

fn to_armdb(armdb: &impl Armdb) -> impl Fn(&Key, Option<&Value>) {
    |key, value| value.map_or_else(|| armdb.delete(key), |value| armdb.put(key, value))
}

fn to_pinslot(pairs: &Pairs) -> impl Fn(&Key, Option<&Value>) {
    |key, value| value.map_or_else(|| pairs.delete(key), |value| pairs.put(key, value)).unwrap()
}

fn follow(directory: &Path, layout: Layout, leader: SocketAddr) -> Follower {
    Follower::open(directory, config(layout.shards), &leader.to_string(), options()).unwrap()
}

fn pinslot_follows<A: Armdb>() {
    let (here, there, address) = (tempdir().unwrap(), tempdir().unwrap(), free_address());
    let (armdb, mut model) = (A::open(here.path(), LAYOUT), Model::new());
    model.churn(3000, 2000, to_armdb(&armdb));
    let server = armdb.serve(address);
    // With another shard count, and while the leader takes writes.
    let follower = Follower::open(&there, config(2), &address.to_string(), options()).unwrap();
    model.churn(3000, 4000, to_armdb(&armdb));
    model.await_in_pinslot(&follower);
    model.churn(3000, 8000, to_armdb(&armdb));
    model.await_in_pinslot(&follower);
    assert_eq!(follower.status().rescans, 1, "it did not stream");

    // The follower is away while slots are reused. Version 1 will never stream to it again.
    drop(follower);
    model.purge(3, to_armdb(&armdb));
    model.churn(3000, 20_000, to_armdb(&armdb));
    let follower = follow(there.path(), LAYOUT, address);
    model.await_in_pinslot(&follower);
    model.churn(1000, 20_000, to_armdb(&armdb));
    model.await_in_pinslot(&follower);

    // The leader restarts, and takes writes before it serves.
    drop((server, armdb));
    let armdb = A::open(here.path(), LAYOUT);
    model.purge(2, to_armdb(&armdb));
    model.churn(1000, 30_000, to_armdb(&armdb));
    let _server = armdb.serve(address);
    model.await_in_pinslot(&follower);
}

/// In 0.1.13's tree a lookup can miss a key while another thread removes its neighbour, so as a
/// follower of several shards it now and then keeps a key that it was told to delete.
fn follower_layout<A: Armdb + 'static>() -> Layout {
    let is_racy = TypeId::of::<A>() == TypeId::of::<OldTree>();
    Layout { shards: if is_racy { 1 } else { LAYOUT.shards }, ..LAYOUT }
}

fn pinslot_leads<A: Armdb + 'static>() {
    let layout = follower_layout::<A>();
    let (here, there, address) = (tempdir().unwrap(), tempdir().unwrap(), free_address());
    let config = config(layout.shards).durability(pinslot::Durability::batched());
    let engine = Engine::open(&here, config).unwrap();
    let routing = CollectionOptions::default().prefix_bits(layout.prefix_bits as u16);
    let pairs: Pairs = engine.collection("pairs", routing).unwrap();
    let (mut model, start) =
        (Model::new(), || Leader::start(&engine, &address.to_string(), options()));
    model.churn(3000, 2000, to_pinslot(&pairs));
    let (leader, armdb) = (start().unwrap(), A::open(there.path(), layout));
    let client = armdb.follow(address);
    model.churn(60_000, 50_000, to_pinslot(&pairs));
    leader.wait_for_followers(1, PATIENCE).unwrap();
    model.await_in_armdb(&armdb);

    // The follower is away while slots are reused, and while a shrink forgets the highest.
    drop((client, leader, armdb));
    model.purge(9, to_pinslot(&pairs));
    engine.shrink().unwrap();
    model.churn(3000, 70_000, to_pinslot(&pairs));
    let (leader, armdb) = (start().unwrap(), A::open(there.path(), layout));
    let _client = armdb.follow(address);
    model.await_in_armdb(&armdb);

    // It is there while keys move, and then it reconnects by itself to shards with no key at all.
    model.purge(2, to_pinslot(&pairs));
    engine.shrink().unwrap();
    model.await_in_armdb(&armdb);
    drop(leader);
    model.purge(0, to_pinslot(&pairs));
    let leader = start().unwrap();
    leader.wait_for_followers(1, PATIENCE).unwrap();
    model.await_in_armdb(&armdb);

    // It says that it is empty, but its slots still have their versions.
    drop(leader);
    model.churn(3000, 2000, to_pinslot(&pairs));
    let _leader = start().unwrap();
    model.await_in_armdb(&armdb);
}

/// The steps of docs/replication.md.
fn an_application_moves_over_and_keeps_a_way_back<A: Armdb + 'static>() {
    let layout = follower_layout::<A>();
    let ([old, new, back], address) = ([(); 3].map(|()| tempdir().unwrap()), free_address());
    let (armdb, mut model) = (A::open(old.path(), layout), Model::new());
    model.churn(2000, 2000, to_armdb(&armdb));
    let (server, follower) = (armdb.serve(address), follow(new.path(), layout, address));
    follower.wait_until_streaming(PATIENCE).unwrap();
    model.churn(2000, 3000, to_armdb(&armdb));

    // Writes stop. One more scan, and there is no need to guess when the stream has drained.
    drop(follower);
    let follower = follow(new.path(), layout, address);
    follower.wait_until_streaming(PATIENCE).unwrap();
    let engine = follower.promote().unwrap();
    drop(server);
    let pairs: Pairs = engine.fixed_map("pairs").unwrap();
    model.await_in(|key| pairs.get(key).unwrap(), || pairs.len());

    let leader = Leader::start(&engine, "127.0.0.1:0", options()).unwrap();
    let fallback = A::open(back.path(), layout);
    let _client = fallback.follow(leader.address());
    model.churn(500, 4000, to_pinslot(&pairs));
    model.await_in_armdb(&fallback);
}

macro_rules! for_each_release {
    ($($test:ident),*) => {$(
        mod $test {
            use super::*;

            #[test]
            fn old_map() { $test::<OldMap>() }
            #[test]
            fn old_tree() { $test::<OldTree>() }
            #[test]
            fn new_map() { $test::<NewMap>() }
            #[test]
            fn new_tree() { $test::<NewTree>() }
        }
    )*};
}

for_each_release!(pinslot_follows, pinslot_leads, an_application_moves_over_and_keeps_a_way_back);
