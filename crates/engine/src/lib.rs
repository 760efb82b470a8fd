//! The one path that every job takes: admit, route, run, settle.

mod attachment;
mod capture;
mod engine;
mod grant;
mod images;
mod keys;
mod log;
mod notary;
mod policy;
mod provider;
mod secrets;
mod session;
mod settings;
mod state;
mod volumes;

pub use attachment::{Attachment, Control, Notice, Order};
pub use capture::{Capture, Captured};
pub use engine::{Engine, new_job_id};
pub use grant::{GrantedSecret, NetworkGrant};
pub use images::Images;
pub use keys::{KeyInfo, Keys};
pub use log::{LogReader, LogWriter};
pub use notary::Notary;
pub use pinfold_model::TerminalSize;
pub use policy::{Power, check_agent_name};
pub use provider::{Execution, Leniency, Provider, Request, RunOptions};
pub use secrets::{MAX_SECRET_BYTES, SecretInfo, Secrets};
pub use session::{
    Files, Input, Output, OutputReader, Session, SessionProvider, SessionSpec, Until, Writing,
};
pub use settings::{
    CapacitySettings, ImageSettings, ServerSettings, SessionSettings, Settings, VolumeSettings,
};
pub use state::State;
pub use volumes::{GrantedVolume, Volume, Volumes};

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every supported system has a source of randomness");
    bytes
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
