//! Copies files from one sandbox to another, without following links.

use std::path::Path;

use pinfold_engine::{Control, Files, Writing, walk};
use pinfold_model::units::MIB;
use pinfold_model::{FileInfo, FileKind, Result};

/// A file is copied in chunks of this size, between which a cancel is noticed.
const CHUNK_BYTES: u64 = 4 * MIB;
/// The mode that a new file gets if none is given.
const DEFAULT_MODE: u32 = 0o644;

pub(crate) fn copy_tree(
    from: &mut dyn Files,
    source: &Path,
    to: &mut dyn Files,
    target: &Path,
    control: &Control,
) -> Result<()> {
    walk(from, source, &mut |from, path, entry| {
        copy_entry(from, &source.join(path), entry, to, &target.join(path), control)?;
        Ok(true)
    })
}

/// Copies a file, a link, or a folder without its contents. Other kinds of file are left out.
pub(crate) fn copy_entry(
    from: &mut dyn Files,
    source: &Path,
    info: &FileInfo,
    to: &mut dyn Files,
    target: &Path,
    control: &Control,
) -> Result<()> {
    control.check_uncancelled()?;
    match (info.kind, &info.link_target) {
        (FileKind::Folder, _) => to.make_folder(target),
        (FileKind::Link, Some(link_target)) => to.make_link(target, link_target),
        (FileKind::File, _) => {
            let mut chunk = Vec::new();
            for offset in (0..info.size_bytes.max(1)).step_by(CHUNK_BYTES as usize) {
                control.check_uncancelled()?;
                chunk.clear();
                let length = CHUNK_BYTES.min(info.size_bytes - offset);
                from.read(source, offset, Some(length), &mut chunk)?;
                // The mode is set with the last chunk, since it may make the file read-only.
                let is_last = offset + length == info.size_bytes;
                let mode = Some(info.mode & 0o777).filter(|mode| is_last && *mode != DEFAULT_MODE);
                let offset = Some(offset).filter(|offset| *offset > 0);
                to.write(target, Writing { offset, mode }, &mut &chunk[..])?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
