//! Shared by the unit tests.

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, so that a failure is a regression and never luck.
pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x5249_4e47),
        failure_persistence: None,
        ..Config::default()
    }
}
