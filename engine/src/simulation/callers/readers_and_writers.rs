//! Clients that contend for a few keys with every kind of read and write, and give up on some.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

use super::history::{History, KEYS, Step};
use super::{Client, Stage, dawdle};
use crate::simulation::machine::Machine;
use crate::{Batch, Engine, Error, FixedTree, Result, Transaction};

/// A page each, so that a few fill the cache. The first word is the one that counts.
type Wide = [u32; 1000];
type Map = FixedTree<u32, Wide>;

/// For each shard: more than its smallest cache holds.
const FILLERS: u32 = 70;
const CLIENTS: usize = 3;
const CALLS: usize = 25;

#[derive(Clone)]
pub struct Keys {
    engine: Engine,
    maps: [Map; 2],
    fillers: u32,
    stage: Rc<Stage>,
    history: Rc<RefCell<History>>,
}

fn open(engine: &Engine) -> [Map; 2] {
    ["even", "odd"].map(|name| engine.fixed_tree(name).unwrap())
}

fn wide(time: u32) -> Wide {
    [time; 1000]
}

impl Keys {
    pub fn new(
        machine: &mut Machine,
        engine: &Engine,
        stage: &Rc<Stage>,
        random: &mut Rng,
    ) -> Self {
        let fillers = if random.bool() { FILLERS * engine.core().ports().len() as u32 } else { 0 };
        let (maps, history) = (open(engine), Rc::default());
        let keys = Self { engine: engine.clone(), maps, fillers, stage: Rc::clone(stage), history };
        let loader = keys.clone();
        let load = async move {
            for key in 0..KEYS {
                loader.map(key).put_async(&(key as u32), &wide(0)).await?;
            }
            loader.maps[0].put_many_async(loader.filler_keys().map(|key| (key, wide(0)))).await
        };
        machine.block_on(load).unwrap();
        keys
    }

    fn map(&self, key: usize) -> &Map {
        &self.maps[key % 2]
    }

    fn filler_keys(&self) -> std::ops::Range<u32> {
        100..100 + self.fillers
    }

    pub fn clients(&self, random: &mut Rng) -> Vec<Client> {
        let (keys, mut evictor) = (self.clone(), random.fork());
        let evict = async move {
            for _ in 0..3 {
                dawdle(&mut evictor, 100).await;
                keys.maps[0].get_many_async(keys.filler_keys()).await?;
            }
            Ok(())
        };
        let contend = |_| Box::pin(self.clone().contend(random.fork())) as Client;
        (0..CLIENTS).map(contend).chain([Box::pin(evict) as Client]).collect()
    }

    async fn contend(self, mut random: Rng) -> Result<()> {
        let mut key = 0;
        for _ in 0..CALLS {
            // Staying with a key, and calling again at once, is what overtakes a dropped write.
            if random.bool() {
                key = random.usize(..KEYS);
                dawdle(&mut random, 6).await;
            }
            match random.u8(..22) {
                0..4 => self.put(key, &mut random).await?,
                4 => self.delete(key).await?,
                5..7 => self.swap(key, &mut random).await?,
                7..10 => self.batch(key, &mut random).await?,
                10..14 => drop(self.get(key).await?),
                14..20 => self.transact(key, &mut random).await?,
                _ => self.snapshot(&mut random).await?,
            }
        }
        Ok(())
    }

    /// Records `step` as `call` completes it. With no step from that, nothing happened.
    async fn record(
        &self,
        step: Step,
        random: &mut Rng,
        call: impl AsyncFnOnce(Self, Step) -> Result<Option<Step>> + 'static,
    ) -> Result<()> {
        let (keys, begun) = (self.clone(), step.clone());
        match self.stage.call(random, async move { call(keys, begun).await }).await {
            Some(done) => done?.into_iter().for_each(|step| self.finish(step)),
            None => {
                let given_up_at = Some(self.stage.now());
                self.history.borrow_mut().add(Step { given_up_at, ..step }, None);
            }
        }
        Ok(())
    }

    fn begin(&self, wrote: &[(usize, bool)]) -> Step {
        Step { called_at: self.stage.now(), wrote: wrote.into(), ..Step::default() }
    }

    fn finish(&self, step: Step) {
        self.history.borrow_mut().add(step, Some(self.stage.now()));
    }

    async fn get(&self, key: usize) -> Result<Option<Wide>> {
        let (step, value) = (self.begin(&[]), self.map(key).get_async(&(key as u32)).await?);
        self.finish(Step { found: vec![(key, value.map(|value| value[0]))], ..step });
        Ok(value)
    }

    async fn delete(&self, key: usize) -> Result<()> {
        let step = self.begin(&[(key, false)]);
        self.map(key).delete_async(&(key as u32)).await.map(|()| self.finish(step))
    }

    async fn put(&self, key: usize, random: &mut Rng) -> Result<()> {
        let put = async move |keys: Self, step: Step| {
            keys.map(key).put_async(&(key as u32), &wide(step.called_at)).await.map(|()| Some(step))
        };
        self.record(self.begin(&[(key, true)]), random, put).await
    }

    async fn swap(&self, key: usize, random: &mut Rng) -> Result<()> {
        let swap = async move |keys: Self, step: Step| {
            let old = keys.map(key).swap_async(&(key as u32), &wide(step.called_at)).await?;
            Ok(Some(Step { found: vec![(key, old.map(|old| old[0]))], ..step }))
        };
        self.record(self.begin(&[(key, true)]), random, swap).await
    }

    async fn batch(&self, key: usize, random: &mut Rng) -> Result<()> {
        let (mut batch, mut found, other) = (Batch::new(), Vec::new(), random.usize(..KEYS));
        let mut wrote = vec![(key, true), (other, true)];
        if random.bool() {
            // Only a value can show that a write which was given up has happened.
            let Some(guard) = self.get(other).await? else { return Ok(()) };
            batch.require(self.map(other), &(other as u32), Some(&guard));
            found.push((other, Some(guard[0])));
            wrote.pop();
        }
        let step = Step { found, ..self.begin(&wrote) };
        for &(key, _) in &wrote {
            batch.put(self.map(key), &(key as u32), &wide(step.called_at));
        }
        let commit = async move |keys: Self, step| match keys.engine.commit_async(batch).await {
            Err(Error::ConditionFailed { .. }) => Ok(None),
            outcome => outcome.map(|()| Some(step)),
        };
        self.record(step, random, commit).await
    }

    /// Reads two keys, or scans all those of a collection, and then may write.
    async fn transact(&self, key: usize, random: &mut Rng) -> Result<()> {
        let (other, scans) = (random.usize(..KEYS), random.u8(..3) == 0);
        let step = self.begin(&[(key, true), (other, true)][..random.usize(..3)]);
        let (last_run, keys) = (Rc::new(RefCell::new(step.clone())), self.clone());
        let run = Rc::clone(&last_run);
        let closure = move |tx: &mut Transaction| {
            let mut found = Vec::new();
            if scans {
                let entries = tx.range(keys.map(other), ..KEYS as u32);
                let entries = entries.collect::<Result<BTreeMap<_, _>>>()?;
                let of_map = (other % 2..KEYS).step_by(2);
                found.extend(of_map.map(|key| (key, entries.get(&(key as u32)).map(|it| it[0]))));
            }
            for key in [other, key] {
                found.push((key, tx.get(keys.map(key), &(key as u32))?.map(|value| value[0])));
            }
            let mut step = run.borrow_mut();
            step.found = found;
            let value = wide(step.called_at);
            step.wrote.iter().try_for_each(|&(key, _)| tx.put(keys.map(key), &(key as u32), &value))
        };
        let engine = self.engine.clone();
        let outcome =
            self.stage.call(random, async move { engine.transact_async(closure).await }).await;
        let step = last_run.borrow().clone();
        match outcome {
            Some(outcome) => outcome.map(|()| self.finish(step)),
            None => {
                let given_up_at = Some(self.stage.now());
                self.history.borrow_mut().add(Step { given_up_at, ..step }, None);
                Ok(())
            }
        }
    }

    async fn snapshot(&self, random: &mut Rng) -> Result<()> {
        let (step, keys) = (self.begin(&[]), self.clone());
        let take = async move { keys.engine.snapshot_async().await };
        let Some(snapshot) = self.stage.call(random, take).await.transpose()? else {
            return Ok(());
        };
        let (returned_at, mut found) = (self.stage.now(), Vec::new());
        for key in 0..KEYS {
            let value = snapshot.get_async(self.map(key), &(key as u32)).await?;
            found.push((key, value.map(|value| value[0])));
        }
        self.history.borrow_mut().add(Step { found, ..step }, Some(returned_at));
        Ok(())
    }

    /// Ends the history with what the store holds, now that it has been opened again.
    pub fn check(&self, machine: &mut Machine, reopened: &Engine) {
        let keys = Self { engine: reopened.clone(), maps: open(reopened), ..self.clone() };
        machine.block_on(async move {
            for key in 0..KEYS {
                keys.get(key).await.unwrap();
            }
        });
        let history = self.history.borrow();
        assert!(
            history.is_serializable(),
            "no serial order explains this:\n{}",
            history.describe()
        );
    }
}
