//! File systems where an overwrite needs space too: btrfs, and XFS under a reflink.

use std::fs;
use std::path::Path;

use pinslot::{Durability, IoBackend};

use super::disk::Disk;
use super::steps::{self, Trial};
use super::{assert_full, outlast};
use crate::support::child::in_child_with;
use crate::support::mount::Mount;
use crate::support::{BACKENDS, MODES};

/// XFS cannot be much smaller, and a smaller btrfs stays short of metadata space once it has been
/// full. The images are sparse.
const DISK_BYTES: u64 = 320 << 20;

fn on_btrfs(test: impl FnOnce(&Disk)) {
    let mkfs = ["mkfs.btrfs", "-q"];
    let mount = |scratch: &Path| Mount::formatted(&scratch.join("disk"), &mkfs, 512, DISK_BYTES);
    in_child_with(mount, |scratch| test(&Disk::new(scratch.join("disk"))));
}

fn on_xfs(test: impl FnOnce(Disk)) {
    let mkfs = ["mkfs.xfs", "-q", "-m", "reflink=1"];
    let mount = |scratch: &Path| Mount::formatted(&scratch.join("disk"), &mkfs, 512, DISK_BYTES);
    in_child_with(mount, |scratch| test(Disk::new(scratch.join("disk"))));
}

/// Every back end, with direct and with buffered I/O.
fn kinds_of_io() -> impl Iterator<Item = (IoBackend, bool)> {
    BACKENDS.into_iter().flat_map(|backend| [(backend, true), (backend, false)])
}

/// Runs a step with each of `modes` and each kind of I/O, and hands `judge` what came of it. The
/// amounts of free space take turns, so that the disk fills at different points.
fn try_step(
    disk: &Disk,
    step: fn(&mut Trial<'_>) -> pinslot::Result<()>,
    modes: &[Durability],
    judge: fn(pinslot::Result<()>),
) {
    let mut free_blocks = [0, 2, 9].into_iter().cycle();
    for &mode in modes {
        for ((backend, direct), free_blocks) in kinds_of_io().zip(&mut free_blocks) {
            println!("{mode:?}, {backend:?}, direct: {direct}, {free_blocks} free blocks");
            let mut trial = Trial::new(disk, free_blocks, backend, mode).direct_io(direct);
            judge(step(&mut trial));
            trial.resume();
            fs::remove_dir_all(disk.store()).unwrap();
        }
    }
}

fn refused(outcome: pinslot::Result<()>) {
    assert_full(&outcome.unwrap_err());
}

fn writes_are_refused(disk: &Disk) {
    let modes = [Durability::Sync, Durability::SyncEach, Durability::batched()];
    try_step(disk, steps::write_every_way, &modes, refused);
}

fn upkeep_is_refused(disk: &Disk) {
    for step in [steps::checkpoint, steps::close] {
        try_step(disk, step, &[Durability::batched()], refused);
    }
    // The most free space that a trial gets may be enough for this.
    let refused_or_made = |outcome: pinslot::Result<()>| _ = outcome.inspect_err(assert_full);
    try_step(disk, steps::create_collection, &[Durability::Sync], refused_or_made);
}

/// Under `Sync` no batch is under way when the disk fills, so none has to wait for space.
fn the_workload_goes_on(disk: &Disk) {
    for (backend, mode) in BACKENDS.into_iter().zip(MODES) {
        outlast(&disk.store(), backend, mode, || disk.fill(60), || disk.free());
    }
}

#[test]
fn writing_on_btrfs() {
    on_btrfs(writes_are_refused);
}

#[test]
fn writing_under_a_reflink() {
    on_xfs(|disk| writes_are_refused(&disk.with_reflinks()));
}

#[test]
fn upkeep_on_btrfs() {
    on_btrfs(upkeep_is_refused);
}

#[test]
fn upkeep_under_a_reflink() {
    on_xfs(|disk| upkeep_is_refused(&disk.with_reflinks()));
}

#[test]
fn under_load_on_btrfs() {
    on_btrfs(the_workload_goes_on);
}

#[test]
fn under_load_and_a_reflink() {
    on_xfs(|disk| the_workload_goes_on(&disk.with_reflinks()));
}

#[test]
fn a_full_xfs_that_shares_nothing_still_takes_updates_and_deletes() {
    on_xfs(|disk| try_step(&disk, steps::update_and_delete, &[Durability::Sync], Result::unwrap));
}
