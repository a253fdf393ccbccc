//! Closures and futures that do not behave, which must not hold anybody else up.

use std::sync::mpsc;
use std::thread;

use futures::FutureExt;
use pinslot::{Error, Result};

use super::{accounts, increment};
use crate::support::*;

#[test]
fn a_future_that_is_dropped_or_never_polled_again_holds_nobody_up() {
    in_each_mode(config(), |engine| {
        let map = accounts(engine, 1, 0);
        let start = || {
            let mut call = engine.transact_async(|tx| increment(tx, &map, 0)).boxed();
            (&mut call).now_or_never().is_none().then_some(call)
        };
        let kept: Vec<_> = (0..20).map(|turn| start().filter(|_| turn % 2 == 0)).collect();
        let count = engine.transact(|tx| increment(tx, &map, 0)).unwrap();
        drop(kept);
        assert!(count > 1 && map.get(&0).unwrap() == Some(count));
    });
}

#[test]
fn a_closure_may_call_the_engine_or_wait_for_a_thread_that_does() {
    in_each_mode(config(), |engine| {
        let (map, mut runs) = (accounts(engine, 1, 0), 0);
        // It loses often enough to have priority, and then still depends on the others.
        let count = engine.transact(|tx| -> Result<u64> {
            let count = increment(tx, &map, 0)?;
            runs += 1;
            let add = || map.update(&0, |count| count.map(|count| count + 1)).map(drop);
            let put = || map.put(&0, &count);
            match runs {
                1..=4 => add()?,
                5 => put()?,
                6 => thread::scope(|scope| scope.spawn(add).join().unwrap())?,
                7 => thread::scope(|scope| scope.spawn(put).join().unwrap())?,
                _ => drop(engine.snapshot()?),
            }
            Ok(count)
        });
        assert_eq!((count.unwrap(), runs), (8, 8));
    });
}

#[test]
fn a_closure_that_blocks_with_priority_loses_it() {
    let (_scratch, engine) = store(config());
    let (map, mut runs) = (accounts(&engine, 1, 0), 0);
    let ((blocked, has_blocked), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let (engine, map) = (&engine, &map);
        scope.spawn(move || {
            engine.transact(|tx| {
                let count = increment(tx, map, 0)?;
                runs += 1;
                match runs {
                    1..=3 => map.put(&0, &count)?,
                    4 => blocked.send(()).map(|()| _ = released.recv()).unwrap(),
                    _ => {}
                }
                Ok::<_, Error>(())
            })
        });
        has_blocked.recv().unwrap();
        map.put(&0, &100).unwrap();
        assert_eq!(engine.transact(|tx| increment(tx, map, 0)).unwrap(), 101);
        drop(release);
    });
    assert_eq!(map.get(&0).unwrap(), Some(102));
}

#[test]
fn a_closure_that_always_undoes_itself_is_told_so() {
    let (_scratch, engine) = store(batched());
    let map = accounts(&engine, 1, 0);
    let outcome = engine.transact(|tx| map.put(&0, &increment(tx, &map, 0)?));
    assert_fails!(outcome, Error::Invalid(_), "keeps changing what it has read");

    // Writing back what is there already undoes nothing.
    engine.transact(|tx| increment(tx, &map, 0).and_then(|_| map.put(&0, &7))).unwrap();
    assert_eq!(map.get(&0).unwrap(), Some(8));
}

#[test]
fn a_closure_that_ignores_or_unwraps_a_restart_runs_again_all_the_same() {
    let (_scratch, engine) = store(config());
    let (map, mut runs) = (accounts(&engine, 2, 1), 0);
    let sum = engine.transact(|tx| {
        let first = tx.get(&map, &0)?.unwrap();
        runs += 1;
        if runs < 3 {
            map.put(&0, &(first + 10))?;
        }
        let second =
            if runs == 1 { tx.get(&map, &1).unwrap_or(None) } else { tx.get(&map, &1).unwrap() };
        Ok::<_, Error>(first + second.unwrap_or(0))
    });
    assert_eq!((sum.unwrap(), runs), (22, 3));
}

#[test]
fn priority_holds_back_no_writer_of_other_keys() {
    let (_scratch, engine) = store(config());
    let (map, mut runs) = (accounts(&engine, 1, 0), 0);
    let outcome = engine.transact(|tx| {
        let count = increment(tx, &map, 0)?;
        runs += 1;
        if runs <= 3 {
            return map.put(&0, &count);
        }
        // A put that was held back would be dropped before it was sent.
        thread::scope(|scope| drop(scope.spawn(|| map.put_async(&9, &count).now_or_never())));
        Ok(())
    });
    outcome.unwrap();
    engine.flush().unwrap();
    assert_eq!(map.get(&9).unwrap(), Some(4));
}
