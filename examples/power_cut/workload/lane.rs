//! Puts and deletes in a collection of each kind.
//!
//! Keys are routed by their first byte, which is the lane's number, so a lane stays on one shard.
//! A value starts with the number of the step that wrote it.

use std::collections::{BTreeMap, BTreeSet};

use pinslot::{BytesMap, BytesTree, Collection, CollectionOptions, Engine, Result, Unordered};
use pinslot::{CollectionInfo, FixedMap, FixedTree};

use super::{LANES, Outcome, Progress, dice};

const COLLECTIONS: [&str; 4] = ["fixed_map", "fixed_tree", "bytes_map", "bytes_tree"];
/// For each lane, in each collection.
const KEYS: [u8; 4] = [250, 250, 24, 24];
/// Neither slot size divides a sector, so slots straddle sectors and pages.
const MAP_VALUE_BYTES: usize = 200;
const TREE_VALUE_BYTES: usize = 24;
/// Several size classes, and two sizes that are stored apart as large values.
const VALUE_BYTES: [usize; 10] = [8, 8, 60, 60, 700, 700, 5_000, 5_000, 31_000, 70_000];
/// Every fourth phase mostly deletes, which gives `shrink` something to do.
const PHASE_STEPS: u64 = 600;
/// Far longer than any run of steps that leaves no value behind.
const UNSTAMPED_STEPS_MAX: u64 = 2 * PHASE_STEPS;

/// An index into `COLLECTIONS`, and the second byte of a key.
type Place = (usize, u8);

struct Step {
    place: Place,
    /// `None` deletes.
    value_bytes: Option<usize>,
}

impl Step {
    fn new(lane: u8, step: u64) -> Self {
        let mut dice = dice(lane, step);
        let collection = [0, 0, 0, 1, 1, 1, 2, 3][dice.usize(..8)];
        let place = (collection, dice.u8(..KEYS[collection]));
        let value_bytes = match collection {
            0 => MAP_VALUE_BYTES,
            1 => TREE_VALUE_BYTES,
            _ => VALUE_BYTES[dice.usize(..VALUE_BYTES.len())],
        };
        let deletes_in_ten = if step / PHASE_STEPS % 4 == 3 { 9 } else { 1 };
        Self { place, value_bytes: (dice.u8(..10) >= deletes_in_ten).then_some(value_bytes) }
    }
}

fn value(lane: u8, step: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    dice(lane, step).fill(&mut value);
    value[..8].copy_from_slice(&step.to_le_bytes());
    value
}

fn stamp(value: &[u8]) -> Option<u64> {
    value.first_chunk().copied().map(u64::from_le_bytes)
}

/// Untyped handles, in the order of `COLLECTIONS`, so that one loop serves them all.
pub struct Lanes(Vec<Collection<[u8], [u8], Unordered>>);

impl Lanes {
    pub fn open(engine: &Engine) -> Result<Self> {
        let by_lane = || CollectionOptions::default().prefix_bits(8);
        let [a, b, c, d] = COLLECTIONS;
        let fixed_map: FixedMap<[u8; 2], [u8; MAP_VALUE_BYTES]> =
            engine.collection(a, by_lane())?;
        let fixed_tree: FixedTree<[u8; 2], [u8; TREE_VALUE_BYTES]> =
            engine.collection(b, by_lane())?;
        let bytes_map: BytesMap = engine.collection(c, by_lane())?;
        let bytes_tree: BytesTree = engine.collection(d, by_lane())?;
        let infos = [fixed_map.info(), fixed_tree.info(), bytes_map.info(), bytes_tree.info()];
        let untyped = |info: &CollectionInfo| engine.untyped(info);
        infos.iter().map(untyped).collect::<Result<_>>().map(Self)
    }

    pub fn take_step(&self, lane: u8, step: u64) -> Result<()> {
        let Step { place: (collection, key), value_bytes } = Step::new(lane, step);
        match value_bytes {
            Some(bytes) => self.0[collection].put(&[lane, key], &value(lane, step, bytes)),
            None => self.0[collection].delete(&[lane, key]),
        }
    }

    pub fn audit(&self) -> Outcome<Vec<Progress>> {
        let mut held = vec![BTreeMap::new(); LANES.into()];
        for (index, collection) in self.0.iter().enumerate() {
            for entry in collection {
                let (key, value) = entry?;
                let is_new = match *key {
                    [lane @ ..LANES, key] => {
                        held[usize::from(lane)].insert((index, key), value.to_vec()).is_none()
                    }
                    _ => false,
                };
                if !is_new {
                    let name = COLLECTIONS[index];
                    return Err(format!("{name} has a stray or repeated key {key:?}").into());
                }
            }
        }
        (0..).zip(&held).map(|(lane, held)| audit_lane(lane, held)).collect()
    }
}

fn audit_lane(lane: u8, held: &BTreeMap<Place, Vec<u8>>) -> Outcome<Progress> {
    let newest = held.values().filter_map(|value| stamp(value)).max();
    let stamped = newest.map_or(0, |step| step.saturating_add(1));
    let expected = state_after(lane, stamped);
    let places = held.keys().chain(expected.keys()).copied();
    let mut wrong: BTreeSet<_> = places.filter(|at| held.get(at) != expected.get(at)).collect();

    // Later steps may have been taken too, if all that they touched is now deleted.
    let (mut fitting, first_wrong) = (Vec::new(), wrong.first().copied());
    for step in stamped..stamped.saturating_add(UNSTAMPED_STEPS_MAX) {
        fitting.extend(wrong.is_empty().then_some(step));
        match Step::new(lane, step) {
            Step { place, .. } if held.contains_key(&place) => break,
            Step { place, value_bytes: Some(_) } => wrong.insert(place),
            Step { place, value_bytes: None } => wrong.remove(&place),
        };
    }
    if let (Some(&least), Some(&most)) = (fitting.first(), fitting.last()) {
        return Ok(Progress { least, most });
    }

    let place @ (collection, key) = first_wrong.unwrap_or_default();
    let describe = |state: &BTreeMap<Place, Vec<u8>>| match state.get(&place) {
        Some(value) => format!("{} bytes stamped {:?}", value.len(), stamp(value)),
        None => "nothing".into(),
    };
    Err(format!(
        "lane {lane} is not a prefix of its steps: after {stamped}, key {key} of {} should hold {}, \
         and differs with {}",
        COLLECTIONS[collection],
        describe(&expected),
        describe(held),
    )
    .into())
}

/// Works backwards, so that the cost does not grow with the age of the store.
fn state_after(lane: u8, steps: u64) -> BTreeMap<Place, Vec<u8>> {
    let places: usize = KEYS.into_iter().map(usize::from).sum();
    let (mut settled, mut state) = (BTreeSet::new(), BTreeMap::new());
    for step in (0..steps).rev() {
        let Step { place, value_bytes } = Step::new(lane, step);
        if settled.insert(place) {
            state.extend(value_bytes.map(|bytes| (place, value(lane, step, bytes))));
        }
        if settled.len() == places {
            break;
        }
    }
    state
}
