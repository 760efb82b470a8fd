//! Bundles of certificates in PEM.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

/// The labels that OpenSSL reads from a bundle.
const LABELS: [&str; 3] = ["CERTIFICATE", "TRUSTED CERTIFICATE", "X509 CERTIFICATE"];

pub(super) fn with_certificate(bundle: &[u8], certificate: &str) -> Vec<u8> {
    [bundle, b"\n", certificate.as_bytes()].concat()
}

/// Leaves out keys, comments and anything else that `text` holds.
pub(super) fn certificates_only(text: &[u8]) -> Vec<u8> {
    let mut certificates = String::new();
    for block in String::from_utf8_lossy(text).split("-----BEGIN ").skip(1) {
        let Some((label, rest)) = block.split_once("-----") else { continue };
        let Some((body, _)) = rest.split_once(&format!("-----END {label}-----")) else { continue };
        // guard: trust-copies-only-certificates
        if LABELS.contains(&label) {
            certificates += &format!("-----BEGIN {label}-----{body}-----END {label}-----\n");
        }
    }
    certificates.into_bytes()
}

/// Gives `bundle` without the blocks whose DER form is unwanted, or `None` if it has none.
pub(super) fn without(bundle: &str, is_unwanted: impl Fn(&[u8]) -> bool) -> Option<String> {
    let mut kept = String::new();
    let mut block_start = None;
    for line in bundle.split_inclusive('\n') {
        if line.starts_with("-----BEGIN ") {
            block_start = Some(kept.len());
        }
        kept += line;
        if line.starts_with("-----END ")
            && let Some(start) = block_start.take()
            && decode(&kept[start..]).is_some_and(|der| is_unwanted(&der))
        {
            kept.truncate(start);
        }
    }
    (kept.len() < bundle.len()).then_some(kept)
}

/// The DER form of one certificate.
pub(super) fn decode(certificate: &str) -> Option<Vec<u8>> {
    let body: String = certificate.lines().filter(|line| !line.starts_with("-----")).collect();
    STANDARD.decode(body).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn only_whole_certificates_are_kept(
            blocks in prop::collection::vec(
                ("CERTIFICATE|PRIVATE KEY", "[A-Za-z0-9]{1,20}", any::<bool>(), "[a-z \n]{0,9}"),
                0..6,
            ),
        ) {
            let (mut text, mut expected) = (String::new(), String::new());
            for (label, body, is_whole, comment) in blocks {
                let end = if is_whole { format!("-----END {label}-----\n") } else { String::new() };
                let block = format!("-----BEGIN {label}-----\n{body}\n{end}");
                text += &(comment + &block);
                if is_whole && label == "CERTIFICATE" {
                    expected += &block;
                }
            }
            prop_assert_eq!(super::certificates_only(text.as_bytes()), expected.into_bytes());
        }
    }
}
