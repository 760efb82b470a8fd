//! Makes a job's programs trust the certificate authority of its gate.

use std::fs;
use std::path::PathBuf;

use pinfold_model::units::MIB;
use pinfold_model::{ImageRef, Job, Result};
use pinfold_sandbox::{Cover, Mount};

use crate::skeleton::Skeleton;

const AUTHORITY_PATH: &str = "/etc/pinfold/ca.crt";
/// The image's authorities, and the gate's.
const BUNDLE_PATH: &str = "/etc/pinfold/ca-bundle.crt";
/// Where Debian, Red Hat, SUSE and Alpine keep theirs.
pub(crate) const USUAL_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The variables that reach programs which carry their own list of authorities.
pub(crate) const VARIABLES: [(&str, &str); 10] = [
    ("SSL_CERT_FILE", BUNDLE_PATH),
    ("CURL_CA_BUNDLE", BUNDLE_PATH),
    ("REQUESTS_CA_BUNDLE", BUNDLE_PATH),
    ("PIP_CERT", BUNDLE_PATH),
    ("GIT_SSL_CAINFO", BUNDLE_PATH),
    ("AWS_CA_BUNDLE", BUNDLE_PATH),
    ("CARGO_HTTP_CAINFO", BUNDLE_PATH),
    ("NIX_SSL_CERT_FILE", BUNDLE_PATH),
    ("NODE_EXTRA_CA_CERTS", AUTHORITY_PATH),
    ("DENO_CERT", AUTHORITY_PATH),
];

/// Adds `certificate` to the sandbox's bundles of authorities. The `host` image has its bundles in `host_mounts`,
/// where the skeleton cannot replace them, so for it this gives mounts that cover them.
pub(crate) fn install(
    job: &Job,
    skeleton: &mut Skeleton,
    certificate: &str,
    host_mounts: &[Mount],
) -> Result<Vec<Cover>> {
    let is_host_image = job.image == ImageRef::Host;
    let mut paths = if is_host_image { host_bundles(host_mounts) } else { image_bundles(skeleton) };
    let mut bundle = match paths.first() {
        Some(path) if is_host_image => fs::read(path).unwrap_or_default(),
        Some(path) => skeleton.read_image_file(path, 4 * MIB)?,
        None => Vec::new(),
    };
    bundle.push(b'\n');
    bundle.extend(certificate.as_bytes());
    // Several of the usual paths are often links to one file.
    paths.sort();
    paths.dedup();

    skeleton.file(skeleton.resolve(AUTHORITY_PATH.as_ref())?, certificate);
    skeleton.file(skeleton.resolve(BUNDLE_PATH.as_ref())?, bundle.clone());
    if is_host_image {
        let cover = |target| Cover { target, with: Some(BUNDLE_PATH.into()) };
        return Ok(paths.into_iter().map(cover).collect());
    }
    if paths.is_empty() {
        paths.push(skeleton.resolve(USUAL_BUNDLES[0].as_ref())?);
    }
    for path in paths {
        skeleton.file(path, bundle.clone());
    }
    Ok(Vec::new())
}

fn host_bundles(host_mounts: &[Mount]) -> Vec<PathBuf> {
    let resolved = USUAL_BUNDLES.into_iter().filter_map(|path| fs::canonicalize(path).ok());
    resolved
        .filter(|path| host_mounts.iter().any(|mount| path.starts_with(&mount.target)))
        .collect()
}

fn image_bundles(skeleton: &Skeleton) -> Vec<PathBuf> {
    let resolved =
        USUAL_BUNDLES.into_iter().filter_map(|path| skeleton.resolve(path.as_ref()).ok());
    resolved.filter(|path| skeleton.image_has_file(path)).collect()
}
