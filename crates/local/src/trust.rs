//! Makes a job's programs trust the certificate authority of its gate.

use std::fs;
use std::path::Path;

use pinfold_model::units::MIB;
use pinfold_model::{ImageRef, Job, Result};
use pinfold_sandbox::Cover;

use crate::skeleton::Skeleton;

const AUTHORITY: &str = "/etc/pinfold/ca.crt";
/// The image's authorities, and the gate's.
const BUNDLE: &str = "/etc/pinfold/ca-bundle.crt";
/// Where Debian, Red Hat, SUSE and Alpine keep theirs.
pub(crate) const USUAL_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// For programs that carry their own list of authorities.
pub(crate) const VARIABLES: [(&str, &str); 10] = [
    ("SSL_CERT_FILE", BUNDLE),
    ("CURL_CA_BUNDLE", BUNDLE),
    ("REQUESTS_CA_BUNDLE", BUNDLE),
    ("PIP_CERT", BUNDLE),
    ("GIT_SSL_CAINFO", BUNDLE),
    ("AWS_CA_BUNDLE", BUNDLE),
    ("CARGO_HTTP_CAINFO", BUNDLE),
    ("NIX_SSL_CERT_FILE", BUNDLE),
    ("NODE_EXTRA_CA_CERTS", AUTHORITY),
    ("DENO_CERT", AUTHORITY),
];

/// `shown` says whether a path is in one of the `host` image's mounts, where a file can only be covered.
pub(crate) fn install(
    job: &Job,
    skeleton: &mut Skeleton,
    authority: &str,
    shown: impl Fn(&Path) -> bool,
) -> Result<Vec<Cover>> {
    let host = job.image == ImageRef::Host;
    let find = |path: &str| {
        if host { fs::canonicalize(path).ok() } else { skeleton.resolve(path.as_ref()).ok() }
    };
    let mut paths: Vec<_> = USUAL_BUNDLES.into_iter().filter_map(find).collect();
    paths.retain(|path| if host { shown(path) } else { skeleton.image_has_file(path) });
    let mut bundle = match paths.first() {
        Some(path) if host => fs::read(path).unwrap_or_default(),
        Some(path) => skeleton.read_image_file(path, 4 * MIB)?,
        None => Vec::new(),
    };
    bundle.extend(b"\n".iter().chain(authority.as_bytes()));
    paths.sort();
    paths.dedup();

    skeleton.file(skeleton.resolve(AUTHORITY.as_ref())?, authority);
    skeleton.file(skeleton.resolve(BUNDLE.as_ref())?, bundle.clone());
    if host {
        return Ok(paths
            .into_iter()
            .map(|target| Cover { target, with: Some(BUNDLE.into()) })
            .collect());
    }
    if paths.is_empty() {
        paths.push(skeleton.resolve(USUAL_BUNDLES[0].as_ref())?);
    }
    paths.into_iter().for_each(|path| skeleton.file(path, bundle.clone()));
    Ok(Vec::new())
}
