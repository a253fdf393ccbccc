//! The simulated disk's model: it must lose all that it may, and nothing that it may not.

use std::collections::BTreeSet;
use std::sync::Arc;

use pinslot_ring::simulation::{Faults, Overwrites, SimDisk};
use pinslot_ring::*;

use crate::support::*;

/// A disk whose file "data" durably holds two blocks of ones.
struct Fixture {
    disk: SimDisk,
    file: Arc<dyn File>,
    ring: Box<dyn Ring>,
    id: FileId,
}

impl Fixture {
    fn new(seed: u64) -> Self {
        let disk = SimDisk::new(seed);
        disk.set_contents("data", Some(filled(1, 2).to_vec()));
        let file = disk.open("data", Access::Write).unwrap();
        let mut ring = disk.ring(&RingOptions::default()).unwrap();
        Self { id: ring.attach(file.clone()), disk, file, ring }
    }

    fn run(&mut self, operation: Operation) -> std::io::Result<usize> {
        run(&mut *self.ring, self.id, operation)
    }

    fn overwrite(&self, block: u64, byte: u8) {
        self.file.write_at(&filled(byte, 1), block * BLOCK).unwrap();
    }
}

/// Every state in which `scenario` and a power cut leave the file, over many seeds. Each block
/// shows as the digits of the values in its sectors: "1 12" is a block of ones and a torn one.
fn outcomes(scenario: impl Fn(&mut Fixture)) -> Vec<String> {
    let describe = |block: &[u8]| {
        assert!(block.chunks(512).all(|sector| sector.iter().all(|&byte| byte == sector[0])));
        let values: BTreeSet<_> = block.iter().step_by(512).collect();
        values.into_iter().map(u8::to_string).collect::<String>()
    };
    let outcome = |seed| {
        let mut fixture = Fixture::new(seed);
        scenario(&mut fixture);
        fixture.disk.cut_power();
        fixture.disk.restore_power();
        fixture
            .disk
            .contents("data")
            .chunks(BLOCK_BYTES)
            .map(describe)
            .collect::<Vec<_>>()
            .join(" ")
    };
    (0..500).map(outcome).collect::<BTreeSet<_>>().into_iter().collect()
}

fn error_code<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err()?.raw_os_error()
}

#[test]
fn an_unsynced_sector_keeps_any_of_its_versions() {
    assert_eq!(outcomes(|it| it.overwrite(0, 2)), ["1 1", "12 1", "2 1"]);
    assert!(
        outcomes(|it| (2..=3).for_each(|byte| it.overwrite(0, byte))).contains(&"123 1".into())
    );
}

#[test]
fn lengths_and_holes_are_kept_or_dropped() {
    assert_eq!(outcomes(|it| it.overwrite(2, 2)), ["1 1", "1 1 0", "1 1 02", "1 1 2"]);
    assert_eq!(outcomes(|it| it.file.set_size(BLOCK).unwrap()), ["1", "1 1"]);
    assert_eq!(outcomes(|it| it.file.punch_hole(0, BLOCK).unwrap()), ["0 1", "1 1"]);
}

#[test]
fn names_need_a_sync_of_the_directory() {
    let listings = |sync: bool| {
        let listing = |seed| {
            let Fixture { disk, .. } = Fixture::new(seed);
            disk.open("new", Access::Create).unwrap().sync().unwrap();
            disk.remove("data").unwrap();
            sync.then(|| disk.sync().unwrap());
            disk.restore_power();
            disk.names().unwrap().join(" ")
        };
        Vec::from_iter((0..200).map(listing).collect::<BTreeSet<_>>())
    };
    assert_eq!(listings(false), ["", "data", "data new", "new"]);
    assert_eq!(listings(true), ["new"]);
}

#[test]
fn a_sync_covers_only_writes_completed_before_it_was_submitted() {
    let found = outcomes(|it| {
        it.run(write(0, filled(2, 1), None)).unwrap();
        it.ring.submit(0, it.id, write(1, filled(3, 1), None));
        it.ring.submit(1, it.id, Operation::Sync);
        collect(&mut *it.ring, 2);
    });
    assert_eq!(found, ["2 1", "2 13", "2 3"]);
}

#[test]
fn a_synced_append_survives_whoever_extended_the_file() {
    let found = outcomes(|it| {
        it.ring.submit(0, it.id, write(3, filled(3, 1), None));
        it.ring.poll(&mut Vec::new()).unwrap();
        it.overwrite(2, 2);
        it.file.sync().unwrap();
    });
    assert!(found.iter().all(|outcome| outcome.starts_with("1 1 2")), "{found:?}");
}

#[test]
fn a_durable_write_covers_itself_and_the_length_however_short_its_pieces() {
    let found = outcomes(|it| {
        it.overwrite(0, 2);
        it.overwrite(1, 2);
        it.disk.set_faults(Faults { short_io: 1.0, ..Faults::default() });
        it.run(write(1, filled(3, 2), Some(SyncMethod::Dsync))).unwrap();
    });
    assert_eq!(found, ["1 3 3", "12 3 3", "2 3 3"]);
}

#[test]
fn a_cut_can_fall_before_a_write_before_its_sync_or_after_both() {
    for (budget, expected) in [(0, &["1 1"][..]), (1, &["1 1", "12 1", "2 1"]), (2, &["2 1"])] {
        let found = outcomes(|it| {
            let before = it.disk.operations();
            it.disk.cut_power_after(budget);
            let result = it.run(write(0, filled(2, 1), Some(SyncMethod::Fdatasync)));
            assert_eq!(error_code(result), (budget < 2).then_some(libc::EIO));
            assert!(it.disk.is_dead() && it.disk.operations() == before + budget);
        });
        assert_eq!(found, expected);
    }
}

#[test]
fn writes_under_a_failed_sync_are_durable_only_once_rewritten() {
    let found = outcomes(|it| {
        it.overwrite(0, 2);
        it.overwrite(1, 2);
        it.disk.set_faults(Faults { sync_error: 1.0, ..Faults::default() });
        assert_eq!(error_code(it.run(Operation::Sync)), Some(libc::EIO));
        it.disk.set_faults(Faults::default());
        it.overwrite(1, 2);
        it.file.sync().unwrap();
        assert_eq!(it.disk.contents("data"), *filled(2, 2));
    });
    assert_eq!(found, ["1 2", "12 2", "2 2"]);
}

#[test]
fn a_failed_write_may_land_in_part() {
    let found = outcomes(|it| {
        it.disk.set_faults(Faults { write_error: 1.0, read_error: 1.0, ..Faults::default() });
        assert_eq!(error_code(it.run(write(0, filled(2, 1), None))), Some(libc::EIO));
        assert_eq!(error_code(it.run(read(0, 1))), Some(libc::EIO));
        assert_eq!(it.disk.faults_injected(), 2);
        it.file.sync().unwrap();
    });
    assert_eq!(found, ["1 1", "12 1", "2 1"]);
}

#[test]
fn a_restart_keeps_unsynced_data_unsynced_and_kills_handles() {
    let found = outcomes(|it| {
        it.overwrite(0, 2);
        it.ring.submit(0, it.id, write(1, filled(3, 1), None));
        it.disk.restart();
        assert_eq!((it.disk.pending(), it.disk.contents("data")[0]), (0, 2));
        assert_eq!(error_code(collect(&mut *it.ring, 1).remove(0).result), Some(libc::EIO));
        assert_eq!(error_code(it.file.sync()), Some(libc::EIO));
        assert_eq!(error_code(it.run(Operation::Sync)), Some(libc::EIO));
    });
    assert_eq!(found, ["1 1", "12 1", "2 1"]);
}

#[test]
fn a_full_disk_refuses_only_new_blocks() {
    let mut it = Fixture::new(0);
    it.run(Operation::Allocate { offset: 0, bytes: 3 * BLOCK }).unwrap();
    it.file.punch_hole(0, BLOCK).unwrap();
    it.disk.set_full(true);
    it.run(write(1, filled(2, 2), None)).unwrap();
    let allocate = Operation::Allocate { offset: 0, bytes: BLOCK };
    for operation in [write(0, filled(2, 1), None), write(3, filled(2, 1), None), allocate] {
        assert_eq!(error_code(it.run(operation)), Some(libc::ENOSPC));
    }
    assert_eq!(error_code(it.disk.open("new", Access::Create)), Some(libc::ENOSPC));
    assert_eq!(it.disk.allocated_bytes(), 2 * BLOCK);
    it.disk.set_full(false);
    it.overwrite(3, 2);
}

#[test]
fn a_full_disk_that_copies_refuses_overwrites_whole_or_in_part() {
    let found = outcomes(|it| {
        it.disk.set_full(true);
        assert!(it.file.has_room_to_overwrite(BLOCK));
        it.disk.set_overwrites(Overwrites::Copied);
        assert!(!it.file.has_room_to_overwrite(BLOCK));
        assert_eq!(error_code(it.run(write(0, filled(2, 2), None))), Some(libc::ENOSPC));
        it.file.sync().unwrap();
    });
    assert_eq!(found, ["1 1", "2 1"]);
}

#[test]
fn a_full_disk_that_copies_late_may_refuse_the_sync_and_drop_the_write() {
    let found = outcomes(|it| {
        it.disk.set_full(true);
        it.disk.set_overwrites(Overwrites::CopiedLate);
        it.file.sync().unwrap();
        while it.run(write(0, filled(2, 1), None)).is_err() {}
        assert_eq!(error_code(it.run(Operation::Sync)), Some(libc::ENOSPC));
        it.disk.set_full(false);
        it.overwrite(1, 3);
        it.file.sync().unwrap();
    });
    assert_eq!(found, ["1 3", "12 3", "2 3"]);
}

#[test]
fn held_reads_wait_while_writes_go_on() {
    let mut it = Fixture::new(0);
    it.disk.hold_reads(true);
    it.ring.submit(0, it.id, read(0, 1));
    it.run(write(1, filled(2, 1), None)).unwrap();
    it.ring.wait(None, &mut Vec::new()).unwrap();
    assert_eq!(it.disk.pending(), 1);
    it.disk.hold_reads(false);
    assert_eq!(collect(&mut *it.ring, 1)[0].buffer.as_deref(), Some(&*filled(1, 1)));
    assert_eq!(it.disk.pending(), 0);
}

#[test]
fn a_fork_goes_its_own_way() {
    let it = Fixture::new(0);
    let fork = it.disk.fork();
    it.overwrite(0, 2);
    it.disk.cut_power();
    assert_eq!(fork.contents("data"), *filled(1, 2));
    fork.set_contents("data", None);
    assert!(fork.names().unwrap().is_empty());
    assert_eq!(it.disk.contents("data")[0], 2);
}

#[test]
fn a_seed_replays_its_order_and_its_crash() {
    let history = |seed| {
        let mut it = Fixture::new(seed);
        it.disk.set_faults(Faults { short_io: 0.3, write_error: 0.1, ..Faults::default() });
        (0..40).for_each(|token| {
            it.ring.submit(token, it.id, write(token % 7, filled(token as u8, 2), None))
        });
        let mut completions = Vec::new();
        while it.disk.pending() > 0 {
            it.ring.wait(None, &mut completions).unwrap();
        }
        it.disk.restore_power();
        (Vec::from_iter(completions.iter().map(|done| done.token)), it.disk.contents("data"))
    };
    assert_eq!(history(5), history(5));
    assert_ne!(history(5).0, history(6).0);
}
