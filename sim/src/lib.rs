//! Virtual time, seeded randomness and power cuts, for whatever runs on one thread. It works on Linux alone.

mod disk;
mod system;

pub use disk::{cut_power, note_writes};

/// Runs `work` to its end in virtual time, with all randomness drawn from `seed`. The thread must be a new one, which
/// has yet to draw any for its hash maps.
pub fn simulate<T>(seed: u64, work: impl Future<Output = T>) -> T {
    system::begin(seed);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.expect("a runtime needs only a few files").block_on(work)
}
