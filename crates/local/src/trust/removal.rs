//! Takes gates' authorities out of the stores that go into an image.
//!
//! A store that the sandbox has not touched never reaches its scratch. One that it has rebuilt holds its own gate's
//! authority, and those of any earlier starts and of a fork's parent. So they are recognised by name.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pinfold_image::Rewrite;

use super::files::read_store;
use super::{DEBIAN_ANCHORS, FOLDER, java, pem};
use crate::layout::is_below;

/// The common name that the gate gives each authority.
const SUBJECT: &[u8] = b"Pinfold job authority";
/// Where distributions' tools write their stores. A certificate anywhere else is the job's own data.
const STORE_FOLDERS: [&str; 6] = [
    FOLDER,
    DEBIAN_ANCHORS,
    "/etc/ssl",
    "/etc/pki",
    "/etc/ca-certificates",
    "/var/lib/ca-certificates",
];

/// What an image should hold in place of `file`, which is at `path` in it.
pub(crate) fn without_authorities(path: &Path, file: &File) -> Option<Rewrite> {
    let is_java_store = path.ends_with("cacerts") || path.ends_with("jssecacerts");
    if !is_java_store && !is_below(path, &STORE_FOLDERS) {
        return None;
    }
    let is_authority = |der: &[u8]| java::occurrences(der, SUBJECT).next().is_some();
    let store = read_store(file)?;
    let rest = match str::from_utf8(&store) {
        Ok(bundle) => pem::without(bundle, is_authority)?.into_bytes(),
        Err(_) => java::without(&store, is_authority)?,
    };
    // Any other file stays even if it is now empty, or the base's would show in its place.
    let lower_path = path.as_os_str().as_bytes().to_ascii_lowercase();
    let is_pinfolds = java::occurrences(&lower_path, b"pinfold").next().is_some();
    let is_needless = is_pinfolds && rest.trim_ascii().is_empty();
    Some(if is_needless { Rewrite::Omit } else { Rewrite::Contents(rest) })
}
