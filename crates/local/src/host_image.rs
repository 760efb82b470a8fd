//! The built-in image `host`: this machine's programs, and none of its data.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_image::ImageConfig;
use pinfold_sandbox::{Mount, NodeKind};
use rustix::fs::Mode;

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

/// Settings that packages keep in `/etc`, and reach by a link from `/usr`. Such links cannot simply be followed, since
/// some lead to files that may hold a login, such as Maven's `settings.xml`, or to private keys.
const LINKED_SETTINGS: &[&str] = &[
    "/etc/R/Makeconf",
    "/etc/R/Renviron",
    "/etc/R/javaconf",
    "/etc/R/ldpaths",
    "/etc/X11/rgb.txt",
    "/etc/ghostscript",
    "/etc/groff/man.local",
    "/etc/groff/mdoc.local",
    "/etc/locale.alias",
    "/etc/matplotlibrc",
    "/etc/maven/logging/simplelogger.properties",
    "/etc/maven/m2.conf",
    "/etc/octave.conf",
    "/etc/texmf",
];
/// A file up to this size is copied into the skeleton, which is quicker than mounting it.
const MAX_COPIED_BYTES: u64 = 4096;

/// The folders that a build over `host` has even if no layer does, with their modes.
pub const FOLDERS_OVER_HOST: [(&str, u32); 5] =
    [("/etc", 0o755), ("/root", 0o700), ("/tmp", 0o1777), ("/var", 0o755), ("/var/tmp", 0o1777)];

pub(crate) const PASSWD: &str =
    "root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534::/nonexistent:/bin/false\n";
pub(crate) const GROUP: &str = "root:x:0:\nnogroup:x:65534:\n";

pub(crate) fn config() -> ImageConfig {
    ImageConfig { env: vec!["LANG=C.UTF-8".into()], ..ImageConfig::default() }
}

/// Adds the host's links and mount points to `skeleton`, and gives the mounts.
pub(crate) fn mounts(skeleton: &mut Skeleton) -> Vec<Mount> {
    skeleton.file("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n");
    // Links from `/usr` lead to these two as well, but the host's own would tell the job about the host.
    add_unless_saved(skeleton, "/etc/environment".as_ref(), NodeKind::File(Vec::new()));
    let utc = NodeKind::Link("/usr/share/zoneinfo/UTC".into());
    add_unless_saved(skeleton, "/etc/localtime".as_ref(), utc);
    let mut mounts = Vec::new();
    for (path, metadata) in shared_entries() {
        if metadata.is_symlink() {
            if let Ok(target) = fs::read_link(&path) {
                skeleton.put(&path, NodeKind::Link(target), ROOT_OWNER);
            }
        } else if let Some(contents) = read_if_small(&path, &metadata) {
            add_unless_saved(skeleton, &path, NodeKind::File(contents));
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

/// The paths at which a sandbox sees this machine's files, whatever a layer over `host` has there.
pub fn paths_of_host() -> Vec<PathBuf> {
    let covers = |(path, metadata): &(PathBuf, Metadata)| read_if_small(path, metadata).is_none();
    shared_entries().filter(covers).map(|(path, _)| path).collect()
}

fn shared_entries() -> impl Iterator<Item = (PathBuf, Metadata)> {
    let listed = SHARED_PATHS.iter().chain(LINKED_SETTINGS).map(PathBuf::from);
    // guard: host-image-shows-no-host-data
    let paths: Vec<PathBuf> = listed.chain(versioned_settings()).collect::<Vec<_>>();
    paths.into_iter().filter_map(|path| fs::symlink_metadata(&path).ok().map(|found| (path, found)))
}

/// A session with a writable root can change such a file, and its snapshot must then show that version.
pub(crate) fn add_unless_saved(skeleton: &mut Skeleton, path: &Path, kind: NodeKind) {
    let is_link = skeleton.resolve(path).is_ok_and(|resolved| resolved != path);
    if !is_link && !skeleton.image_has_file(path) {
        skeleton.put(path, kind, ROOT_OWNER);
    }
}

/// A copy can be read by anyone, so only such a file is copied. Bundles of certificates must stay mounts, so that they
/// can be covered.
fn read_if_small(path: &Path, metadata: &Metadata) -> Option<Vec<u8>> {
    let is_public = metadata.mode() & Mode::ROTH.bits() != 0;
    let is_bundle = path.extension().is_some_and(|extension| extension == "pem");
    let is_small = metadata.is_file() && metadata.len() <= MAX_COPIED_BYTES;
    (is_small && is_public && !is_bundle).then(|| fs::read(path).ok()).flatten()
}

/// Settings in a folder of `/etc` that has a version in its name. Debian's Java will not start without its own.
fn versioned_settings() -> impl Iterator<Item = PathBuf> {
    fs::read_dir("/etc").into_iter().flatten().flatten().filter_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        if name.starts_with("python") || name.starts_with("pypy") {
            return Some(entry.path().join("sitecustomize.py"));
        }
        let is_java = name.starts_with("java-") && name.ends_with("-openjdk");
        (is_java || name.starts_with("ImageMagick-")).then(|| entry.path())
    })
}
