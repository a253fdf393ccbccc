//! The changes that a hook has yet to see are counted.

use std::sync::mpsc;

use pinslot::{Engine, Existing};

use crate::support::bounds::{bytes, eventually};
use crate::support::entries::Kind;
use crate::support::measure::total;
use crate::support::{KIB, roomy, scratch};

#[test]
fn a_backlog_counts_until_it_is_drained() {
    // The larger is about half of the backlog at which writers would wait.
    for changes in [400, 4000] {
        let store = scratch();
        let engine = Engine::open(&store, roomy()).unwrap();
        let entries = Kind::bytes_map(8, 1000).open(&engine, "entries");
        let ((release, gate), (call, calls)) = (mpsc::channel::<()>(), mpsc::channel());
        let hook = entries.collection.hook(Existing::Skip, move |_, _, _| {
            gate.recv().unwrap_or(());
            call.send(()).unwrap_or(());
        });
        let hook_bytes = || total(&engine, |it| it.hook_bytes);

        entries.put(0..changes);
        let backlog_bytes = changes * entries.kind.entry_bytes();
        eventually(&format!("{changes} changes behind"), || {
            [bytes("hooks", hook_bytes(), backlog_bytes * 9 / 10..=backlog_bytes * 3)]
        });

        drop(release);
        let hook = hook.unwrap();
        hook.wait().unwrap();
        assert_eq!(calls.try_iter().count() as u64, changes);
        eventually("drained", || [bytes("hooks", hook_bytes(), 0..=128 * KIB)]);
    }
}
