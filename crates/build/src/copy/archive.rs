//! Unpacks a tar archive for `ADD`, by passing its entries on to the layer under their real paths.

use std::ffi::OsStr;
use std::io::{self, BufRead, Read, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pinfold_engine::Control;
use pinfold_image::tarball::{EntryKind, FileAttributes, TarEntry, TarInput, TarReader};
use pinfold_model::{Error, Result, code};

use super::clean;
use super::contents::OpenFile;
use super::error::CopyError;
use super::layer::{NodeId, NodeKind, new_folder};
use super::place::Placer;
use super::source::{Role, Source};
use crate::compression::decompress;

/// The store limits what a layer holds. This limits the rest of an archive, of which a few compressed bytes could
/// otherwise keep a build busy for hours.
const MAX_OVERHEAD_BYTES: u64 = 4 << 30;

impl Placer<'_> {
    /// Unpacks the source if it starts with a tar entry, whatever its name is. Returns whether it did.
    pub(super) fn try_unpack(&mut self, source: &Source) -> Result<bool> {
        let top = &source.items[0];
        let Role::File(contents) = &top.role else { return Ok(false) };
        let path = &top.entry.path;
        let mut file = source.storage.open(&top.entry)?;
        let unreadable = |source| CopyError::Unreadable { path: path.clone(), source };
        let is_padded = ends_in_zeros(&mut *file).map_err(unreadable)?;
        let mut archive = TarReader::new(ArchiveInput {
            stream: decompress(&mut file).map_err(unreadable)?,
            control: self.reader.control,
            allowance: MAX_OVERHEAD_BYTES,
        });
        let first = match archive.next_entry() {
            Ok(Some(first)) => first,
            Err(error) if error.code != code::IMAGE_INVALID => return Err(error),
            // To copy an xz archive whose dictionary is too large would be a wrong result.
            Err(source) if source.find_source().is_some_and(is_out_of_memory) => {
                return Err(CopyError::DamagedArchive { path: path.clone(), source }.into());
            }
            Ok(None) | Err(_) => return Ok(false),
        };
        let damaged = |source: Error| match source.code == code::IMAGE_INVALID {
            true => CopyError::DamagedArchive { path: path.clone(), source }.into(),
            false => source,
        };
        self.unpack(&mut archive, first).map_err(damaged)?;
        // A compressed stream's checksum is at its end. BSD's tar pads the stream with zeros, which decoders refuse.
        if !is_padded {
            archive.skip_trailer().map_err(damaged)?;
        }
        drop(archive);
        self.reader.read_again(&mut *file, path, contents, |_| Ok(()))?;
        Ok(true)
    }

    fn unpack(&mut self, archive: &mut TarReader<ArchiveInput>, first: TarEntry) -> Result<()> {
        let location = self.locate_destination()?;
        let destination = self.layer.make_folders(location, &new_folder(self.owner))?;
        let mut next = Some(first);
        while let Some(entry) = next {
            let data_bytes = match &entry.kind {
                EntryKind::File { extents, .. } => {
                    extents.iter().map(|part| part.end - part.start).sum()
                }
                _ => 0,
            };
            if self.add_entry(destination, entry)? {
                archive.input.allowance = archive.input.allowance.saturating_add(data_bytes);
                archive.read_data(data_bytes, |piece| self.layer.data(piece))?;
            }
            next = archive.next_entry()?;
        }
        Ok(())
    }

    /// Unlike a copied file, an entry replaces whatever is in its way. Returns whether the entry was written.
    fn add_entry(&mut self, destination: NodeId, entry: TarEntry) -> Result<bool> {
        let TarEntry { path, kind, attributes } = entry;
        let path = clean(OsStr::from_bytes(&path));
        // The entry for `.` leaves the destination as it is.
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(false);
        };
        let (uid, gid) = match self.owner {
            Some((uid, gid)) => (uid.into(), gid.into()),
            None => (attributes.uid, attributes.gid),
        };
        let attributes = FileAttributes { mode: attributes.mode & 0o7777, uid, gid, ..attributes };
        let location = self.layer.locate(destination, folder)?;
        let parent = self.layer.make_folders(location, &new_folder(None))?;
        match (kind, self.layer.child(parent, name)?) {
            (EntryKind::Dir, Some(existing)) if self.layer.folder(existing).is_some() => {
                self.layer.update_folder(existing, attributes)?;
            }
            (EntryKind::Dir, Some(existing)) if self.is_images_link_to_folder(existing)? => {
                return Ok(false);
            }
            (EntryKind::Hardlink(target), existing) => {
                let target = self.find_target(destination, &clean(OsStr::from_bytes(&target)))?;
                if existing == Some(target) {
                    return Ok(false);
                }
                self.layer.add_hard_link(parent, name, target, attributes)?;
            }
            (kind, _) => drop(self.layer.add(parent, name, kind, attributes)?),
        }
        Ok(true)
    }

    /// Such a link stays, and the archive's folder is merged into its target. To replace `/lib -> usr/lib` would break
    /// every program in the image.
    fn is_images_link_to_folder(&mut self, id: NodeId) -> Result<bool> {
        let node = self.layer.node(id);
        if !node.is_inherited || !matches!(node.kind, NodeKind::Link(_)) {
            return Ok(false);
        }
        let location = self.layer.locate_destination(&node.path.clone())?;
        Ok(self.layer.folder_at(&location).is_some())
    }

    /// Finds a hard link's target, which may itself be a symbolic link.
    fn find_target(&mut self, destination: NodeId, path: &Path) -> Result<NodeId> {
        let location = self.layer.locate(destination, path.parent().unwrap_or(path))?;
        let target = match (self.layer.folder_at(&location), path.file_name()) {
            (Some(folder), Some(name)) => self.layer.child(folder, name)?,
            _ => None,
        };
        Ok(target.ok_or_else(|| CopyError::BrokenHardLink(path.to_owned()))?)
    }
}

fn is_out_of_memory(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::OutOfMemory
}

/// Whether the file ends in more zeros than a compressed stream usually has. It leaves the file at its start.
fn ends_in_zeros(file: &mut dyn OpenFile) -> io::Result<bool> {
    let mut end = [0; 4];
    let size = file.seek(SeekFrom::End(0))?;
    file.seek(SeekFrom::Start(size.saturating_sub(end.len() as u64)))?;
    let count = file.read(&mut end)?;
    file.rewind()?;
    Ok(end[..count] == [0; 4])
}

/// An archive's decompressed stream, which stops when the build is cancelled or the allowance is spent.
struct ArchiveInput<'a> {
    stream: Box<dyn BufRead + 'a>,
    control: &'a Control,
    /// How many more bytes may be read.
    allowance: u64,
}

impl TarInput for ArchiveInput<'_> {}

impl BufRead for ArchiveInput<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.control.check_uncancelled().map_err(io::Error::other)?;
        if self.allowance == 0 {
            return Err(io::Error::other(Error::from(CopyError::ArchiveOverhead)));
        }
        self.stream.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.allowance = self.allowance.saturating_sub(count as u64);
        self.stream.consume(count);
    }
}

impl Read for ArchiveInput<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_stream_stops_at_its_allowance() {
        let stream = Box::new(io::BufReader::new(io::repeat(0)));
        let input = ArchiveInput { stream, control: &Control::default(), allowance: 100_000 };
        let error = TarReader::new(input).skip_trailer().unwrap_err();
        assert!(matches!(error.find_source(), Some(CopyError::ArchiveOverhead)), "{error}");
    }
}
