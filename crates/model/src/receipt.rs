//! The signed record of a job.
//!
//! The signature covers the whole outcome, receipt included, as canonical JSON without the
//! `receipt.signature` key. It is checked on the JSON as given, so a field that a later release
//! adds, or that someone slips in, is covered too.

use std::collections::BTreeMap;

use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::canonical::{self, UnambiguousJson};
use crate::units::MIB;
use crate::{Digest, Error, Outcome, Profile, Result, SandboxAttestation, code};

const RECEIPT_VERSION: u32 = 1;
/// Keeps the key's signatures on receipts apart from anything else that it signs.
const DOMAIN: &str = "pinfold-receipt-v1:";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    pub version: u32,
    #[serde(flatten)]
    pub attestation: BillingAttestation,
    /// The raw cgroup counters that `cgroup_digest` is the hash of.
    pub cgroup_snapshot: BTreeMap<String, u64>,
    pub job_digest: Digest,
    /// As in the outcome.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<Profile>,
    pub image_digest: Option<Digest>,
    pub evidence_digest: Digest,
    /// Each volume's Merkle root, by its name.
    #[serde(default)]
    pub volume_roots: BTreeMap<String, String>,
    /// The Ed25519 signature, in hex.
    pub signature: String,
}

/// Usage in the units that billing works in, rounded up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BillingAttestation {
    pub task_id: String,
    /// The average over the job's duration.
    pub cpu_used_millicores: Option<u64>,
    pub peak_memory_mib: Option<u64>,
    pub actual_duration_sec: Option<u64>,
    pub gpu_seconds: u64,
    pub bytes_egressed: Option<u64>,
    /// The signer's Ed25519 public key, in hex.
    pub runner_address: String,
    pub tee_signature: Option<String>,
    /// The BLAKE3 hash of the cgroup's counters, in hex.
    pub cgroup_digest: String,
}

/// A machine's signing key.
#[derive(Clone)]
pub struct MachineKey(SigningKey);

impl MachineKey {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The public key, in hex.
    pub fn address(&self) -> String {
        hex::encode(self.0.verifying_key())
    }

    /// Derives a secret for another purpose. It reveals nothing about this key.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, self.0.as_bytes())
    }

    /// Returns a signature in hex. `text` must start with a prefix that is unique to its purpose.
    pub fn sign_text(&self, text: &str) -> String {
        hex::encode(self.0.sign(text.as_bytes()).to_bytes())
    }

    /// Gives `outcome` its sandbox attestation and its receipt. Nothing in it may change afterwards.
    pub fn sign(
        &self,
        outcome: &mut Outcome,
        job_digest: Digest,
        image_digest: Option<Digest>,
        cgroup_snapshot: BTreeMap<String, u64>,
    ) {
        outcome.provenance.attestation = Some(SandboxAttestation::of(outcome));
        let usage = outcome.usage;
        let average_millicores =
            |(cpu_ms, wall_ms): (u64, u64)| cpu_ms.saturating_mul(1000).div_ceil(wall_ms.max(1));
        let seconds = usage.duration_ms.map(|millis| millis.div_ceil(1000));
        let gpus = outcome.provenance.limits.map_or(0, |limits| limits.gpus);
        let attestation = BillingAttestation {
            task_id: outcome.id.clone(),
            cpu_used_millicores: usage.cpu_ms.zip(usage.duration_ms).map(average_millicores),
            peak_memory_mib: usage.peak_memory_bytes.map(|bytes| bytes.div_ceil(MIB)),
            actual_duration_sec: seconds,
            gpu_seconds: gpus.saturating_mul(seconds.unwrap_or(0)),
            bytes_egressed: usage.egress_bytes,
            runner_address: self.address(),
            tee_signature: None,
            cgroup_digest: blake3::hash(canonical::to_string(&cgroup_snapshot).as_bytes())
                .to_string(),
        };
        let mut receipt = Receipt {
            version: RECEIPT_VERSION,
            attestation,
            cgroup_snapshot,
            job_digest,
            profile: outcome.profile,
            image_digest,
            evidence_digest: canonical::digest(&outcome.evidence),
            volume_roots: outcome
                .volumes
                .iter()
                .map(|volume| (volume.volume_name.clone(), volume.root.clone()))
                .collect(),
            signature: String::new(),
        };
        let mut document = canonical::to_value(outcome);
        document["receipt"] = canonical::to_value(&receipt);
        receipt.signature = self.sign_text(&signed_text(document));
        outcome.receipt = Some(receipt);
    }
}

/// The text that the signature in `document` must be a signature of.
fn signed_text(mut document: Value) -> String {
    if let Some(receipt) = document["receipt"].as_object_mut() {
        receipt.remove("signature");
    }
    format!("{DOMAIN}{}", canonical::digest_value(document))
}

/// Checks an outcome's JSON against the key that it names, and gives its receipt. Whether that key
/// deserves trust is for the caller to judge.
pub fn verify(json: &str) -> Result<Receipt> {
    let UnambiguousJson(document) =
        serde_json::from_str(json).map_err(ReceiptError::InvalidJson)?;
    if let Some(version) = document["receipt"]["version"].as_u64()
        && version > RECEIPT_VERSION.into()
    {
        let error = Error::newer_version("the receipt", version, RECEIPT_VERSION);
        return Err(error.with_code(code::RECEIPT_INVALID));
    }
    let receipt = Receipt::deserialize(&document["receipt"]).map_err(ReceiptError::Unreadable)?;
    if !is_signed(&receipt.attestation.runner_address, &signed_text(document), &receipt.signature) {
        return Err(ReceiptError::Altered.into());
    }
    Ok(receipt)
}

#[derive(Debug, thiserror::Error)]
enum ReceiptError {
    #[error("the outcome is not valid JSON: {0}")]
    InvalidJson(#[source] serde_json::Error),
    #[error("the outcome has no readable receipt: {0}")]
    Unreadable(#[source] serde_json::Error),
    #[error("the signature does not match: the outcome was altered")]
    Altered,
}

impl From<ReceiptError> for Error {
    fn from(error: ReceiptError) -> Self {
        let hint = "use the outcome exactly as `pinfold run` wrote it";
        Error::from_source(code::RECEIPT_INVALID, error, hint)
    }
}

/// Whether `signature` is that of the public key `address` over `text`. Both are in hex.
pub fn is_signed(address: &str, text: &str, signature: &str) -> bool {
    let key = from_hex(address).and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
    let signature = from_hex(signature).map(|bytes| Signature::from_bytes(&bytes));
    let (Some(key), Some(signature)) = (key, signature) else { return false };
    // guard: signatures-are-verified
    key.verify_strict(text.as_bytes(), &signature).is_ok()
}

/// Accepts only lowercase, so that a signature has one spelling.
fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    (hex::encode(bytes) == text).then_some(bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::Usage;

    fn signed(usage: Usage) -> Outcome {
        let mut outcome = Outcome::refused("1".into(), "local", Error::new("c", "m", "h"));
        outcome.usage = usage;
        outcome.profile = Some(Profile::Dev);
        let snapshot = [("cpu_usage_ns".to_owned(), 7)].into();
        MachineKey::from_seed(&[7; 32]).sign(&mut outcome, Digest::of("job"), None, snapshot);
        outcome
    }

    /// The JSON pointers of `value`, which is at `pointer`, and of every value within it.
    fn pointers(value: &Value, pointer: String) -> Vec<String> {
        let mut all = Vec::new();
        match value {
            Value::Object(map) => {
                for (key, child) in map {
                    all.extend(pointers(child, format!("{pointer}/{key}")));
                }
            }
            Value::Array(list) => {
                for (index, child) in list.iter().enumerate() {
                    all.extend(pointers(child, format!("{pointer}/{index}")));
                }
            }
            _ => {}
        }
        all.push(pointer);
        all
    }

    #[test]
    fn a_receipt_survives_reformatting() {
        let outcome = signed(Usage::default());
        let receipt = verify(&serde_json::to_string_pretty(&outcome).unwrap()).unwrap();
        assert_eq!(Some(receipt), outcome.receipt);
    }

    #[test]
    fn any_altered_added_or_repeated_field_is_rejected() {
        let original = json!(signed(Usage { cpu_ms: Some(5), ..Usage::default() }));
        for pointer in pointers(&original, String::new()) {
            let mut altered = original.clone();
            match altered.pointer_mut(&pointer).unwrap() {
                Value::Object(map) => drop(map.insert("extra".into(), json!(1))),
                Value::Array(list) => list.push(json!("cpu")),
                Value::String(text) => {
                    let last = if text.pop() == Some('0') { '1' } else { '0' };
                    text.push(last);
                }
                Value::Bool(flag) => *flag = !*flag,
                other => *other = json!(other.as_u64().unwrap_or(0) ^ 1),
            }
            let error = verify(&altered.to_string()).unwrap_err();
            assert_eq!(error.code, code::RECEIPT_INVALID, "{pointer}");
        }
        let repeated = original.to_string().replacen('{', r#"{"status":"completed","#, 1);
        let error = verify(&repeated).unwrap_err();
        assert_eq!(error.code, code::RECEIPT_INVALID);
        assert!(error.message.contains("twice"), "{error}");
        assert_eq!(verify("[]").unwrap_err().code, code::RECEIPT_INVALID);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn billing_units_round_up_by_less_than_one(
            cpu in 0u64..1 << 30, wall in 1u64..1 << 23, peak in 0u64..1 << 36,
        ) {
            let usage = Usage {
                cpu_ms: Some(cpu), duration_ms: Some(wall), peak_memory_bytes: Some(peak),
                ..Usage::default()
            };
            let billed = signed(usage).receipt.unwrap().attestation;
            for (units, size, exact) in [
                (billed.cpu_used_millicores, wall, cpu * 1000),
                (billed.actual_duration_sec, 1000, wall),
                (billed.peak_memory_mib, MIB, peak),
            ] {
                prop_assert!((exact..exact + size).contains(&(units.unwrap() * size)));
            }
        }
    }
}
