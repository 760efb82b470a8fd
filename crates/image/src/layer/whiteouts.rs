//! Removes the whiteouts that hide nothing.
//!
//! overlayfs lists a folder that only one layer has without filtering it, so such a whiteout
//! would show as a name that cannot be opened. They are noted in a file while the layer unpacks,
//! and judged once the layers below are there.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs::FileType;

use super::folder::Folder;
use super::{ROOT, name};
use crate::LayerStack;
use crate::budget::Budget;
use crate::fault::At;

const FILE: &str = "whiteouts";

pub(super) struct Notes {
    path: PathBuf,
    file: BufWriter<File>,
}

impl Notes {
    pub(super) fn create(layer: &Path) -> Result<Self> {
        let path = layer.join(FILE);
        Ok(Self { file: BufWriter::new(File::create(&path).at("create", &path)?), path })
    }

    pub(super) fn add(&mut self, whiteout: &Path, budget: &Budget) -> Result<()> {
        let line = [whiteout.as_os_str().as_bytes(), b"\0"].concat();
        budget.write(line.len() as u64)?;
        self.file.write_all(&line).at("write", &self.path)
    }

    pub(super) fn close(mut self) -> Result<()> {
        self.file.flush().at("write", &self.path)
    }
}

/// `visible` is the stack of roots that ends with this layer's.
pub(super) fn settle(layer: &Path, visible: &[PathBuf], budget: &Budget) -> Result<()> {
    let (notes, root_path) = (layer.join(FILE), layer.join(ROOT));
    let root = Folder::root(&root_path, budget.settings.ownership).at("open", &root_path)?;
    let stack = LayerStack::new(visible);
    for line in BufReader::new(File::open(&notes).at("open", &notes)?).split(0) {
        budget.time_left()?;
        let line = line.at("read", &notes)?;
        let path = Path::new(OsStr::from_bytes(&line));
        let host_path = root_path.join(path);
        let folder = root.open(name::parent(path)).at("open", &host_path)?;
        let (Some(folder), Some(name)) = (folder, path.file_name()) else { continue };
        if folder.kind_of(name).at("inspect", &host_path)? == Some(FileType::CharacterDevice) {
            folder.remove(name).at("remove", &host_path)?;
            if stack.locate(path, false)?.1.is_some() {
                folder.make_whiteout(name).at("create", &host_path)?;
            }
        }
    }
    fs::remove_file(&notes).at("remove", &notes)
}
