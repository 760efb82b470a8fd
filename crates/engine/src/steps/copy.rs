//! Walks a sandbox's files, and copies them to another's. No link is followed.

use std::path::{Path, PathBuf};

use pinfold_model::units::MIB;
use pinfold_model::{Error, FileInfo, FileKind, Result};

use crate::{Control, Files, Writing};

/// A cancel is noticed between pieces.
pub(super) const PIECE_BYTES: u64 = 4 * MIB;

/// Shows `visit` everything below `top`, by its path from there. It says which folders to look into.
pub fn walk(
    files: &mut dyn Files,
    top: &Path,
    visit: &mut dyn FnMut(&mut dyn Files, &Path, &FileInfo) -> Result<bool>,
) -> Result<()> {
    walk_past(files, top, &|_, error| Err(error), visit)
}

/// Like [`walk`], but goes on past a folder that cannot be listed if `excuse` lets it.
pub fn walk_past(
    files: &mut dyn Files,
    top: &Path,
    excuse: &dyn Fn(&Path, Error) -> Result<()>,
    visit: &mut dyn FnMut(&mut dyn Files, &Path, &FileInfo) -> Result<bool>,
) -> Result<()> {
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        let listed = files.list(&top.join(&folder));
        for entry in listed.or_else(|error| excuse(&folder, error).map(|()| Vec::new()))? {
            let path = folder.join(&entry.name);
            if visit(files, &path, &entry)? && entry.kind == FileKind::Folder {
                folders.push(path);
            }
        }
    }
    Ok(())
}

pub(super) fn copy_tree(
    from: &mut dyn Files,
    source: &Path,
    to: &mut dyn Files,
    target: &Path,
    control: &Control,
) -> Result<()> {
    walk(from, source, &mut |from, path, entry| {
        copy_one(from, &source.join(path), entry, to, &target.join(path), control).map(|()| true)
    })
}

/// A folder is copied without its contents.
pub(super) fn copy_one(
    from: &mut dyn Files,
    source: &Path,
    about: &FileInfo,
    to: &mut dyn Files,
    target: &Path,
    control: &Control,
) -> Result<()> {
    control.check_uncancelled()?;
    match (about.kind, &about.link_target) {
        (FileKind::Folder, _) => to.make_folder(target),
        (FileKind::Link, Some(leads_to)) => to.make_link(target, leads_to),
        (FileKind::File, _) => {
            let mut piece = Vec::new();
            for offset in (0..about.size_bytes.max(1)).step_by(PIECE_BYTES as usize) {
                control.check_uncancelled()?;
                piece.clear();
                let length = PIECE_BYTES.min(about.size_bytes - offset);
                from.read(source, offset, Some(length), &mut piece)?;
                // A file that is writable until its last piece need not be so afterwards.
                let is_last = offset + length == about.size_bytes;
                let mode = Some(about.mode & 0o777).filter(|mode| is_last && *mode != 0o644);
                let offset = Some(offset).filter(|offset| *offset > 0);
                to.write(target, Writing { offset, mode }, &mut &piece[..])?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
