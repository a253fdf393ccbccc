//! What the generator does to the stores of format 2, which `second_contents.rs` sums up.

use std::time::Duration;

use pinslot::{
    Batch, Collection, CollectionOptions, CustomKey, Engine, FixedMap, FixedTree, ManualClock,
    Ordered, Serde, Unordered, fields,
};
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Result, counting};

/// The first half starts at 2026-01-01 00:00 UTC and takes this long. The second ends at 01:00.
pub const START: Duration = Duration::from_secs(1_767_225_600);
pub const FIRST_HALF: Duration = MINUTE;
const MINUTE: Duration = Duration::from_secs(60);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Account {
    cents: i64,
    branch: [u8; 4],
    flags: u32,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Device {
    model: String,
    ports: Vec<u16>,
    owner: Option<i64>,
}

struct Handle(String);

impl CustomKey for Handle {
    type Repr = String;

    fn to_repr(&self) -> String {
        self.0.clone()
    }

    fn from_repr(repr: String) -> Option<Self> {
        Some(Self(repr))
    }
}

fn sessions(engine: &Engine) -> pinslot::Result<FixedMap<u64, u32>> {
    engine.collection("sessions", CollectionOptions::default().expiring())
}

fn pages(engine: &Engine) -> pinslot::Result<Collection<str, [u8], Ordered>> {
    engine.collection("pages", CollectionOptions::default().expiring())
}

pub fn fill(engine: &Engine, clock: &ManualClock) -> Result {
    let names: Collection<str, str, Ordered> = engine.collection("people", Default::default())?;
    names.put_many([("ann", "Ann"), ("zoë", "Zoë Ø"), ("nul\0", "")])?;

    let logins: FixedTree<(Handle, u64), u32> = engine.fixed_tree("logins")?;
    for (count, name) in (0..).zip(["", "al", "al\0", "al\0ice", "alice"]) {
        logins.put(&(Handle(name.into()), 256 - u64::from(count)), &count)?;
    }
    let flags: FixedTree<(bool, Vec<u8>, i8), u8> = engine.fixed_tree("flags")?;
    flags.put_many([((true, vec![0, 255], -1), 1), ((false, vec![], 5), 2)])?;
    engine.fixed_map::<bool, u8>("switches")?.put_many([(false, 10), (true, 11)])?;

    let devices: FixedMap<Uuid, Serde<Device>> = engine.fixed_map("devices")?;
    for (id, model, ports, owner) in
        [(1 << 100, "router", vec![22, 443], Some(-7)), (2, "lamp", vec![], None)]
    {
        devices.put(&Uuid::from_u128(id), &Serde(Device { model: model.into(), ports, owner }))?;
    }

    let accounts: FixedMap<u32, Account> = engine.fixed_map("accounts")?;
    accounts.put(&1, &Account { cents: -250, branch: *b"OSLO", flags: 3 })?;
    engine.fixed_tree::<u32, u32>("totals")?.put_many((0..50).map(|key| (key, key)))?;

    let cache = engine.bytes_map("cache")?;
    cache.put(b"cleared early", b"value")?;
    cache.clear()?;
    cache.put_many((0..100).map(|n| (vec![n as u8], counting(n, 3 * n))))?;
    cache.put(b"blob", &counting(0, 40_000))?;

    // Session `n` ends at minute `n`.
    let (sessions, pages) = (sessions(engine)?, pages(engine)?);
    (1..=100).try_for_each(|n| sessions.put_for(&n.into(), &n, n * MINUTE))?;
    sessions.put(&0, &0)?;
    for (name, first, bytes, minutes) in [
        ("empty", 0, 0, 61),
        ("largest in a slot", 1, (30 << 10) - 8, 62),
        ("smallest blob", 2, (30 << 10) - 7, 63),
        ("renewed blob", 3, 50_000, 30),
        ("expired", 4, 100, 30),
        ("expired blob", 5, 40_000, 30),
    ] {
        pages.put_for(name, &counting(first, bytes), minutes * MINUTE)?;
    }
    pages.put("lasting blob", &counting(6, 33_000))?;
    clock.advance(FIRST_HALF);
    assert_eq!(sessions.get(&1)?, None);
    Ok(())
}

pub fn change(engine: &Engine, clock: &ManualClock) -> Result {
    engine.rename_collection("people", "names")?;
    let recorded = CollectionOptions::default().fields(fields!(Account { cents, branch, flags }));
    engine.collection::<u32, Account, Unordered>("accounts", recorded)?;

    let totals = engine.fixed_tree::<u32, u64>("wider totals")?;
    totals.put_many((0..50).map(|key| (key, u64::from(key) << 32)))?;
    engine.replace_collection("wider totals", "totals")?;
    totals.delete_range(10..40)?;
    totals.delete_many([0, 49])?;

    let cache = engine.bytes_map("cache")?;
    cache.put(b"cleared late", &counting(0, 35_000))?;
    cache.clear()?;
    cache.put(&[7], &counting(8, 500))?;
    cache.put(b"blob", &counting(9, 31_000))?;

    let (sessions, pages, mut batch) = (sessions(engine)?, pages(engine)?, Batch::new());
    batch.put_for(&sessions, &1, &1001, 199 * MINUTE).put(&sessions, &2, &1002);
    engine.commit(batch)?;
    pages.set_time_left("renewed blob", 119 * MINUTE)?;
    clock.advance(59 * MINUTE);
    // This has each shard journal a tick.
    assert_eq!((sessions.len(), pages.len()), (43, 5));
    Ok(())
}
