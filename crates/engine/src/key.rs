//! This machine's signing key, made on first use.

use pinfold_model::{MachineKey, Result};
use serde::{Deserialize, Serialize};

use crate::State;

const FILE: &str = "machine-key.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    /// In hex.
    ed25519_seed: String,
}

pub(crate) fn load_or_create(state: &State) -> Result<MachineKey> {
    let fresh = || Stored { version: VERSION, ed25519_seed: hex::encode(random::<32>()) };
    let stored: Stored = state.read_or_create(FILE, VERSION, fresh)?;
    let mut seed = [0; 32];
    hex::decode_to_slice(stored.ed25519_seed, &mut seed).map_err(|_| state.damaged(FILE))?;
    Ok(MachineKey::from_seed(&seed))
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every supported system has a source of randomness");
    bytes
}
