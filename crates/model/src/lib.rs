//! The types that every part of Pinfold shares. Nothing here does I/O.

mod admission;
mod canonical;
mod digest;
pub mod document;
mod error;
mod job;
mod limits;
mod outcome;
mod receipt;
mod reference;
pub mod units;

pub use digest::Digest;
pub use error::{Error, Result, code};
pub use job::{Bind, GpuRequest, Job, Network, NetworkMode, RESERVED_ENV_PREFIX};
pub use limits::{Guard, Limits, ResourceClass, Resources, amount};
pub use outcome::{OUTCOME_VERSION, Outcome, Provenance, Status, Truncated, Usage};
pub use receipt::{BillingAttestation, MachineKey, Receipt, verify};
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
