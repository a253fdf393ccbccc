//! Two real processes, killed and partitioned at random, that must end up identical.
//!
//! The follower is `pinslot follow`. The leader has to write as well, so it is this binary again.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use pinslot::replication::{Leader, Options};
use pinslot::{Durability, Engine, Error};

use crate::child::{Process, pinslot};
use crate::proxy::Proxy;
use crate::support::*;

const STORE_VARIABLE: &str = "PINSLOT_TEST_LEADER_STORE";

#[test]
#[ignore = "it is the leader process of another test"]
fn leader_process() {
    let store = env::var(STORE_VARIABLE).expect("only that test can run it");
    let durability = if fastrand::bool() { Durability::Sync } else { Durability::batched() };
    let engine = Engine::open(store, config(3).durability(durability)).unwrap();
    let leader = Leader::start(&engine, ANY_PORT, impatient().backlog_bytes(4 << 20)).unwrap();
    println!("listening on {}", leader.address());
    let mut random = fastrand::Rng::new();
    // Its input ends if the test does.
    during(|| churn(&engine, &mut random), || std::io::stdin().lines().count());
}

fn start_leader(store: &Path) -> (Process, SocketAddr) {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "processes::leader_process", "--ignored", "--nocapture"]);
    let mut process = Process::start(command.env(STORE_VARIABLE, store));
    let address = process.address();
    (process, address)
}

#[test]
fn killed_and_partitioned_at_random_they_end_up_identical() {
    let rounds = env::var("PINSLOT_CHAOS_ROUNDS").map_or(30, |rounds| rounds.parse().unwrap());
    let (here, there) = (directory(), directory());
    let (mut leader, mut address) = start_leader(here.path());
    let proxy = Proxy::to(address);
    let start_follower = || {
        let mut command = pinslot("follow", there.path());
        command.args(["--shards", "2", "--timeout", "1", "--leader", &proxy.address.to_string()]);
        Process::start(command.stderr(Stdio::null()))
    };
    let mut follower = start_follower();
    let (mut round, mut audits) = (0, 0);
    while round < rounds || audits < 3 {
        round += 1;
        assert!(round < 20 * rounds, "the follower was hardly ever whole");
        thread::sleep(Duration::from_millis(fastrand::u64(..400)));
        assert!(follower.0.try_wait().unwrap().is_none(), "the follower gave up");
        assert!(leader.0.try_wait().unwrap().is_none(), "the leader gave up");
        match fastrand::u8(..6) {
            0 => {
                drop(leader);
                (leader, address) = start_leader(here.path());
                proxy.redirect(Some(address));
            }
            1 | 2 => {
                drop(follower);
                match Engine::open(&there, config(2).read_only(true)).and_then(|it| audit(&it)) {
                    Ok(()) => audits += 1,
                    Err(
                        Error::CatchingUp | Error::NoSuchCollection(_) | Error::NotAStore { .. },
                    ) => {}
                    Err(error) => panic!("{error}"),
                }
                follower = start_follower();
            }
            3 => proxy.state().freeze_after = Some(fastrand::usize(1..100_000)),
            _ => proxy.redirect(Some(address)),
        }
    }

    drop(leader);
    let engine = Engine::open(&here, config(3)).unwrap();
    let leader = Leader::start(&engine, ANY_PORT, Options::default()).unwrap();
    proxy.state().freeze_after = None;
    proxy.redirect(Some(leader.address()));
    leader.wait_for_followers(1, PATIENCE).unwrap();
    drop(follower);
    assert_same(&engine, &Engine::open(&there, config(2)).unwrap());
}
