//! The types that every part of Pinfold shares. Nothing here does I/O.

mod digest;
mod error;
mod reference;
pub mod units;

pub use digest::Digest;
pub use error::{Error, Result, code};
pub use reference::{Credentials, ImageRef, RegistryRef};

/// Property tests repeat exactly from run to run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
