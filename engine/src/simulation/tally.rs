//! Counts the situations that a campaign meets, to show that it is not passing by missing them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::sync::lock;

/// Clones share their counts.
#[derive(Clone, Default)]
pub struct Tally(Arc<Mutex<BTreeMap<&'static str, usize>>>);

impl Tally {
    pub fn note(&self, situation: &'static str, is_met: bool) {
        *lock(&self.0).entry(situation).or_default() += usize::from(is_met);
    }

    pub fn assert_met(&self, situations: &[&str]) {
        let counts = lock(&self.0);
        println!("{counts:#?}");
        for situation in situations {
            assert!(counts.get(situation).is_some_and(|&it| it > 0), "there were no {situation}");
        }
    }
}
