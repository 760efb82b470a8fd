//! A signed permission for one job to use part of one volume, after CIP-9's `CapToken`.

use serde::{Deserialize, Serialize};

use crate::{AccessMode, Error, MachineKey, Prefix, Result, canonical, code, receipt};

const VERSION: u32 = 1;
/// Keeps the key's signatures on capabilities apart from those on receipts.
const DOMAIN: &str = "pinfold-capability-v1:";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capability {
    pub version: u32,
    #[serde(flatten)]
    pub terms: Terms,
    /// Ed25519, in hex, over the canonical JSON of the terms.
    pub signature: String,
}

/// What a capability permits, and to whom.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub volume_id: String,
    pub access_mode: AccessMode,
    pub path_prefix: Prefix,
    pub max_bytes: u64,
    pub valid_until_unix: u64,
    /// The public key of the machine that holds the capability.
    pub runner_address: String,
    /// The job or session that holds the capability.
    pub task_id: String,
}

/// The facts that a capability is checked against, as the verifying machine knows them.
#[derive(Debug, Clone, Copy)]
pub struct Presentation<'a> {
    pub issuer_address: &'a str,
    pub runner_address: &'a str,
    pub task_id: &'a str,
    pub volume_id: &'a str,
    pub now_unix: u64,
}

impl Terms {
    fn signed_text(&self) -> String {
        format!("{DOMAIN}{}", canonical::digest(self))
    }
}

impl Capability {
    pub fn issue(key: &MachineKey, terms: Terms) -> Self {
        Self { version: VERSION, signature: key.sign_text(&terms.signed_text()), terms }
    }

    pub fn verify(&self, expected: Presentation) -> Result<&Terms> {
        let terms = &self.terms;
        let is_authentic =
            receipt::is_signed(expected.issuer_address, &terms.signed_text(), &self.signature);
        let is_for_this_holder =
            terms.runner_address == expected.runner_address && terms.task_id == expected.task_id;
        let problem = if self.version != VERSION {
            "has a version that this Pinfold does not know"
        } else if !is_authentic {
            "was altered, or signed by another key"
        } else if terms.volume_id != expected.volume_id {
            "is for another volume"
        } else if !is_for_this_holder {
            "is for another holder"
        } else if terms.valid_until_unix < expected.now_unix {
            "has expired"
        } else {
            return Ok(terms);
        };
        Err(Error::new(
            code::CAPABILITY_INVALID,
            format!("the volume's capability {problem}"),
            "submit the job again",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_capability_holds_only_unaltered_for_its_holder_and_in_time() {
        let key = MachineKey::from_seed(&[1; 32]);
        let other_address = MachineKey::from_seed(&[2; 32]).address();
        let terms = Terms {
            volume_id: "v".into(),
            access_mode: AccessMode::WriteOnly,
            path_prefix: "a".parse().unwrap(),
            max_bytes: 9,
            valid_until_unix: 100,
            runner_address: "r".into(),
            task_id: "t".into(),
        };
        let capability = Capability::issue(&key, terms.clone());
        let address = key.address();
        let expected = Presentation {
            issuer_address: &address,
            runner_address: "r",
            task_id: "t",
            volume_id: "v",
            now_unix: 100,
        };
        assert_eq!(capability.verify(expected), Ok(&terms));
        for wrong in [
            Presentation { issuer_address: &other_address, ..expected },
            Presentation { runner_address: "x", ..expected },
            Presentation { task_id: "x", ..expected },
            Presentation { volume_id: "x", ..expected },
            Presentation { now_unix: 101, ..expected },
        ] {
            let error = capability.verify(wrong).unwrap_err();
            assert_eq!(error.code, code::CAPABILITY_INVALID, "{wrong:?}");
        }
        for terms in [
            Terms { access_mode: AccessMode::ReadWrite, ..terms.clone() },
            Terms { path_prefix: Prefix::default(), ..terms.clone() },
            Terms { max_bytes: 10, ..terms.clone() },
            Terms { valid_until_unix: 101, ..terms.clone() },
        ] {
            let altered = Capability { terms, ..capability.clone() };
            assert_eq!(altered.verify(expected).unwrap_err().code, code::CAPABILITY_INVALID);
        }
    }
}
