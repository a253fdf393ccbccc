//! Kills a process that is migrating, starts again, and checks every account.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use pinslot::{Config, Engine, Pinning};

use crate::{ACCOUNTS, Account, CHUNK, COPY, OldAccount, open_accounts, open_new, open_old};

const COUNT: u64 = 3 * CHUNK as u64 + 100;
const KILLS: u32 = 40;
const KILLS_MAX: u32 = 400;
const STORE_VARIABLE: &str = "MIGRATION_STORE";

fn config() -> Config {
    Config::default().shards(2).pinning(Pinning::Off)
}

fn old_account(id: u64) -> OldAccount {
    OldAccount { cents: 1000 - id as i64, opened: id * 7 }
}

#[test]
#[ignore = "it is the child process of the other test"]
fn child() {
    let Some(store) = env::var_os(STORE_VARIABLE) else { return };
    let engine = Engine::open(store, config()).unwrap();
    eprintln!("opened");
    open_accounts(&engine).unwrap();
    engine.close().unwrap();
}

/// Makes a store of the last release's, and returns as a child process starts to migrate it.
fn start(store: &Path) -> Child {
    let engine = Engine::open(store, config()).unwrap();
    open_old(&engine).unwrap().put_many((0..COUNT).map(|id| (id, old_account(id)))).unwrap();
    engine.close().unwrap();

    let mut child = Command::new(env::current_exe().unwrap())
        .args(["--exact", "tests::child", "--ignored", "--nocapture"])
        .env(STORE_VARIABLE, store)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line, "opened\n");
    child
}

/// Checks the store through two more starts. Returns how many accounts the child had copied, or
/// `None` if it had replaced the old ones.
fn restart(store: &Path) -> Option<u64> {
    let mut engine = Engine::open(store, config()).unwrap();
    let (mut expected, mut copied) = (Vec::from_iter(0..COUNT), None);
    if let Ok(old) = open_old(&engine) {
        let has_copy = engine.collections().unwrap().iter().any(|info| info.name == COPY);
        copied = Some(if has_copy { open_new(&engine, COPY).unwrap().len() as u64 } else { 0 });
        // The last release runs once more, and closes accounts that the copy may have.
        old.delete_many(expected.extract_if(.., |id| *id % 10 == 0)).unwrap();
    }
    for _ in 0..2 {
        let accounts = open_accounts(&engine).unwrap();
        assert_eq!(accounts.len(), expected.len());
        for (&id, found) in expected.iter().zip(accounts.get_many(&expected).unwrap()) {
            let OldAccount { cents, opened } = old_account(id);
            assert_eq!(found, Some(Account { cents, opened, overdraft_cents: 5000 }), "{id}");
        }
        assert!(engine.collections().unwrap().iter().map(|info| &info.name).eq([ACCOUNTS]));
        engine.close().unwrap();
        engine = Engine::open(store, config()).unwrap();
    }
    copied
}

#[test]
fn a_kill_at_any_point_loses_no_account() {
    let store = tempfile::tempdir().unwrap();
    let (mut whole_run, started) = (start(store.path()), Instant::now());
    assert!(whole_run.wait().unwrap().success());
    let step = started.elapsed() / (KILLS / 2);
    assert_eq!(restart(store.path()), None);

    // Each kill comes later than the last, until one is too late. The rest close in on the replacement.
    let (mut delay, mut outcomes) = (Duration::ZERO, Vec::new());
    for kills in 1..=KILLS_MAX {
        let store = tempfile::tempdir().unwrap();
        let mut child = start(store.path());
        thread::sleep(delay);
        child.kill().unwrap();
        let status = child.wait().unwrap();
        assert!(status.success() || status.signal() == Some(libc::SIGKILL), "{status}");

        let copied = restart(store.path());
        delay = if copied.is_some() { delay + step } else { delay.mul_f64(0.8) };
        outcomes.push(copied);
        let has_cut_a_copy = outcomes.iter().flatten().any(|copied| (1..COUNT).contains(copied));
        if kills >= KILLS && has_cut_a_copy && outcomes.contains(&None) {
            return println!("accounts copied at each kill: {outcomes:?}");
        }
    }
    panic!("the kills did not land both within the copy and after it: {outcomes:?}");
}
