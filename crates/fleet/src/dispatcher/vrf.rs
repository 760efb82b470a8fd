//! The verifiable random function that seeds the selection of runners: RFC 9381's ECVRF-EDWARDS25519-SHA512-TAI.

use vrf_rfc9381::ec::edwards25519::tai::{
    EdVrfEdwards25519Tai as Suite, EdVrfEdwards25519TaiPublicKey as PublicKey,
    EdVrfEdwards25519TaiSecretKey as SecretKey,
};
use vrf_rfc9381::{Prover, VRF, Verifier};

use crate::Address;

pub(crate) struct VrfKey {
    secret: SecretKey,
    pub(crate) public: Address,
}

impl VrfKey {
    pub(crate) fn new(seed: &[u8; 32]) -> Self {
        // The RFC makes its keys as Ed25519 does.
        let public =
            pinfold_model::MachineKey::from_seed(seed).address().parse().expect("32 bytes of hex");
        Self { secret: SecretKey::from_slice(seed).expect("any 32 bytes are a key"), public }
    }

    /// Returns the proof for `input`, in hex.
    pub(crate) fn prove(&self, input: &[u8]) -> Option<String> {
        Suite.prove(&self.secret, input).ok().map(hex::encode)
    }
}

/// Returns the first half of the function's output, if the proof is valid.
pub(super) fn verify(key: Address, input: &[u8], proof: &str) -> Option<[u8; 32]> {
    let proof = hex::decode(proof).ok().filter(|proof| proof.len() == 80)?;
    Suite.verify(&PublicKey::from_slice(&key.0).ok()?, input, &proof).ok()?.first_chunk().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Examples 16 and 17 of the RFC.
    #[test]
    fn the_rfcs_vectors_hold() {
        for (seed, input, proof, output) in [
            (
                "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60",
                &[][..],
                "8657106690b5526245a92b003bb079ccd1a92130477671f6fc01ad16f26f723f26f8a57ccaed74ee1b190bed1f479d97\
                 27d2d0f9b005a6e456a35d4fb0daab1268a1b0db10836d9826a528ca76567805",
                "90cf1df3b703cce59e2a35b925d411164068269d7b2d29f3301c03dd757876ff",
            ),
            (
                "4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb",
                &[0x72],
                "f3141cd382dc42909d19ec5110469e4feae18300e94f304590abdced48aed5933bf0864a62558b3ed7f2fea45c92a465\
                 301b3bbf5e3e54ddf2d935be3b67926da3ef39226bbc355bdc9850112c8f4b02",
                "eb4440665d3891d668e7e0fcaf587f1b4bd7fbfe99d0eb2211ccec90496310eb",
            ),
        ] {
            let key = VrfKey::new(&seed.parse::<Address>().unwrap().0);
            assert_eq!(key.prove(input).unwrap(), proof);
            assert_eq!(hex::encode(verify(key.public, input, proof).unwrap()), output);
            assert_eq!(verify(key.public, b"other", proof), None);
            assert_eq!(verify(VrfKey::new(&[7; 32]).public, input, proof), None);
            assert_eq!(verify(key.public, input, &proof[2..]), None);
        }
    }
}
