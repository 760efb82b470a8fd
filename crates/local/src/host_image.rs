//! The built-in image `host`: this machine's programs, and none of its data.

use std::fs;
use std::path::PathBuf;

use pinfold_image::ImageConfig;
use pinfold_sandbox::{Mount, NodeKind};

use crate::skeleton::{ROOT_OWNER, Skeleton};

/// What programs need in order to run. Nothing here identifies the machine or holds a secret.
const SHARED_PATHS: &[&str] = &[
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib32",
    "/lib64",
    "/etc/alternatives",
    "/etc/ca-certificates/extracted",
    "/etc/crypto-policies",
    "/etc/fonts",
    "/etc/java",
    "/etc/ld.so.cache",
    "/etc/mime.types",
    "/etc/os-release",
    "/etc/pki/ca-trust/extracted",
    "/etc/pki/java",
    "/etc/pki/tls/cert.pem",
    "/etc/pki/tls/certs",
    "/etc/pki/tls/openssl.cnf",
    "/etc/protocols",
    "/etc/services",
    "/etc/ssl/cert.pem",
    "/etc/ssl/certs",
    "/etc/ssl/openssl.cnf",
];

pub(crate) const PASSWD: &str =
    "root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534::/nonexistent:/bin/false\n";
pub(crate) const GROUP: &str = "root:x:0:\nnogroup:x:65534:\n";

pub(crate) fn config() -> ImageConfig {
    ImageConfig { env: vec!["LANG=C.UTF-8".into()], ..ImageConfig::default() }
}

/// Adds the host's links and mount points to `skeleton`, and gives the mounts.
pub(crate) fn mounts(skeleton: &mut Skeleton) -> Vec<Mount> {
    skeleton.file("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n");
    skeleton.put("/var/tmp", NodeKind::Link("/tmp".into()), ROOT_OWNER);
    let mut mounts = Vec::new();
    // guard: host-image-shows-no-host-data
    let paths: Vec<PathBuf> =
        SHARED_PATHS.iter().map(PathBuf::from).chain(java_settings()).collect::<Vec<_>>();
    for path in paths {
        let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
        if metadata.is_symlink() {
            if let Ok(target) = fs::read_link(&path) {
                skeleton.put(&path, NodeKind::Link(target), ROOT_OWNER);
            }
        } else {
            let is_folder = metadata.is_dir();
            skeleton.mount_point(&path, is_folder);
            mounts.push(Mount {
                source: path.clone(),
                target: path,
                is_folder,
                writable: false,
                acts_as: None,
            });
        }
    }
    mounts
}

/// Debian's Java will not start without `/etc/java-N-openjdk`.
fn java_settings() -> impl Iterator<Item = PathBuf> {
    // Each is named like `java-17-openjdk-amd64`.
    let installed = fs::read_dir("/usr/lib/jvm").into_iter().flatten().flatten();
    let names = installed
        .filter_map(|entry| Some(entry.file_name().to_str()?.rsplit_once('-')?.0.to_owned()));
    names.filter(|name| name.ends_with("-openjdk")).map(|name| format!("/etc/{name}").into())
}
