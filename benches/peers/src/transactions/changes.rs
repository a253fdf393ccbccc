//! The changes that a client asks for. They follow from its seed, so they can be drawn again.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::bank::{Account, Balance, Transfer};
use crate::data::Zipfian;

/// The counter, and the receiver of transfers that all go to one account.
pub const HOT_ACCOUNT: Account = 0;
/// Enough for ten billion of the largest transfers, so none is ever refused.
pub const OPENING_BALANCE: Balance = 1_000_000_000_000;
const AMOUNT_MAX: Balance = 100;

/// How the two accounts of a transfer are chosen.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Spread {
    /// From a uniform sender to the hot account.
    ToOne,
    Zipfian,
    Uniform,
}

pub struct Changes<'a> {
    rng: Rng,
    accounts: u64,
    zipfian: &'a Zipfian,
}

impl<'a> Changes<'a> {
    pub fn new(seed: u64, accounts: u64, zipfian: &'a Zipfian) -> Self {
        Self { rng: Rng::with_seed(seed).fork(), accounts, zipfian }
    }

    #[inline]
    pub fn account(&mut self) -> Account {
        self.rng.u64(..self.accounts)
    }

    #[inline]
    pub fn transfer(&mut self, spread: Spread) -> Transfer {
        loop {
            let (from, to) = match spread {
                Spread::ToOne => (self.account(), HOT_ACCOUNT),
                Spread::Zipfian => {
                    (self.zipfian.draw(&mut self.rng), self.zipfian.draw(&mut self.rng))
                }
                Spread::Uniform => (self.account(), self.account()),
            };
            if from != to {
                return Transfer { from, to, amount: self.rng.i64(1..=AMOUNT_MAX) };
            }
        }
    }
}
