//! Members' keys, and the envelope in which they sign things.

use std::fmt;
use std::str::FromStr;

use pinfold_model::{Digest, Error, MachineKey, Result, code, is_signed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::dispatcher::vrf;

/// The envelope's version, which is its first word.
const VERSION: &str = "1";

/// A public key. A member's is the one that signs its receipts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(#[serde(with = "hex")] pub(crate) [u8; 32]);

pub struct Identity {
    key: MachineKey,
    address: Address,
    pub(crate) vrf: vrf::Key,
}

/// What a signature is for, so that it cannot be used for anything else.
#[derive(Clone, Copy)]
pub(crate) enum SignaturePurpose {
    Genesis,
    Transaction(Digest),
    Snapshot(Digest),
}

impl Identity {
    pub fn new(key: &MachineKey) -> Self {
        let address = key.address().parse().expect("a key's address is 32 bytes of hex");
        Self { key: key.clone(), address, vrf: vrf::Key::new(&key.derive("pinfold fleet vrf 1")) }
    }

    pub fn address(&self) -> Address {
        self.address
    }

    /// A line with the version, the signer and the signature, and then JSON.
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

    /// Gives the signer, and what it signed.
    pub(crate) fn open<T: DeserializeOwned>(self, envelope: &[u8]) -> Result<(Address, T)> {
        let invalid = |fault: &str| {
            Error::new(code::RECEIPT_INVALID, format!("the entry {fault}"), "ignore it")
        };
        let (head, json) = str::from_utf8(envelope)
            .ok()
            .and_then(|text| text.split_once('\n'))
            .unwrap_or_default();
        let [VERSION, signer, signature] = head.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return Err(invalid("has no envelope"));
        };
        if !is_signed(signer, &self.signed_text(json.as_bytes()), signature) {
            return Err(invalid("is not signed by the key that it names"));
        }
        Ok((signer.parse()?, serde_json::from_str(json).map_err(|_| invalid("is malformed"))?))
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map(|()| Self(bytes)).map_err(|_| {
            let hint = "give 64 hex digits; `pinfold fleet address` prints a machine's";
            Error::new(code::INVALID_REQUEST, "that is not an address", hint)
        })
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
