//! The clients that run beside the writers: bankers, a watcher, a hook and an operator.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use fastrand::Rng;

use super::life::Context;
use super::machine::{Machine, pause};
use super::model::{Key, Value};
use super::world::{ACCOUNTS, TOTAL, WRITERS};
use crate::client::RawCollection;
use crate::client::hook::HookCall;
use crate::{Batch, Error, FixedMap, Result};

/// Errors after which nothing has changed, and the client can go on.
fn shrug(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(Error::DiskFull { .. } | Error::SnapshotExpired | Error::ConditionFailed { .. }) => {
            Ok(())
        }
        other => other,
    }
}

impl Context {
    /// Moves money between accounts that other bankers are using too.
    pub async fn bank(self, mut random: Rng, operations: usize) -> Result<()> {
        let bank = &self.handles.bank;
        for _ in 0..operations {
            pause().await;
            let accounts = bank.get_many_async(0..ACCOUNTS).await?;
            let (from, to, mut batch) =
                (random.u8(..ACCOUNTS), random.u8(..ACCOUNTS), Batch::new());
            let mut round = 0;
            match (accounts[usize::from(from)], accounts[usize::from(to)]) {
                (Some(a), Some(b)) if from != to && random.u8(..4) > 0 => {
                    let amount = random.u32(..=a[0]);
                    batch.require(bank, &from, Some(&a)).put(bank, &from, &[a[0] - amount, a[1]]);
                    batch.require(bank, &to, Some(&b)).put(bank, &to, &[b[0] + amount, b[1]]);
                }
                _ => {
                    round = accounts[0].map_or(0, |[_, round]| round) + 1;
                    for (number, account) in (0..).zip(&accounts) {
                        let balance =
                            account.map_or(TOTAL / u32::from(ACCOUNTS), |[balance, _]| balance);
                        batch.require(bank, &number, account.as_ref()).put(
                            bank,
                            &number,
                            &[balance, round],
                        );
                    }
                }
            }
            shrug(self.handles.engine.commit_async(batch).await.map(|()| self.saw_round(round)))?;
        }
        Ok(())
    }

    fn saw_round(&self, round: u32) {
        if self.is_sync {
            let mut world = self.world.borrow_mut();
            world.bank_round = world.bank_round.max(round);
        }
    }

    /// Under `Sync`, whatever anybody has seen has to survive.
    fn saw_value(&self, key: Key, value: Value) {
        if self.is_sync {
            self.world.borrow_mut().histories[usize::from(key.writer)].promise_value(key, value);
        }
    }

    /// Reads what others are writing.
    pub async fn watch(self, mut random: Rng, operations: usize) -> Result<()> {
        let mut highest_round = 0;
        for _ in 0..4 * operations {
            pause().await;
            let writer = random.u8(..WRITERS);
            let key = self.world.borrow().random_key(&mut random, writer);
            let bytes = self.world.borrow().key_bytes(key);
            if let Some(value) = self.handles.maps[key.collection].get_async(&bytes).await? {
                self.saw_value(key, Value::from_bytes(&value));
            }
            let round = self
                .handles
                .bank
                .get_async(&random.u8(..ACCOUNTS))
                .await?
                .map_or(0, |[_, round]| round);
            assert!(round >= highest_round, "a batch was seen in part");
            highest_round = round;
            self.saw_round(round);
            if random.u8(..16) == 0 {
                let audit = async {
                    self.handles.audit(&self.handles.engine.snapshot_async().await?).await
                };
                shrug(
                    audit.await.map(|round| assert!(round >= highest_round || self.has_failed())),
                )?;
            }
        }
        Ok(())
    }

    /// Mirrors a collection through a hook, whose old values have to match the mirror.
    pub fn mirror(
        &self,
        machine: &mut Machine,
        collection: usize,
    ) -> impl FnOnce(&mut Machine) + use<> {
        let raw: RawCollection = self
            .handles
            .engine
            .running
            .core
            .collections()
            .into_iter()
            .flatten()
            .find(|raw| raw.entry.name() == self.world.borrow().collections[collection].name)
            .expect("it is open");
        let events = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&events);
        let call = async move |HookCall { key, old, new }| {
            sink.lock().unwrap().push((Key::from_bytes(collection, &key), old, new));
            Ok(())
        };
        let hook = raw.new_hook(true).and_then(|(installing, runner)| {
            machine.spawn(runner.run(call));
            machine.block_on(installing.finish())
        });
        let context = self.clone();
        move |machine| {
            let Ok(hook) = hook else { return };
            let is_whole = machine.block_on(async move { hook.wait().await }).is_ok();
            let mut mirror = BTreeMap::new();
            for (key, old, new) in std::mem::take(&mut *events.lock().unwrap()) {
                let [old, new] = [old, new].map(|value: Option<crate::Bytes>| {
                    value.map(|bytes| Value::from_bytes(&bytes))
                });
                let mirrored = mirror.insert(key, new).flatten();
                assert!(
                    !is_whole || mirrored == old,
                    "the hook saw {old:?} replaced in {key:?}, not {mirrored:?}"
                );
                new.inspect(|&value| context.saw_value(key, value));
            }
            let handles = context.handles.clone();
            if let (true, Ok(mut stored)) =
                (is_whole, machine.block_on(async move { handles.contents(None).await }))
            {
                stored.retain(|key, _| key.collection == collection);
                assert_eq!(
                    stored,
                    mirror.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
                );
            }
        }
    }

    /// Shrinks and verifies the store, and creates and drops collections.
    pub async fn operate(self, mut random: Rng, operations: usize) -> Result<()> {
        let engine = &self.handles.engine;
        for _ in 0..operations.div_ceil(12) {
            for _ in 0..random.usize(..150) {
                pause().await;
            }
            let name = format!("transient-{}", random.u8(..2));
            let exists = self.world.borrow().transient.get(&name).copied().unwrap_or(Some(false));
            let note = |exists| self.world.borrow_mut().transient.insert(name.clone(), exists);
            match (random.u8(..4), exists) {
                (0, _) => shrug(engine.running.core.shrink(&[]).await)?,
                (1, _) => shrug(
                    engine
                        .running
                        .core
                        .verify(|_| ())
                        .await
                        .map(|found| assert_eq!(found.damage, [])),
                )?,
                (_, Some(false)) => {
                    note(None);
                    let map: FixedMap<u8, u64> = engine.fixed_map(&name)?;
                    note(Some(true));
                    assert_eq!(
                        map.len_async().await,
                        0,
                        "it has the keys of an earlier collection"
                    );
                    shrug(map.put_many_async((0..8).map(|key| (key, 1))).await)?;
                }
                _ => {
                    note(None);
                    engine.drop_collection(&name)?;
                    note(Some(false));
                }
            }
        }
        Ok(())
    }
}
