//! Our own parsers, given well-formed texts and mutations of them. `FUZZ_CASES` and `FUZZ_SEED` set the run.

mod mutation;
mod notes;
mod sites;
mod stripe_signatures;
mod times;
mod versions;

use proptest::test_runner::{Config, RngSeed};

use crate::harness::number_from_environment;

fn config() -> Config {
    Config {
        cases: number_from_environment("FUZZ_CASES", 1_000),
        rng_seed: RngSeed::Fixed(number_from_environment("FUZZ_SEED", 1)),
        failure_persistence: None,
        ..Config::default()
    }
}
