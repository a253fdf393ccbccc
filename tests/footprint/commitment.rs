//! Memory is committed as it is used, on hosts where merely mapping it costs something.

use std::io;
use std::path::Path;

use pinslot::{Config, Engine, ShardStats};

use crate::support::bounds::{bytes, check};
use crate::support::child::in_child;
use crate::support::entries::Kind;
use crate::support::measure::{Growth, total};
use crate::support::{MIB, default_limits, skip};

/// Here a thread's stack counts in full, and without io_uring each shard has several threads.
const EMPTY_BYTES_MAX: u64 = 32 * MIB;

fn assert_follows_use(committed: &Growth, scratch: &Path, config: Config) {
    let engine = Engine::open(scratch.join("store"), config).unwrap();
    let entries = Kind::bytes_tree(16, 1000).open(&engine, "entries");
    check("empty", [bytes("committed", committed.bytes(), 0..=EMPTY_BYTES_MAX)]);

    entries.put(0..40_000);
    let used = total(&engine, ShardStats::memory_bytes);
    let allowed = used / 2..=used * 3 / 2 + EMPTY_BYTES_MAX;
    check("with 40 MB of data", [bytes("committed", committed.bytes(), allowed)]);
    entries.assert_holds(0..40_000);
}

#[test]
fn a_process_that_locks_its_memory_holds_only_what_is_used() {
    in_child(|scratch| {
        #[allow(unsafe_code)]
        // SAFETY: the call takes no pointers, and changes the contents of no memory.
        if unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE) } != 0 {
            return skip(format!("needs to lock its memory: {}", io::Error::last_os_error()));
        }
        // Both limits are set, or an engine that did commit them would lock the whole machine.
        let config = default_limits().memory_budget(64 * MIB).index_bytes_max(256 * MIB);
        assert_follows_use(&Growth::of_resident_set(), scratch, config);
    });
}

#[test]
fn strict_overcommit_would_charge_only_what_is_used() {
    in_child(|scratch| {
        assert_follows_use(&Growth::of_private_writable_mappings(), scratch, default_limits());
    });
}
