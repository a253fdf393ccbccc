//! What outlives a crash: the shape of the simulated store, and all that is known of its contents.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

use super::chain::{Chain, Promises};
use super::model::{Contents, History, Key, Value};
use super::owners::Owned;
use crate::format::routing::Router;
use crate::{BytesMap, BytesTree, CollectionInfo, Engine, FixedMap, Result, Snapshot};

pub const WRITERS: u8 = 3;
pub const ACCOUNTS: u8 = 6;
pub const TOTAL: u32 = 600;

#[derive(Clone)]
pub struct World {
    pub shard_count: u8,
    pub keys_per_writer: u8,
    pub collections: Vec<CollectionInfo>,
    pub histories: Vec<History>,
    pub next_serial: u32,
    /// The lowest round that the bank may be in. Zero is before it opened.
    pub bank_round: u32,
    pub promises: Promises,
    /// Collections that come and go, and whether each exists, if that is certain.
    pub transient: BTreeMap<String, Option<bool>>,
    pub owned: Option<Owned>,
}

pub type Shared = Rc<RefCell<World>>;

/// An engine with the world's collections open.
#[derive(Clone)]
pub struct Handles {
    pub engine: Engine,
    pub maps: Vec<BytesMap>,
    pub trees: Vec<Option<BytesTree>>,
    /// Each account holds its balance, and the round in which all of them were last rewritten.
    pub bank: FixedMap<u8, [u32; 2]>,
    pub chain: Chain,
}

impl World {
    /// Small worlds crash more often, and large ones outgrow the smallest cache.
    pub fn new(random: &mut Rng, is_large: bool) -> Self {
        let tree = |info| CollectionInfo { ordered: true, ..info };
        let mut collections = vec![
            CollectionInfo::new("small", Some((8, 32))),
            tree(CollectionInfo::new("wide", Some((8, if is_large { 2900 } else { 700 })))),
        ];
        if random.u8(..3) > 0 {
            let variable = CollectionInfo::new("variable", None);
            collections.push(if random.bool() { tree(variable) } else { variable });
        }
        Self {
            shard_count: random.u8(1..=3),
            keys_per_writer: if is_large { 60 } else { 8 },
            collections,
            histories: vec![History::default(); WRITERS.into()],
            next_serial: 0,
            bank_round: 0,
            promises: Promises::default(),
            transient: BTreeMap::new(),
            owned: None,
        }
    }

    pub fn key_bytes(&self, key: Key) -> Vec<u8> {
        key.bytes(self.collections[key.collection].widths.is_some())
    }

    pub fn shard_of(&self, key: Key) -> usize {
        Router { shard_count: self.shard_count, prefix_bits: 0 }
            .shard_of(&self.key_bytes(key))
            .index()
    }

    pub fn random_key(&self, random: &mut Rng, writer: u8) -> Key {
        let collection = random.usize(..self.collections.len());
        Key { collection, writer, number: random.u8(..self.keys_per_writer) }
    }

    pub fn fresh_value(&mut self, random: &mut Rng, collection: usize) -> Value {
        self.fresh_value_for(random, self.collections[collection].widths)
    }

    pub fn fresh_value_for(&mut self, random: &mut Rng, widths: Option<(usize, usize)>) -> Value {
        self.next_serial += 1;
        let size = match (widths, random.u8(..12)) {
            (Some((_, bytes)), _) => bytes,
            (None, 0) => random.usize(30_000..40_000),
            (None, 1..4) => [2000, 5000][random.usize(..2)],
            (None, _) => [4, 9, 100, 300][random.usize(..4)],
        };
        Value { serial: self.next_serial, size }
    }

    pub fn open(&self, engine: Engine) -> Result<Handles> {
        let maps =
            self.collections.iter().map(|info| engine.untyped(info)).collect::<Result<_>>()?;
        let trees = self
            .collections
            .iter()
            .map(|info| info.ordered.then(|| engine.untyped(info)).transpose());
        let trees = trees.collect::<Result<_>>()?;
        let (bank, chain) = (engine.fixed_map("bank")?, Chain::open(&engine)?);
        Ok(Handles { bank, chain, engine, maps, trees })
    }

    /// Panics unless a recovered store with these contents is allowed. With `adopt`, they become
    /// the starting point of the next life.
    pub fn check(&mut self, found: &Contents, names: &[String], adopt: bool) {
        for writer in 0..WRITERS {
            let own = found
                .iter()
                .filter(|(key, _)| key.writer == writer)
                .map(|(k, v)| (*k, *v))
                .collect();
            self.histories[usize::from(writer)].check(
                &own,
                |key| self.shard_of(key),
                self.shard_count.into(),
            );
            if adopt {
                self.histories[usize::from(writer)].reset(own);
            }
        }
        for (name, exists) in &mut self.transient {
            assert!(
                exists.is_none_or(|exists| exists == names.contains(name)),
                "{name} should be {exists:?}"
            );
            *exists = if adopt { Some(names.contains(name)) } else { *exists };
        }
    }
}

impl Handles {
    /// Everything in the writers' collections: from a snapshot, or else live.
    pub async fn contents(&self, snapshot: Option<&Snapshot>) -> Result<Contents> {
        let mut contents = Contents::new();
        for (collection, map) in self.maps.iter().enumerate() {
            let (mut entries, before) =
                (snapshot.map_or_else(|| map.iter(), |s| s.iter(map)), contents.len());
            while let Some((key, value)) = entries.next_async().await.transpose()? {
                let key = Key::from_bytes(collection, &key);
                assert_eq!(
                    contents.insert(key, Value::from_bytes(&value)),
                    None,
                    "{key:?} is there twice"
                );
            }
            if let Some(snapshot) = snapshot {
                assert_eq!(snapshot.len(map)?, contents.len() - before);
            }
        }
        Ok(contents)
    }

    /// Checks that the bank's books balance in `snapshot`, and returns its round.
    pub async fn audit(&self, snapshot: &Snapshot) -> Result<u32> {
        let accounts = snapshot.get_many_async(&self.bank, 0..ACCOUNTS).await?;
        let round = accounts[0].map(|[_, round]| round);
        assert!(
            accounts.iter().all(|account| account.map(|[_, round]| round) == round),
            "{accounts:?}"
        );
        let total: u32 = accounts.iter().flatten().map(|[balance, _]| balance).sum();
        assert_eq!(total, round.map_or(0, |_| TOTAL), "{accounts:?}");
        Ok(round.unwrap_or(0))
    }
}
