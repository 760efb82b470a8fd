//! Java's stores of authorities.
//!
//! The only variables that can name a store make Java print a line on standard error. So the stores themselves are
//! changed. Pinfold writes the JKS format, which every release reads whatever its default format is.

use std::fs;
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, ImageRef, Job};
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA1_OUTPUT_LEN};

use super::files::{Location, SandboxFiles};
use super::pem;
use crate::command::Environment;

/// The stores that Debian's, Alpine's, Red Hat's and SUSE's JDKs link to.
pub(super) const SYSTEM_STORES: [&str; 3] = [
    "/etc/ssl/certs/java/cacerts",
    "/etc/pki/ca-trust/extracted/java/cacerts",
    "/var/lib/ca-certificates/java-cacerts",
];
const STORES_IN_HOME: [&str; 4] = [
    "lib/security/cacerts",
    "lib/security/jssecacerts",
    "jre/lib/security/cacerts",
    "jre/lib/security/jssecacerts",
];
const OPTION_VARIABLES: [&str; 4] =
    ["JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "JAVA_OPTS"];

/// The magic number of JKS, and version 2. The number of entries follows.
const JKS_HEADER: [u8; 8] = [0xFE, 0xED, 0xFE, 0xED, 0, 0, 0, 2];
const TRUSTED_CERTIFICATE_TAG: u32 = 2;
/// Every JDK's store has this password, which only protects its checksum.
const PASSWORD: &str = "changeit";
/// The format puts these words between the password and the contents, in its checksum.
const CHECKSUM_SALT: &str = "Mighty Aphrodite";

/// In PKCS #12, the object identifier that comes directly before each X.509 certificate.
const X509_BAG_TYPE: [u8; 12] = [6, 10, 0x2A, 0x86, 0x48, 0x86, 0xF7, 0x0D, 1, 9, 0x16, 1];
const DER_SEQUENCE: u8 = 0x30;
const DER_EXPLICIT_0: u8 = 0xA0;
const DER_OCTET_STRING: u8 = 0x04;

/// The paths at which the sandbox may have a store.
pub(super) fn store_paths(
    job: &Job,
    environment: &Environment,
    files: &SandboxFiles,
) -> Vec<PathBuf> {
    let value = |name| environment.value(job, name);
    let mut homes = Vec::from_iter(value("JAVA_HOME").map(PathBuf::from));
    for folder in value("PATH").unwrap_or_default().split(':') {
        let program = match files.locate(&Path::new(folder).join("java")) {
            Some(Location::Image(path)) if files.skeleton.image_has_file(&path) => path,
            Some(Location::Host(path)) => path,
            _ => continue,
        };
        homes.extend(program.ancestors().nth(2).map(Path::to_owned));
    }
    if job.image == ImageRef::Host {
        homes.extend(
            fs::read_dir("/usr/lib/jvm").into_iter().flatten().flatten().map(|jdk| jdk.path()),
        );
    }
    let options = OPTION_VARIABLES.into_iter().filter_map(value).flat_map(str::split_whitespace);
    let named = options.filter_map(|option| option.strip_prefix("-Djavax.net.ssl.trustStore="));
    let mut paths: Vec<_> = SYSTEM_STORES.into_iter().chain(named).map(PathBuf::from).collect();
    paths.extend(homes.iter().flat_map(|home| STORES_IN_HOME.map(|store| home.join(store))));
    paths
}

/// Gives a JKS store with the entries of `store`, and `certificate`, which is in PEM. It gives `None` if `store` has the
/// certificate already, has a password of its own, or is not a store.
pub(super) fn with_certificate(store: &[u8], certificate: &str) -> Option<Vec<u8>> {
    let certificate = pem::decode(certificate)?;
    if occurrences(store, &certificate).next().is_some() {
        return None;
    }
    let (count, mut entries) = jks_entries(store).or_else(|| pkcs12_entries(store))?;
    entries.extend(jks_entry(&certificate));
    Some(jks_store(count.checked_add(1)?, &entries))
}

/// Gives a JKS store without the unwanted certificates of `store`. It gives `None` if there are none, or if `store` is
/// not a store of certificates alone with the usual password.
pub(super) fn without(store: &[u8], is_unwanted: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    let (count, entries) = jks_entries(store).or_else(|| pkcs12_entries(store))?;
    let (mut kept, mut rest) = (Vec::new(), &entries[..]);
    for _ in 0..count {
        let (certificate, next) = split_jks_entry(rest)?;
        if !is_unwanted(certificate) {
            kept.push(&rest[..rest.len() - next.len()]);
        }
        rest = next;
    }
    (kept.len() < count as usize).then(|| jks_store(kept.len() as u32, &kept.concat()))
}

fn jks_store(count: u32, entries: &[u8]) -> Vec<u8> {
    let mut store = [&JKS_HEADER[..], &count.to_be_bytes(), entries].concat();
    store.extend(checksum(&store));
    store
}

/// The certificate in the first of these entries, and the entries that follow.
fn split_jks_entry(entries: &[u8]) -> Option<(&[u8], &[u8])> {
    fn skip_text(bytes: &[u8]) -> Option<&[u8]> {
        let (length, rest) = bytes.split_first_chunk()?;
        rest.get(usize::from(u16::from_be_bytes(*length))..)
    }
    let at_alias = entries.strip_prefix(&TRUSTED_CERTIFICATE_TAG.to_be_bytes())?;
    let (_creation_time, at_type) = skip_text(at_alias)?.split_first_chunk::<8>()?;
    let (length, rest) = skip_text(at_type)?.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}

/// The number of entries, and their bytes.
fn jks_entries(store: &[u8]) -> Option<(u32, Vec<u8>)> {
    let (contents, stored_checksum) = store.split_last_chunk::<SHA1_OUTPUT_LEN>()?;
    let (count, entries) = contents.strip_prefix(&JKS_HEADER)?.split_first_chunk()?;
    (checksum(contents) == stored_checksum).then(|| (u32::from_be_bytes(*count), entries.to_vec()))
}

/// As [`jks_entries`], for the unencrypted PKCS #12 stores that JDKs have had since release 18.
fn pkcs12_entries(store: &[u8]) -> Option<(u32, Vec<u8>)> {
    let store = der_contents(store, DER_SEQUENCE)?;
    let (mut count, mut entries) = (0, Vec::new());
    for offset in occurrences(store, &X509_BAG_TYPE) {
        let value = der_contents(&store[offset + X509_BAG_TYPE.len()..], DER_EXPLICIT_0)?;
        entries.extend(jks_entry(der_contents(value, DER_OCTET_STRING)?));
        count += 1;
        // Certificates that overlap could otherwise make the result enormous.
        if entries.len() > 2 * store.len() + 1024 {
            return None;
        }
    }
    (count > 0).then_some((count, entries))
}

fn jks_entry(certificate: &[u8]) -> Vec<u8> {
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    // Aliases must differ, or one entry replaces another.
    let alias = text(&Digest::of(certificate).hex()[..32]);
    let creation_time = 0u64.to_be_bytes();
    let length = (certificate.len() as u32).to_be_bytes();
    let tag = TRUSTED_CERTIFICATE_TAG.to_be_bytes();
    [&tag[..], &alias, &creation_time, &text("X.509"), &length, certificate].concat()
}

fn checksum(contents: &[u8]) -> Vec<u8> {
    let password: Vec<u8> = PASSWORD.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let mut sha1 = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
    for part in [&password[..], CHECKSUM_SALT.as_bytes(), contents] {
        sha1.update(part);
    }
    sha1.finish().as_ref().to_vec()
}

/// The contents of the DER value at the start of `bytes`, if it has this tag.
fn der_contents(bytes: &[u8], tag: u8) -> Option<&[u8]> {
    let (first, rest) = bytes.strip_prefix(&[tag])?.split_first()?;
    match usize::from(*first) {
        length @ ..=0x7F => rest.get(..length),
        // The low bits say how many bytes the length has.
        long_form @ 0x81..=0x84 => {
            let (length, rest) = rest.split_at_checked(long_form - 0x80)?;
            rest.get(..length.iter().fold(0, |length, byte| length << 8 | usize::from(*byte)))
        }
        _ => None,
    }
}

pub(super) fn occurrences(bytes: &[u8], pattern: &[u8]) -> impl Iterator<Item = usize> {
    let windows = bytes.windows(pattern.len().max(1)).enumerate();
    windows.filter(move |(_, window)| *window == pattern).map(|(offset, _)| offset)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CERTIFICATE: &str =
        "-----BEGIN CERTIFICATE-----\nYSBjZXJ0aWZpY2F0ZQ==\n-----END CERTIFICATE-----\n";

    fn der(tag: u8, contents: &[u8]) -> Vec<u8> {
        [&[tag, 0x82][..], &(contents.len() as u16).to_be_bytes(), contents].concat()
    }

    fn pkcs12(certificates: &[Vec<u8>]) -> Vec<u8> {
        let bag = |certificate: &Vec<u8>| {
            [&X509_BAG_TYPE[..], &der(DER_EXPLICIT_0, &der(DER_OCTET_STRING, certificate))].concat()
        };
        der(DER_SEQUENCE, &certificates.iter().flat_map(bag).collect::<Vec<_>>())
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_store_keeps_its_certificates_and_gains_one_once(
            certificates in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..300), 1..5),
        ) {
            let store = with_certificate(&pkcs12(&certificates), CERTIFICATE).unwrap();
            let all = certificates.iter().map(Vec::as_slice).chain([&b"a certificate"[..]]);
            let expected = (certificates.len() as u32 + 1, all.flat_map(jks_entry).collect());
            prop_assert_eq!(jks_entries(&store), Some(expected));
            prop_assert_eq!(with_certificate(&store, CERTIFICATE), None);
        }

        #[test]
        fn a_store_loses_only_its_unwanted_certificates(
            certificates in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..300), 1..6),
        ) {
            let is_unwanted = |der: &[u8]| der.len() < 100;
            let kept: Vec<_> = certificates.iter().filter(|der| !is_unwanted(der)).collect();
            let entries: Vec<_> = kept.iter().flat_map(|der| jks_entry(der)).collect();
            let expected = (kept.len() < certificates.len()).then_some((kept.len() as u32, entries));
            let store = without(&pkcs12(&certificates), is_unwanted);
            prop_assert_eq!(store.map(|store| jks_entries(&store).unwrap()), expected);
        }

        #[test]
        fn a_damaged_store_is_left_alone(at in any::<prop::sample::Index>()) {
            let whole = pkcs12(&[vec![7; 200]]);
            prop_assert_eq!(with_certificate(&whole[..at.index(whole.len())], CERTIFICATE), None);
            let mut jks = with_certificate(&whole, "b3RoZXI=").unwrap();
            *at.get_mut(&mut jks) ^= 1;
            prop_assert_eq!(with_certificate(&jks, CERTIFICATE), None);
        }
    }
}
