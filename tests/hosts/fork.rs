//! A child that `fork` has given the engine's handles, but none of its threads.

#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::FutureExt;
use futures::executor::block_on;
use pinslot::{Batch, Config, Engine, Existing, FixedTree, Health, Result};

use crate::support::child::in_child;
use crate::support::{MODES, wait_until};

/// Runs `work` in a forked child, which takes `handles` with it. The parent keeps its own.
fn in_fork<T>(handles: T, work: impl FnOnce(T)) -> T {
    // SAFETY: glibc's allocator works in the child, and the test has this process to itself.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: this only sets a timer, which ends a child that hangs.
        unsafe { libc::alarm(60) };
        let status = catch_unwind(AssertUnwindSafe(|| work(handles))).is_err();
        // SAFETY: this ends the child without running the parent's exit handlers.
        unsafe { libc::_exit(status.into()) };
    }
    let mut status = -1;
    // SAFETY: `status` outlives the call.
    assert_eq!((unsafe { libc::waitpid(child, &raw mut status, 0) }, status), (child, 0));
    handles
}

#[track_caller]
fn assert_forked<T>(outcome: Result<T>) {
    let error = outcome.map(drop).unwrap_err();
    assert!(matches!(error, pinslot::Error::Forked), "{error}");
}

#[test]
fn every_call_in_the_child_is_refused_and_the_parent_goes_on() {
    in_child(|scratch| {
        for (mode, name) in MODES.into_iter().zip(["sync", "batched"]) {
            let (path, config) = (scratch.join(name), Config::default().durability(mode));
            let engine = Engine::open(&path, config.clone()).unwrap();
            let tree: FixedTree<u64, u64> = engine.fixed_tree("tree").unwrap();
            let hook = tree.hook(Existing::Skip, |_, _, _| ()).unwrap();
            tree.put(&1, &1).unwrap();
            let (snapshot, swapper) = (engine.snapshot().unwrap(), tree.clone());
            let mut swap = async move { swapper.swap_async(&3, &3).await.map(drop) }.boxed();
            let begun = (&mut swap).now_or_never().is_none().then_some(swap);

            let handles = (engine, tree, hook, snapshot, begun);
            let (engine, tree, hook, ..) =
                in_fork(handles, |(engine, tree, hook, snapshot, begun)| {
                    // The answer may have come before the fork.
                    begun.map(block_on).into_iter().filter(Result::is_err).for_each(assert_forked);
                    let mut batch = Batch::new();
                    batch.put(&tree, &1, &2).put(&tree, &2, &2);
                    assert_forked(engine.commit(batch));
                    assert_forked(tree.put(&1, &2));
                    assert_forked(tree.put_many([(1, 2)]));
                    assert_forked(tree.get(&1));
                    assert_forked(tree.first());
                    assert_forked(snapshot.get(&tree, &1));
                    assert_forked(tree.hook(Existing::Skip, |_, _, _| ()));
                    assert_forked(hook.wait());
                    assert_forked(engine.snapshot());
                    assert_forked(engine.flush());
                    assert_forked(engine.bytes_map("new"));
                    assert_forked(engine.drop_collection("tree"));
                    assert_forked(engine.shrink());
                    assert_forked(engine.verify(None));
                    assert_forked(engine.backup(scratch.join("backup"), None));
                    assert_forked(engine.close());
                    assert!(matches!(engine.stats().shards[0].health, Health::Failed(_)));
                    hook.remove();
                    drop((engine, tree, snapshot));

                    let own = Engine::open(scratch.join(format!("{name}-child")), config.clone())
                        .unwrap();
                    own.bytes_map("map").unwrap().put(b"key", b"value").unwrap();
                    own.close().unwrap();
                });

            assert!(matches!(
                Engine::open(&path, config.clone()),
                Err(pinslot::Error::Locked { .. })
            ));
            tree.put(&2, &5).unwrap();
            hook.wait().unwrap();
            engine.close().unwrap();
            let tree = Engine::open(&path, config).unwrap().fixed_tree::<u64, u64>("tree").unwrap();
            assert_eq!(tree.get_many([1, 2, 3]).unwrap(), [Some(1), Some(5), Some(3)]);
        }
    });
}

#[cfg(feature = "replication")]
#[test]
fn dropping_a_leader_and_a_follower_in_the_child_leaves_their_sockets_alone() {
    use std::time::Duration;

    use pinslot::replication::{Follower, FollowerState, Leader, Options};

    in_child(|scratch| {
        let engine = Engine::open(scratch.join("leader"), Config::default()).unwrap();
        let leader = Leader::start(&engine, "127.0.0.1:0", Options::default()).unwrap();
        let address = leader.address().to_string();
        let follow = |name| {
            Follower::open(scratch.join(name), Config::default(), &address, Options::default())
        };
        let follower = follow("first").unwrap();
        wait_until("it streams", || follower.status().state == FollowerState::Streaming);

        let (leader, _first) = in_fork((leader, follower), |(leader, follower)| {
            assert_forked(leader.wait_for_followers(1, Duration::MAX));
            assert_forked(follower.wait_until_streaming(Duration::MAX));
            assert_forked(follower.promote());
        });
        let _second = follow("second").unwrap();
        engine.bytes_map("map").unwrap().put(b"key", b"value").unwrap();
        leader.wait_for_followers(2, Duration::from_secs(120)).unwrap();
    });
}
