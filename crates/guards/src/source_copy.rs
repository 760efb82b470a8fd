//! Keeps a mutated copy of the workspace's source.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Result, ToolError};

/// Marks a folder as a copy, in which this tool may replace and delete files.
const STAMP: &str = ".guards-copy";
const NOT_SOURCE: [&str; 3] = ["target", ".git", STAMP];

/// The files under `root`, in order and relative to it. Links are not followed.
pub(crate) fn source_files(root: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        for entry in fs_err::read_dir(root.join(&folder))? {
            let entry = entry?;
            let path = folder.join(entry.file_name());
            let kind = entry.file_type()?;
            if NOT_SOURCE.iter().any(|name| path == Path::new(name)) {
                continue;
            }
            if kind.is_dir() && !entry.path().join(STAMP).exists() {
                folders.push(path);
            } else if kind.is_file() {
                files.push(path);
            }
        }
    }
    files.sort();
    Ok(files)
}

/// Brings the copy up to date. Unchanged files are left alone, so that cargo does not build them again.
pub(crate) fn update(
    workspace: &Path,
    copy: &Path,
    mutated: &BTreeMap<PathBuf, String>,
) -> Result<()> {
    fs_err::create_dir_all(copy)?;
    let old_files = source_files(copy)?;
    if !old_files.is_empty() && !copy.join(STAMP).exists() {
        return Err(ToolError::CopyFolderInUse(copy.into()));
    }
    fs_err::write(copy.join(STAMP), "")?;

    let files = source_files(workspace)?;
    for old_file in old_files {
        if files.binary_search(&old_file).is_err() {
            fs_err::remove_file(copy.join(old_file))?;
        }
    }
    for file in files {
        let original = workspace.join(&file);
        let copied = copy.join(&file);
        let contents = match mutated.get(&file) {
            Some(text) => text.clone().into_bytes(),
            None => fs_err::read(&original)?,
        };
        if !fs_err::read(&copied).is_ok_and(|old_contents| old_contents == contents) {
            fs_err::create_dir_all(copied.parent().unwrap_or(copy))?;
            fs_err::write(&copied, contents)?;
        }
        fs_err::set_permissions(&copied, fs_err::metadata(&original)?.permissions())?;
    }
    Ok(())
}
