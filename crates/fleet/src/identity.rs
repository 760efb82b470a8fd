//! Members' keys, and the signed envelope that wraps each entry of the log.

use std::fmt;
use std::str::FromStr;

use pinfold_model::{Digest, Error, MachineKey, Result, code, is_signed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::dispatcher::vrf;

/// The envelope's version, which is its first word.
const VERSION: &str = "1";

/// A 32-byte public key. A member's address is the key that also signs its machine's receipts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(#[serde(with = "hex")] pub(crate) [u8; 32]);

/// The keys with which this machine acts in a fleet.
pub struct Identity {
    key: MachineKey,
    address: Address,
    pub(crate) vrf: vrf::VrfKey,
}

/// What a signature is for, so that it cannot be used for anything else.
#[derive(Clone, Copy)]
pub(crate) enum SignaturePurpose {
    Genesis,
    /// Holds the fleet's id, as does `Snapshot`, so that no signature counts in another fleet.
    Transaction(Digest),
    Snapshot(Digest),
}

#[derive(Debug, thiserror::Error)]
enum EnvelopeError {
    #[error("the entry has no envelope")]
    Missing,
    #[error("the entry is not signed by the key that it names")]
    BadSignature,
    #[error("the entry is malformed")]
    Malformed(#[source] serde_json::Error),
}

impl From<EnvelopeError> for Error {
    fn from(error: EnvelopeError) -> Self {
        Error::from_source(code::RECEIPT_INVALID, error, "ignore it")
    }
}

impl Identity {
    pub fn new(key: &MachineKey) -> Self {
        let address = key.address().parse().expect("a key's address is 32 bytes of hex");
        Self {
            key: key.clone(),
            address,
            vrf: vrf::VrfKey::new(&key.derive("pinfold fleet vrf 1")),
        }
    }

    pub fn address(&self) -> Address {
        self.address
    }

    /// Wraps `value` in an envelope: a line with the version, the signer and the signature, and then JSON.
    pub(crate) fn sign_envelope(
        &self,
        purpose: SignaturePurpose,
        value: &impl Serialize,
    ) -> Vec<u8> {
        let json = crate::to_json(value);
        let signature = self.key.sign_text(&purpose.signed_text(&json));
        [format!("{VERSION} {} {signature}\n", self.address).into_bytes(), json].concat()
    }
}

impl SignaturePurpose {
    fn signed_text(self, json: &[u8]) -> String {
        let digest = Digest::of(json);
        match self {
            Self::Genesis => format!("pinfold-fleet-genesis-v1:{digest}"),
            Self::Transaction(fleet) => format!("pinfold-fleet-transaction-v1:{fleet}:{digest}"),
            Self::Snapshot(fleet) => format!("pinfold-fleet-snapshot-v1:{fleet}:{digest}"),
        }
    }

    /// Verifies an envelope, and returns its signer and its contents.
    pub(crate) fn open_envelope<T: DeserializeOwned>(
        self,
        envelope: &[u8],
    ) -> Result<(Address, T)> {
        let text = str::from_utf8(envelope).map_err(|_| EnvelopeError::Missing)?;
        let (header, json) = text.split_once('\n').ok_or(EnvelopeError::Missing)?;
        let [VERSION, signer, signature] = header.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return Err(EnvelopeError::Missing.into());
        };
        // guard: fleet-entries-are-verified
        if !is_signed(signer, &self.signed_text(json.as_bytes()), signature) {
            return Err(EnvelopeError::BadSignature.into());
        }
        Ok((signer.parse()?, serde_json::from_str(json).map_err(EnvelopeError::Malformed)?))
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map_err(|error| {
            let hint = "give 64 hex digits; `pinfold fleet address` prints a machine's";
            Error::new(code::INVALID_REQUEST, "that is not an address", hint).with_source(error)
        })?;
        Ok(Self(bytes))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
