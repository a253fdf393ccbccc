//! Counts the situations that programs meet, to show that they are not passing by missing them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Clones share their counts.
#[derive(Clone, Default)]
pub struct Tally(Rc<RefCell<BTreeMap<&'static str, usize>>>);

impl Tally {
    pub fn add(&self, situation: &'static str, count: usize) {
        *self.0.borrow_mut().entry(situation).or_default() += count;
    }

    pub fn assert_met(&self, situations: &[&str]) {
        let counts = self.0.borrow();
        println!("{counts:#?}");
        for situation in situations {
            assert!(counts.get(situation).is_some_and(|&it| it > 0), "there were no {situation}");
        }
    }
}
