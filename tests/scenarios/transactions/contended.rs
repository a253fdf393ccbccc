//! Transactions beside each other, and beside plain writes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use pinslot::{Batch, Engine, Error, FixedTree, Result, Transaction};

use super::{Refused, accounts, increment, transfer};
use crate::support::*;

/// Blocking or async, by turns.
fn transact<T, E: From<Error>>(
    engine: &Engine,
    turn: u64,
    closure: impl FnMut(&mut Transaction) -> Result<T, E>,
) -> Result<T, E> {
    if turn.is_multiple_of(2) {
        engine.transact(closure)
    } else {
        block_on(engine.transact_async(closure))
    }
}

/// Runs `body` while `count` threads each call `load` over and over.
fn beside<T>(count: u64, load: &(impl Fn(u64) + Sync), body: impl FnOnce() -> T) -> T {
    let has_ended = AtomicBool::new(false);
    let run = || (0..).take_while(|_| !has_ended.load(SeqCst)).for_each(load);
    thread::scope(|scope| {
        (0..count).for_each(|_| drop(scope.spawn(run)));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
        has_ended.store(true, SeqCst);
        outcome.unwrap_or_else(|payload| std::panic::resume_unwind(payload))
    })
}

#[test]
fn no_run_of_a_closure_sees_money_in_transit() {
    const ACCOUNTS: u64 = 6;
    in_each_mode(config(), |engine| {
        let map = accounts(engine, ACCOUNTS, 100);
        let pair = || (fastrand::u64(..ACCOUNTS), fastrand::u64(..ACCOUNTS));
        let load = |turn: u64| match pair() {
            (from, to) if !turn.is_multiple_of(3) || from == to => {
                let outcome = transact(engine, turn, |tx| transfer(tx, &map, (from, to, 30)));
                assert!(matches!(outcome, Ok(_) | Err(Refused::Funds)), "{outcome:?}");
            }
            (from, to) => {
                let [one, other] = [from, to].map(|key| map.get(&key).unwrap().unwrap());
                let mut batch = Batch::new();
                batch.require(&map, &from, Some(&one)).put(&map, &from, &(one - one / 2));
                batch.require(&map, &to, Some(&other)).put(&map, &to, &(other + one / 2));
                let outcome = engine.commit(batch);
                assert!(matches!(outcome, Ok(()) | Err(Error::ConditionFailed { .. })));
            }
        };
        // A panic would count for nothing in a run that is thrown away, so they only take notes.
        let mut sums = Vec::new();
        let mut audit = |tx: &mut Transaction| -> Result<()> {
            let read = |key| {
                thread::yield_now();
                Ok(tx.get(&map, &key)?.unwrap())
            };
            (0..ACCOUNTS).map(read).sum::<Result<u64>>().map(|sum| sums.push(sum))
        };
        beside(4, &load, || (0..60).for_each(|turn| transact(engine, turn, &mut audit).unwrap()));
        assert!(sums.iter().all(|&sum| sum == 100 * ACCOUNTS), "{sums:?}");
    });
}

#[test]
fn no_run_sees_a_plain_write_without_the_one_before_it() {
    in_each_mode(config(), |engine| {
        let map = accounts(engine, 8, 0);
        let load = |turn: u64| map.put(&(turn % 8), &(turn / 8 + 1)).unwrap();
        let mut views = Vec::new();
        let mut look = |tx: &mut Transaction| -> Result<()> {
            let read = |key| {
                thread::yield_now();
                Ok(tx.get(&map, &key)?.unwrap())
            };
            (0..8).map(read).collect::<Result<Vec<u64>>>().map(|view| views.push(view))
        };
        under_load(load, || (0..40).for_each(|turn| transact(engine, turn, &mut look).unwrap()));
        let is_possible =
            |view: &&Vec<u64>| view.is_sorted_by(|a, b| a >= b) && view[0] - view[7] <= 1;
        assert_eq!(views.iter().find(|view| !is_possible(view)), None);
    });
}

#[test]
fn no_run_sees_a_transaction_without_the_plain_write_before_it() {
    in_each_mode(config(), |engine| {
        let map = accounts(engine, 8, 0);
        for flag in 1..8 {
            let mut is_first_run = true;
            let seen = engine.transact(|tx| -> Result<_> {
                let data = tx.get(&map, &0)?;
                if std::mem::take(&mut is_first_run) {
                    map.put(&0, &flag)?;
                    map.update(&flag, |_| Some(flag))?;
                }
                Ok((data, tx.get(&map, &flag)?))
            });
            assert_eq!(seen.unwrap(), (Some(flag), Some(flag)));
        }
    });
}

#[test]
fn a_scan_has_no_phantoms() {
    const LOANS_MAX: usize = 3;
    in_each_mode(config(), |engine| {
        let loans: FixedTree<(u32, u64), u8> = engine.fixed_tree("loans").unwrap();
        let lend = |reader: u32, book: u64| {
            transact(engine, book, |tx| {
                let held = tx.prefix(&loans, &reader).collect::<Result<Vec<_>>>()?.len();
                if held < LOANS_MAX { tx.put(&loans, &(reader, book), &0) } else { Ok(()) }
            })
        };
        in_parallel(8, |book| (0..10).for_each(|reader| lend(reader, book).unwrap()));
        assert!((0..10).all(|reader| loans.prefix(&reader).count() == LOANS_MAX));
    });
}

#[test]
fn a_plain_write_undoes_a_scan_only_where_that_has_passed() {
    in_each_mode(config(), |engine| {
        let tree: FixedTree<u64, u64> = engine.fixed_tree("tree").unwrap();
        tree.put_many([(10, 0), (20, 0), (30, 0)]).unwrap();
        for (intruder, expected) in [(25, (1, 20)), (15, (2, 15))] {
            engine.flush().unwrap();
            let mut runs = 0;
            let second = engine.transact(|tx| {
                let second = tx.range(&tree, ..).nth(1).unwrap()?.0;
                runs += 1;
                if runs == 1 {
                    tree.put(&intruder, &0)?;
                }
                tx.put(&tree, &99, &second).map(|()| second)
            });
            assert_eq!((runs, second.unwrap()), expected);
        }
    });
}

#[test]
fn each_job_of_a_queue_is_taken_once() {
    in_each_mode(config(), |engine| {
        let jobs: FixedTree<u64, u64> = engine.fixed_tree("jobs").unwrap();
        let take = |turn| {
            let taken = transact(engine, turn, |tx| -> Result<_> {
                let first = tx.range(&jobs, ..).next().transpose()?;
                first.map(|(job, _)| tx.delete(&jobs, &job).map(|()| job)).transpose()
            });
            taken.unwrap()
        };
        let mut taken = thread::scope(|scope| {
            scope.spawn(|| (0..120).for_each(|job| jobs.put(&job, &0).unwrap()));
            in_parallel(4, |_| (0..).filter_map(take).take(30).collect::<Vec<_>>()).concat()
        });
        taken.sort();
        assert!(taken.into_iter().eq(0..120));
    });
}

#[test]
fn a_transaction_that_reads_other_keys_in_each_run_finishes_among_plain_writes() {
    const KEYS: u64 = 200_000;
    let (_scratch, engine) = store(batched());
    let (map, newest) = (accounts(&engine, 0, 0), AtomicU64::new(0));
    // It reads the key that is to be written next, and gives the writer time to get there.
    let load = |turn| {
        map.put(&(turn % KEYS), &turn).unwrap();
        newest.store(turn, SeqCst);
    };
    let chase = |tx: &mut Transaction| {
        increment(tx, &map, (newest.load(SeqCst) + 200) % KEYS)?;
        thread::sleep(Duration::from_millis(30));
        increment(tx, &map, KEYS)
    };
    assert_eq!(under_load(load, || engine.transact(chase)).unwrap(), 1);
}

#[test]
fn a_long_transaction_finishes_among_short_ones_and_among_plain_writes() {
    for (config, is_plain) in
        [config(), batched()].into_iter().flat_map(|it| [(it.clone(), false), (it, true)])
    {
        let (_scratch, engine) = store(config);
        let (map, count) = (accounts(&engine, 2, 0), AtomicU64::new(0));
        let load = |turn| {
            let number = count.fetch_add(1, SeqCst);
            match is_plain {
                true => map.put(&0, &number).unwrap(),
                false => _ = transact(&engine, turn, |tx| increment(tx, &map, 0)).unwrap(),
            }
        };
        let long = |turn| {
            let copied = transact(&engine, turn, |tx| {
                let value = tx.get(&map, &0)?.unwrap();
                // Longer than the first term of its priority.
                thread::sleep(Duration::from_millis(30));
                tx.put(&map, &1, &value).and_then(|()| increment(tx, &map, 2))
            });
            copied.unwrap()
        };
        beside(6, &load, || {
            eventually("the others have begun", || count.load(SeqCst) > 20);
            in_parallel(2, long)
        });
        assert_eq!(map.get(&2).unwrap(), Some(2));
        assert!(is_plain || map.get(&0).unwrap() == Some(count.into_inner()));
    }
}
