//! One client moves its data from collection to collection, while others take backups and
//! snapshots.
//!
//! It does one thing at a time, so the states that have existed are known: a list, from which each
//! copy has to be one that was current at some moment during its call.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;
use pinslot_ring::simulation::SimDisk;

use super::{Client, Stage, dawdle};
use crate::client::open::OpenMode;
use crate::simulation::machine::Machine;
use crate::{Engine, Error, FixedMap, Result};

const PREFIX: &str = "home-";
const KEYS: u8 = 3;
const MOVES: usize = 3;

type Map = FixedMap<u8, u8>;
/// The keys of each of its collections.
type State = BTreeMap<String, Vec<u8>>;

#[derive(Clone)]
pub struct Mover {
    engine: Engine,
    backup: Engine,
    stage: Rc<Stage>,
    /// The last may be one that a call is still bringing about.
    states: Rc<RefCell<Vec<State>>>,
}

impl Mover {
    pub fn new(machine: &mut Machine, engine: &Engine, stage: &Rc<Stage>) -> Self {
        let config = engine.core().copy_config(Some(1));
        let backup = machine.open(&SimDisk::new(0), config, OpenMode::Fill).unwrap();
        let states = Rc::new(RefCell::new(vec![State::new()]));
        Self { engine: engine.clone(), backup, stage: Rc::clone(stage), states }
    }

    pub fn clients(&self, random: &mut Rng) -> Vec<Client> {
        vec![
            Box::pin(self.clone().keep_moving(random.fork())),
            Box::pin(self.clone().back_up(random.fork())),
            Box::pin(self.clone().look(random.fork())),
        ]
    }

    fn intend(&self, change: impl FnOnce(&mut State)) {
        let mut states = self.states.borrow_mut();
        let mut next = states.last().expect("there is a first").clone();
        change(&mut next);
        states.push(next);
    }

    /// The states from the one that may be current now.
    fn mark(&self) -> impl Fn() -> Vec<State> + use<> {
        let (states, first) =
            (Rc::clone(&self.states), self.states.borrow().len().saturating_sub(2));
        move || states.borrow()[first..].to_vec()
    }

    async fn keep_moving(self, mut random: Rng) -> Result<()> {
        let mut old = None;
        for name in (0..MOVES).map(|number| format!("{PREFIX}{number}")) {
            self.intend(|state| drop(state.insert(name.clone(), Vec::new())));
            let map: Map = self.engine.fixed_map(&name)?;
            for key in 0..KEYS {
                dawdle(&mut random, 8).await;
                self.intend(|state| state.get_mut(&name).expect("it was created").push(key));
                map.put_async(&key, &0).await?;
            }
            if let Some(old) = old.replace(name) {
                self.intend(|state| drop(state.remove(&old)));
                self.engine.drop_collection(&old)?;
            }
            dawdle(&mut random, 40).await;
        }
        Ok(())
    }

    async fn back_up(self, mut random: Rng) -> Result<()> {
        dawdle(&mut random, 150).await;
        let states = self.mark();
        match self.engine.core().copy_into(self.backup.core(), None).await {
            Err(Error::Invalid(reason)) if reason.contains("dropped") => return Ok(()),
            outcome => outcome?,
        };
        let mut found = State::new();
        for name in names(&self.backup)? {
            let values = self.backup.fixed_map::<u8, u8>(&name)?.get_many_async(0..KEYS).await?;
            found.insert(name, present(values));
        }
        assert!(
            states().contains(&found),
            "the backup has {found:?}, and not one of {:?}",
            states()
        );
        Ok(())
    }

    /// A snapshot shows a collection that is younger than it as empty, and one that is gone not at
    /// all.
    async fn look(self, mut random: Rng) -> Result<()> {
        for _ in 0..4 {
            dawdle(&mut random, 60).await;
            let (states, engine) = (self.mark(), self.engine.clone());
            let take = async move { engine.snapshot_async().await };
            let Some(snapshot) = self.stage.call(&mut random, take).await.transpose()? else {
                continue;
            };
            let (states, mut found) = (states(), State::new());
            dawdle(&mut random, 30).await;
            let open = |name: String| Ok((self.engine.fixed_map::<u8, u8>(&name)?, name));
            for (map, name) in
                names(&self.engine)?.into_iter().map(open).collect::<Result<Vec<_>>>()?
            {
                match snapshot.get_many_async(&map, 0..KEYS).await {
                    Err(Error::NoSuchCollection(_)) => {}
                    values => drop(found.insert(name, present(values?))),
                }
            }
            let agrees = |state: &State| {
                found
                    .iter()
                    .all(|(name, keys)| state.get(name).map_or(keys.is_empty(), |it| it == keys))
            };
            assert!(
                states.iter().any(agrees),
                "a snapshot has {found:?}, and not one of {states:?}"
            );
        }
        Ok(())
    }
}

fn names(engine: &Engine) -> Result<Vec<String>> {
    let names = engine.collections()?.into_iter().map(|info| info.name);
    Ok(names.filter(|name| name.starts_with(PREFIX)).collect())
}

fn present(values: Vec<Option<u8>>) -> Vec<u8> {
    (0..).zip(values).filter_map(|(key, value)| value.map(|_| key)).collect()
}
