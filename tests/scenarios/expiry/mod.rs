//! Entries that expire. The clock is a manual one, unless a scenario is about the real one.

mod races;
mod reads;
mod sweeping;

use std::time::Duration;

use pinslot::{Collection, CollectionOptions, Engine, Key, ManualClock, Order, Value};

use crate::support::{config, in_each_mode};

const SECOND: Duration = Duration::from_secs(1);

fn expiring<K: Key + ?Sized, V: Value + ?Sized, O: Order>(engine: &Engine) -> Collection<K, V, O> {
    engine.collection("expiring", CollectionOptions::default().expiring()).unwrap()
}

fn with_clock(test: impl Fn(&Engine, &ManualClock)) {
    let clock = ManualClock::new();
    in_each_mode(config().clock(&clock), |engine| test(engine, &clock));
}
