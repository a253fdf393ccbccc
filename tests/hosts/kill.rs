//! `kill -9` under load, again and again on one store.

use std::io::Write;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use pinslot::{Config, Durability, Engine, Error, IoBackend};

use crate::support::child::{Child, inherited_scratch};
use crate::support::wait_until;
use crate::workload::{self, Receipt};

const ROUNDS: usize = 12;

fn write_for_ever(scratch: &Path, config: Config, mode: Durability) {
    let receipts = fs::File::options().append(true).create(true).open(scratch.join("receipts"));
    let receipts = receipts.unwrap();
    let engine = Engine::open(scratch.join("store"), config).unwrap();
    // Lines of 32 bytes never straddle a page, where a kill could split them.
    let report = |receipt: Receipt| {
        (&receipts).write_all(format!("{:31}\n", receipt.to_string()).as_bytes())
    };
    workload::write(&engine, mode, u64::MAX, &report).unwrap();
}

fn receipts(scratch: &Path) -> Vec<Receipt> {
    let text = fs::read_to_string(scratch.join("receipts")).unwrap_or_default();
    text.lines().map(|line| line.trim_end().parse().unwrap()).collect()
}

/// Starts a writer, and returns when it has printed this many more receipts.
fn start_writer(scratch: &Path, count: u64) -> Child {
    let bytes = || fs::metadata(scratch.join("receipts")).map_or(0, |file| file.len());
    let (enough, mut child) = (bytes() + 32 * count, Child::start(scratch));
    wait_until("the writer gets going", || {
        child.assert_running();
        bytes() >= enough
    });
    child
}

fn survives_kills(backend: IoBackend, mode: Durability) {
    let config = workload::config().io_backend(backend).durability(mode);
    if let Some(scratch) = inherited_scratch() {
        return write_for_ever(&scratch, config, mode);
    }
    let scratch = tempfile::tempdir().unwrap();
    let (scratch, mut replayed_records) = (scratch.path(), 0);
    for round in 0..ROUNDS {
        // This one is likely to die while it creates or recovers the store.
        let early = Child::start(scratch);
        thread::sleep(Duration::from_micros(fastrand::u64(..40_000)));
        drop(early);

        let most = if mode == Durability::Sync { 1500 } else { 60 };
        drop(start_writer(scratch, fastrand::u64(10..most)));
        let config = config.clone().read_only(round % 3 != 2);
        let engine = Engine::open(scratch.join("store"), config).unwrap();
        workload::check(&engine, &receipts(scratch)).unwrap();
        replayed_records += engine.stats().shards.iter().map(|s| s.replayed_records).sum::<u64>();
    }
    assert!(replayed_records > 0);
}

#[test]
fn sync_on_io_uring() {
    survives_kills(IoBackend::Auto, Durability::Sync);
}

#[test]
fn batched_on_io_uring() {
    survives_kills(IoBackend::Auto, Durability::batched());
}

#[test]
fn sync_on_pwrite() {
    survives_kills(IoBackend::Blocking, Durability::Sync);
}

#[test]
fn batched_on_pwrite() {
    survives_kills(IoBackend::Blocking, Durability::batched());
}

#[test]
fn a_second_process_is_locked_out_until_the_first_dies() {
    if let Some(scratch) = inherited_scratch() {
        return write_for_ever(&scratch, workload::config(), Durability::Sync);
    }
    let scratch = tempfile::tempdir().unwrap();
    let open = |read_only| {
        Engine::open(scratch.path().join("store"), workload::config().read_only(read_only))
    };
    let mut writer = start_writer(scratch.path(), 100);
    for read_only in [false, true] {
        let error = open(read_only).unwrap_err();
        assert!(matches!(error, Error::Locked { .. }), "{error}");
    }
    writer.assert_running();
    drop(writer);
    workload::check(&open(false).unwrap(), &receipts(scratch.path())).unwrap();
}
