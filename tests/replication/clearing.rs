//! `clear`, and the other calls that remove many entries.

use pinslot::replication::{Follower, Options};
use pinslot::{Batch, Durability, FixedMap, FixedTree};

use crate::proxy::Proxy;
use crate::relay::{CLEAR, CUT, Relay};
use crate::support::*;

#[test]
fn hooks_hear_of_each_removal_whatever_the_shard_counts() {
    for (ours, theirs, durability) in
        [(3, 2, Durability::Sync), (1, 3, Durability::batched()), (2, 1, Durability::Sync)]
    {
        let config = |shards| config(shards).durability(durability);
        let (primary, there) = (Primary::with(config(ours), Options::default()), directory());
        let tree: FixedTree<u64, u64> = primary.engine.fixed_tree("tree").unwrap();
        tree.put_many((0..1000).map(|key| (key, key))).unwrap();
        primary.numbers().put(&1, &1).unwrap();
        let address = primary.address().to_string();
        let follower = Follower::open(&there, config(theirs), &address, Options::default());
        let follower = follower.unwrap();
        primary.assert_copied_to(&[&follower]);
        let listener = listen(&follower.engine().fixed_tree::<u64, u64>("tree").unwrap());
        let gone = |key| (key, Some(key), None);

        tree.delete_range(..400).unwrap();
        tree.delete_many(300..500).unwrap();
        primary.assert_copied_to(&[&follower]);
        assert!(heard(&listener).into_iter().eq((0..500).map(gone)));

        tree.clear().unwrap();
        tree.put(&999, &1).unwrap();
        tree.clear().unwrap();
        tree.clear().unwrap();
        tree.put(&999, &2).unwrap();
        primary.assert_copied_to(&[&follower]);
        let later = [(999, None, Some(1)), (999, Some(1), None), (999, None, Some(2))];
        assert!(heard(&listener).into_iter().eq((500..1000).map(gone).chain(later)));
        assert_eq!(follower.status().rescans, 1);
    }
}

#[test]
fn no_snapshot_of_a_follower_shows_part_of_a_clear() {
    let (primary, there) = (Primary::new(), directory());
    let (numbers, follower) = (primary.numbers(), follow(&there, primary.address()));
    numbers.clear().unwrap();
    primary.assert_copied_to(&[&follower]);
    let copy: FixedMap<u64, u64> = follower.engine().fixed_map("numbers").unwrap();
    let check = || {
        let count = follower.engine().snapshot().unwrap().iter(&copy).count();
        assert!(count == 0 || count == 50, "{count} entries show");
    };
    during(check, || {
        for round in 0..30 {
            let mut batch = Batch::new();
            (0..50).for_each(|key| _ = batch.put(&numbers, &(50 * round + key), &round));
            numbers.clear().unwrap();
            primary.engine.commit(batch).unwrap();
        }
        primary.assert_copied_to(&[&follower]);
    });
}

#[test]
fn a_clear_takes_effect_with_its_position_or_not_at_all() {
    let (primary, there) = (Primary::new(), directory());
    let numbers = primary.numbers();
    numbers.put_many((0..100).map(|key| (key, key))).unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    numbers.clear().unwrap();

    let end = primary.leader.status().position;
    for has_position in [false, true] {
        let mut relay = Relay::new(&there, primary.address());
        let clear = relay.pass_until(CLEAR);
        relay.send(&clear);
        if has_position {
            assert_eq!(relay.pass(), CUT);
        }
        relay.hang_up();
        let copy: FixedMap<u64, u64> = relay.follower.engine().fixed_map("numbers").unwrap();
        assert_eq!(copy.len(), if has_position { 0 } else { 100 });
        assert_eq!(relay.follower.status().position == end, has_position);
    }
}

#[test]
fn a_follower_that_was_away_gets_large_values_that_were_cleared_since() {
    let (primary, there) = (Primary::new(), directory());
    let files = primary.engine.bytes_map("files").unwrap();
    primary.assert_copied_to(&[&follow(&there, primary.address())]);
    for round in 0..3 {
        files.clear().unwrap();
        (round..8).for_each(|key| files.put(&[key], &[round; 40_000]).unwrap());
        primary.engine.shrink().unwrap();
    }
    let follower = follow(&there, primary.address());
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 0);
}

#[test]
fn a_clear_and_a_replace_in_the_middle_of_a_copy_converge() {
    let (primary, there) = (Primary::with(config(1), Options::default()), directory());
    let open = |name| primary.engine.fixed_map::<u64, [u8; 20_000]>(name).unwrap();
    let [wide, old, new] = ["wide", "orders", "v2"].map(open);
    wide.clear().unwrap();
    // More than the sockets hold, so the leader is still at this collection.
    wide.put_many((0..600).map(|key| (key, [1; 20_000]))).unwrap();
    old.put(&1, &[2; 20_000]).unwrap();
    new.put(&2, &[3; 20_000]).unwrap();

    let proxy = Proxy::to(primary.address());
    proxy.state().freeze_after = Some(100_000);
    let follower = follow(&there, proxy.address);
    eventually("the copy is under way", || proxy.state().is_frozen);
    wide.clear().unwrap();
    wide.put_many((595..605).map(|key| (key, [4; 20_000]))).unwrap();
    primary.engine.replace_collection("v2", "orders").unwrap();
    open("v2").put(&3, &[5; 20_000]).unwrap();
    proxy.state().is_frozen = false;
    primary.assert_copied_to(&[&follower]);
    assert_eq!(follower.status().rescans, 1);
}
