//! The seed of the property tests.

/// A fixed seed, printed so that a failure can be replayed; `SEED` picks another.
pub(crate) fn seeded() -> proptest::test_runner::Config {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Default::default()
    }
}
