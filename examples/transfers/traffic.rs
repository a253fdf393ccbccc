//! Which accounts a transfer touches, and how much it moves.

use fastrand::Rng;

use crate::arguments::Arguments;
use crate::ledger::{OPENING_BALANCE, Transfer};

/// Large enough that busy accounts run dry now and then.
const AMOUNT_MAX: u32 = OPENING_BALANCE / 5;

/// The hot accounts have the lowest numbers. The ordinary ones follow, the most popular first.
pub struct Traffic {
    hot_accounts: u32,
    hot_share: f64,
    ordinary_accounts: u32,
    zipfian: Option<Zipfian>,
}

impl Traffic {
    pub fn new(arguments: &Arguments) -> Self {
        let ordinary_accounts = arguments.accounts - arguments.hot_accounts;
        Self {
            hot_accounts: arguments.hot_accounts,
            hot_share: arguments.hot_share(),
            ordinary_accounts,
            zipfian: arguments.exponent().map(|exponent| Zipfian::new(ordinary_accounts, exponent)),
        }
    }

    /// A transfer between two different accounts, of which at most one is hot.
    pub fn draw(&self, random: &mut Rng) -> Transfer {
        let rank = self.rank(random);
        let other = if random.f64() < self.hot_share {
            random.u32(..self.hot_accounts)
        } else {
            // Drawing until the two differ would take very long under a steep skew.
            let second = self.rank(random);
            self.hot_accounts + (second + u32::from(second == rank)) % self.ordinary_accounts
        };
        let account = self.hot_accounts + rank;
        let (from, to) = if random.bool() { (account, other) } else { (other, account) };
        Transfer { from, to, amount: random.u32(1..=AMOUNT_MAX) }
    }

    fn rank(&self, random: &mut Rng) -> u32 {
        match &self.zipfian {
            Some(zipfian) => zipfian.draw(random),
            None => random.u32(..self.ordinary_accounts),
        }
    }
}

/// Draws rank `k`, from zero, in proportion to `(k + 1)^-exponent`, for any exponent.
///
/// Picture rank `k` as a bar of that height from `k` to `k + 1`. All the bars fit under a curve that
/// is 1 up to `x = 1` and `x^-exponent` after that. This picks points under the curve until one is
/// inside a bar, which is known as rejection sampling.
struct Zipfian {
    count: u32,
    exponent: f64,
    /// The area under the curve from 1 to `count`.
    tail_area: f64,
}

impl Zipfian {
    fn new(count: u32, exponent: f64) -> Self {
        let (power, log_count) = (1.0 - exponent, f64::from(count).ln());
        let tail_area = if power == 0.0 { log_count } else { (power * log_count).exp_m1() / power };
        Self { count, exponent, tail_area }
    }

    fn draw(&self, random: &mut Rng) -> u32 {
        let power = 1.0 - self.exponent;
        loop {
            // The area between 1 and the point. The first bar, of area 1, lies to the left.
            let area = random.f64() * (1.0 + self.tail_area) - 1.0;
            if area < 0.0 {
                return 0;
            }
            let x = if power == 0.0 { area } else { (power * area).ln_1p() / power }.exp();
            if random.f64() < (x / (x.floor() + 1.0)).powf(self.exponent) {
                return (x as u32).min(self.count - 1);
            }
        }
    }
}

#[test]
fn zipfian_ranks_follow_the_power_law() {
    for exponent in [0.0, 0.99, 1.0, 2.0, 10.0] {
        let (zipfian, mut random) = (Zipfian::new(1000, exponent), Rng::with_seed(1));
        let draws: Vec<_> = (0..50_000).map(|_| zipfian.draw(&mut random)).collect();
        let weight = |top| (1..=top).map(|rank| f64::from(rank).powf(-exponent)).sum::<f64>();
        for top in [1, 2, 10, 500, 1000] {
            let share = draws.iter().filter(|&&rank| rank < top).count() as f64 / 50_000.0;
            let expected = weight(top) / weight(1000);
            assert!((share - expected).abs() < 0.01, "at {exponent}, the top {top} got {share}");
        }
    }
}

#[test]
fn hot_accounts_get_their_share() {
    let arguments = Arguments::of("--accounts 5 --hot-accounts 3 --hot-share 0.3").unwrap();
    let (traffic, mut random) = (Traffic::new(&arguments), Rng::with_seed(1));
    let draws: Vec<_> = (0..10_000).map(|_| traffic.draw(&mut random)).collect();
    assert!(draws.iter().all(|it| it.from != it.to && (3..5).contains(&it.from.max(it.to))));
    let hot = draws.iter().filter(|it| it.from.min(it.to) < 3).count();
    assert!((2800..3200).contains(&hot), "{hot}");
}
