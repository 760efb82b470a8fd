//! Copies between this machine and a session or a volume. As with `cp -r`, a source goes into a
//! destination that is a folder, and `SOURCE/.` means its contents. Links in a folder are copied as links.

mod download;
mod upload;

use std::path::{Path, PathBuf};

pub(super) use self::download::download;
pub(super) use self::upload::{upload, upload_target};
use super::output;

/// The path that a copy of `source` gets. `is_folder` says whether `destination` is an existing folder.
fn target_path(source: &Path, destination: &Path, is_folder: bool) -> PathBuf {
    let means_contents = is_written_with_ending(source, "/.");
    let goes_inside = is_folder || is_written_with_ending(destination, "/");
    match source.file_name() {
        Some(name) if goes_inside && !means_contents => destination.join(name),
        _ => destination.to_owned(),
    }
}

/// `Path::ends_with` compares components, and so ignores a final `/` or `/.`.
fn is_written_with_ending(path: &Path, ending: &str) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(ending.as_bytes())
}

fn warn_about_special_file(path: &Path) {
    output::warning(&format!("left out {}, which is no file, folder or link", path.display()));
}
