//! Reads that a rescan overlaps. Each gives every key or an error, however long it is paused.

use std::ops::Range;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::{LocalBoxFuture, maybe_done};
use pinslot::replication::{Follower, Leader, Options};
use pinslot::{Config, Error, FixedMap, FixedTree, Result};
use tempfile::TempDir;

use crate::proxy::Proxy;
use crate::support::*;

/// No slot of this size straddles pages, so a scan can read them all in its fastest way.
type Value = [u8; 48];

const KEYS: u64 = 12_000;
/// A copy brings these first, then the even keys beyond them, and then the odd ones.
const FIRST_KEYS: Range<u64> = 0..1000;

/// A follower with a tree and a map of [`KEYS`] keys each, whose rescans the test controls.
struct Scene {
    tree: FixedTree<u64, Value>,
    map: FixedMap<u64, Value>,
    follower: Follower,
    proxy: Proxy,
    primary: Primary,
    _there: TempDir,
}

impl Scene {
    /// With one shard on each side, a rescan puts each key back in the slot that it had.
    fn new(follower_config: Config) -> Self {
        let (primary, there) = (Primary::with(config(1), Options::default()), directory());
        let later = |parity| (FIRST_KEYS.end + parity..KEYS).step_by(2);
        let entries = || FIRST_KEYS.chain(later(0)).chain(later(1)).map(|key| (key, [1; 48]));
        primary.engine.fixed_tree::<u64, Value>("tree").unwrap().put_many(entries()).unwrap();
        primary.engine.fixed_map::<u64, Value>("map").unwrap().put_many(entries()).unwrap();
        primary.numbers().put(&0, &0).unwrap();
        let proxy = Proxy::to(primary.address());
        let address = proxy.address.to_string();
        let follower =
            Follower::open(&there, follower_config, &address, Options::default()).unwrap();
        follower.wait_until_streaming(PATIENCE).unwrap();
        let tree = follower.engine().fixed_tree("tree").unwrap();
        let map = follower.engine().fixed_map("map").unwrap();
        Self { tree, map, follower, proxy, primary, _there: there }
    }

    /// Leaves the follower with some of the tree's even keys, and with none of the map.
    fn begin_rescan(&mut self) {
        let writes = || self.follower.engine().stats().shards[0].writes;
        let before = writes();
        self.proxy.redirect(None);
        // A new leader has no backlog, and the follower lacks this write.
        self.primary.numbers().put(&0, &1).unwrap();
        self.primary.leader =
            Leader::start(&self.primary.engine, ANY_PORT, Options::default()).unwrap();
        self.proxy.state().freeze_after = Some(400_000);
        self.proxy.redirect(Some(self.primary.address()));
        eventually("the copy is under way", || self.proxy.state().is_frozen);
        eventually("it has deleted all and copied some", || writes() > before + 2 * KEYS + 3000);
        // A shard that is still adding keys would turn the scans away for that reason alone.
        eventually("it has applied all that it was sent", || {
            let so_far = writes();
            self.follower.engine().flush().unwrap();
            writes() == so_far
        });
    }

    fn finish_rescan(&self) {
        self.proxy.state().is_frozen = false;
        self.follower.wait_until_streaming(PATIENCE).unwrap();
    }
}

/// A scan, of any kind, that yields only keys.
type Scan = Box<dyn Iterator<Item = Result<u64>>>;

/// Every kind of scan. Each has yielded its first key, which it will yield again.
fn paused_scans(scene: &Scene) -> Vec<Scan> {
    fn pause(scan: impl Iterator<Item = Result<(u64, Value)>> + 'static) -> Scan {
        let mut keys = scan.map(|entry| entry.map(|(key, _)| key)).peekable();
        assert!(matches!(keys.peek(), Some(Ok(_))));
        Box::new(keys)
    }
    let (Scene { tree, map, .. }, snapshot) = (scene, scene.follower.engine().snapshot().unwrap());
    vec![
        pause(tree.iter()),
        pause(tree.range(..KEYS).rev()),
        pause(map.iter()),
        pause(snapshot.iter(tree)),
        pause(snapshot.iter(map)),
    ]
}

#[track_caller]
fn assert_every_key(mut keys: Vec<u64>) {
    keys.sort_unstable();
    assert!(keys.iter().copied().eq(0..KEYS), "a scan ended with {} keys", keys.len());
}

#[test]
fn a_scan_that_is_stepped_during_a_rescan_misses_no_key() {
    let mut scene = Scene::new(config(1));
    let mut scans = paused_scans(&scene);
    scene.begin_rescan();
    let step = |scan: &mut Scan| scan.take(FIRST_KEYS.end as usize + 500).collect();
    let beginnings: Vec<Result<Vec<u64>>> = scans.iter_mut().map(step).collect();
    for end in [scene.tree.first(), scene.tree.last()] {
        assert!(matches!(end, Err(Error::CatchingUp)), "{end:?}");
    }
    assert_eq!(scene.tree.len(), 0);
    scene.finish_rescan();
    for (beginning, rest) in beginnings.into_iter().zip(scans) {
        match beginning {
            Ok(keys) => assert_every_key([keys, rest.collect::<Result<_>>().unwrap()].concat()),
            Err(error) => assert!(matches!(error, Error::CatchingUp), "{error}"),
        }
    }
}

#[test]
fn a_scan_that_is_paused_for_a_whole_rescan_goes_on() {
    let mut scene = Scene::new(config(1));
    let scans = paused_scans(&scene);
    scene.begin_rescan();
    scene.finish_rescan();
    scans.into_iter().for_each(|scan| assert_every_key(scan.collect::<Result<_>>().unwrap()));
}

#[test]
fn a_scan_that_is_paused_across_a_drop_or_a_close_fails() {
    let scene = Scene::new(config(1));
    let scans = paused_scans(&scene);
    ["tree", "map"].iter().for_each(|name| scene.primary.engine.drop_collection(name).unwrap());
    scene.primary.assert_copied_to(&[&scene.follower]);
    for scan in scans {
        assert!(matches!(scan.last(), Some(Err(Error::NoSuchCollection(_)))));
    }

    let scene = Scene::new(config(1));
    let scans = paused_scans(&scene);
    scene.follower.engine().close().unwrap();
    for scan in scans {
        assert!(matches!(scan.last(), Some(Err(Error::Closed))));
    }
}

/// So many reads of data on disk fill the shard's queue, and those that find it full send their
/// requests only when they are next polled: in the midst of the rescan.
#[test]
fn a_future_that_is_answered_during_a_rescan_and_finished_after_it_misses_no_key() {
    let mut scene = Scene::new(config(1).memory_budget(512 << 10));
    let (tree, map) = (&scene.tree.clone(), &scene.map.clone());
    // Each says whether it found what is there.
    let read = |number: u64| -> LocalBoxFuture<'_, Result<bool>> {
        let key = number * 7919 % KEYS;
        match number % 1000 {
            0 => async move { Ok(map.iter().next_async().await.transpose()?.is_some()) }
                .boxed_local(),
            1..30 => async move {
                let next = tree.range(key..).next_async().await.transpose()?;
                Ok(next.is_some_and(|(found, _)| found == key))
            }
            .boxed_local(),
            30..300 => {
                async move { Ok(map.get_many_async([key]).await?[0].is_some()) }.boxed_local()
            }
            _ => async move { Ok(map.get_async(&key).await?.is_some()) }.boxed_local(),
        }
    };
    let mut reads: Vec<_> = (0..20_000).map(|number| Box::pin(maybe_done(read(number)))).collect();
    let mut poll_each = || reads.iter_mut().for_each(|read| _ = read.as_mut().now_or_never());
    poll_each();
    scene.begin_rescan();
    poll_each();
    scene.finish_rescan();
    for mut read in reads {
        block_on(read.as_mut());
        let outcome = read.as_mut().take_output().unwrap();
        assert!(matches!(outcome, Ok(true) | Err(Error::CatchingUp)), "{outcome:?}");
    }
}
