//! Which record an operation touches.

use clap::ValueEnum;
use fastrand::Rng;

/// YCSB's skew.
const THETA: f64 = 0.99;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Distribution {
    Uniform,
    Zipfian,
}

/// Draws ranks from zero, the most popular, up to the number of records loaded.
pub enum Ranks {
    Uniform {
        count: u64,
    },
    /// The closed-form approximation of Gray and others, which YCSB also uses.
    Zipfian {
        count: u64,
        zeta: f64,
        eta: f64,
    },
}

impl Ranks {
    pub fn new(distribution: Distribution, count: u64) -> Self {
        match distribution {
            Distribution::Uniform => Self::Uniform { count },
            Distribution::Zipfian => {
                let zeta = zeta(count);
                let eta =
                    (1.0 - (2.0 / count as f64).powf(1.0 - THETA)) / (1.0 - self::zeta(2) / zeta);
                Self::Zipfian { count, zeta, eta }
            }
        }
    }

    pub fn draw(&self, random: &mut Rng) -> u64 {
        match *self {
            Self::Uniform { count } => random.u64(..count),
            Self::Zipfian { count, zeta, eta } => match random.f64() {
                point if point * zeta < 1.0 => 0,
                point if point * zeta < 1.0 + 0.5f64.powf(THETA) => 1,
                point => {
                    let fraction = (eta * (point - 1.0) + 1.0).powf(1.0 / (1.0 - THETA));
                    ((count as f64 * fraction) as u64).min(count - 1)
                }
            },
        }
    }
}

fn zeta(count: u64) -> f64 {
    (1..=count).map(|rank| (rank as f64).powf(-THETA)).sum()
}

/// Scatters record numbers over the key space, one to one, so that hot keys are not neighbours.
pub fn key_of(record: u64) -> u64 {
    record.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[test]
fn zipfian_ranks_follow_the_power_law() {
    let (ranks, mut random) = (Ranks::new(Distribution::Zipfian, 10_000), Rng::with_seed(1));
    let draws: Vec<_> = (0..100_000).map(|_| ranks.draw(&mut random)).collect();
    for top in [1, 2, 100, 1000, 10_000] {
        let share = draws.iter().filter(|&&rank| rank < top).count() as f64 / draws.len() as f64;
        assert!((share - zeta(top) / zeta(10_000)).abs() < 0.02, "the top {top} got {share}");
    }
}
