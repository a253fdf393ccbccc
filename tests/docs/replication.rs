//! The example of `docs/replication.md`, with both of its sides in one process.

#[test]
fn examples() -> crate::Outcome {
    crate::in_empty_directory(|| {
        use std::time::Duration;

        use pinslot::{Config, Engine, FixedMap};

        let engine = Engine::open("store", Config::default())?;
        let balances: FixedMap<u64, i64> = engine.fixed_map("balances")?;
        let address = String::from("127.0.0.1:0");

        use pinslot::replication::{Follower, Leader, Options};

        // Where the writes are:
        let leader = Leader::start(&engine, &address, Options::default())?;
        // The wait below needs a follower that is there already.
        let address = leader.address().to_string();
        let earlier = Follower::open("earlier", Config::default(), &address, Options::default())?;
        earlier.wait_until_streaming(Duration::from_secs(60))?;
        balances.put(&7, &100)?;
        leader.wait_for_followers(1, Duration::from_secs(1))?;   // only if this write must be on two disks

        // In another process:
        let follower = Follower::open("copy", Config::default(), &address, Options::default())?;
        follower.wait_until_streaming(Duration::from_secs(60))?;
        let balances: FixedMap<u64, i64> = follower.engine().fixed_map("balances")?;
        assert_eq!(balances.get(&7)?, Some(100));
        Ok(())
    })
}
