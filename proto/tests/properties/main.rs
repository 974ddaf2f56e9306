//! Properties and examples of the shared vocabulary.
#![allow(clippy::unwrap_used)]

mod editions;
mod inputs;
mod map;
mod names;
mod records;
mod rules;
mod sheets;
mod signed;
mod tiling;

/// A fixed seed, printed so that a failure can be replayed; `SEED` picks another.
fn seeded() -> proptest::test_runner::Config {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Default::default()
    }
}

fn name(uri: &str) -> amphora_proto::Name {
    uri.parse().unwrap()
}
