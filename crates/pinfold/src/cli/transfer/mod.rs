//! Copies between this machine and a session or a volume. As with `cp -r`, a source goes into a
//! destination that is a folder, and `SOURCE/.` means its contents. Links in a folder are copied as links.

mod download;
mod upload;

use std::path::{Path, PathBuf};

pub(super) use self::download::download;
pub(super) use self::upload::{upload, upload_target};
use super::output;

fn target(source: &Path, destination: &Path, is_folder: bool) -> PathBuf {
    let ends_with =
        |path: &Path, end: &str| path.as_os_str().as_encoded_bytes().ends_with(end.as_bytes());
    match source.file_name().filter(|_| !ends_with(source, "/.")) {
        Some(name) if is_folder || ends_with(destination, "/") => destination.join(name),
        _ => destination.to_owned(),
    }
}

fn skip(path: &Path) {
    output::warning(&format!("left out {}, which is no file, folder or link", path.display()));
}
