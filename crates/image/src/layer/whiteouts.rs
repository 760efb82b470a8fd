//! Removes the whiteouts that hide nothing.
//!
//! overlayfs does not filter the listing of a folder that only one layer has, so such a whiteout would show as
//! a name that cannot be opened. A layer's whiteouts are logged to a file while it is unpacked, and checked
//! once the layers below are complete.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs::FileType;

use super::folder::LayerFolder;
use super::{ROOT, name};
use crate::LayerStack;
use crate::budget::PullBudget;
use crate::error::IoContext;

const FILE: &str = "whiteouts";

/// The paths of a layer's whiteouts, each followed by a NUL. They are in a file, since there may be millions.
pub(super) struct WhiteoutLog {
    path: PathBuf,
    file: BufWriter<File>,
}

impl WhiteoutLog {
    pub(super) fn create(layer: &Path) -> Result<Self> {
        let path = layer.join(FILE);
        Ok(Self { file: BufWriter::new(File::create(&path).io_context("create", &path)?), path })
    }

    pub(super) fn add(&mut self, whiteout: &Path, budget: &PullBudget) -> Result<()> {
        let line = [whiteout.as_os_str().as_bytes(), b"\0"].concat();
        budget.count_written(line.len() as u64)?;
        self.file.write_all(&line).io_context("write", &self.path)
    }

    pub(super) fn close(mut self) -> Result<()> {
        self.file.flush().io_context("write", &self.path)
    }
}

/// Removes the logged whiteouts that hide nothing, and then the log. `visible` lists the roots of the stack,
/// ending with this layer's.
pub(super) fn remove_needless(
    layer: &Path,
    visible: &[PathBuf],
    budget: &PullBudget,
) -> Result<()> {
    let log_path = layer.join(FILE);
    let root_path = layer.join(ROOT);
    let root =
        LayerFolder::root(&root_path, budget.settings.ownership).io_context("open", &root_path)?;
    let stack = LayerStack::new(visible);
    for line in BufReader::new(File::open(&log_path).io_context("open", &log_path)?).split(0) {
        budget.time_left()?;
        let line = line.io_context("read", &log_path)?;
        let path = Path::new(OsStr::from_bytes(&line));
        let host_path = root_path.join(path);
        let folder = root.open(name::parent(path)).io_context("open", &host_path)?;
        let (Some(folder), Some(name)) = (folder, path.file_name()) else { continue };
        if folder.kind_of(name).io_context("inspect", &host_path)?
            == Some(FileType::CharacterDevice)
        {
            // The whiteout is needed only if removing it reveals something.
            folder.remove(name).io_context("remove", &host_path)?;
            if let (_, Some(_)) = stack.locate(path, false)? {
                folder.make_whiteout(name).io_context("create", &host_path)?;
            }
        }
    }
    fs::remove_file(&log_path).io_context("remove", &log_path)
}
