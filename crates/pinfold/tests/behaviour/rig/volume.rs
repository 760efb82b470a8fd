//! The volume `v`, and its stores.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pinfold::{CommitInfo, Outcome};

use super::{Ran, Rig, with_input};

pub(crate) const MOUNT: &str = "/mnt/volumes/v";

impl Rig {
    /// With stores `s0`, `s1` and so on, or with 0 the state folder's.
    pub(crate) fn with_volume(self, stores: usize) -> Self {
        let stores: String = (0..stores).map(|n| format!(" --store s{n}")).collect();
        self.volume(&format!("create v{stores}")).ok();
        self
    }

    pub(crate) fn volume(&self, words: &str) -> Command {
        self.pinfold(&format!("volume {words}"))
    }

    /// A script that starts in the mount. `flags` begin with what follows `--volume v`.
    pub(crate) fn in_volume(&self, flags: &str, script: &str) -> Outcome {
        self.sh(&format!("-w {MOUNT} --volume v{flags}"), script)
    }

    pub(crate) fn put(&self, path: &str, contents: impl AsRef<[u8]>) {
        with_input(&mut self.volume(&format!("put v - {path}")), contents.as_ref()).ok();
    }

    pub(crate) fn get(&self, path: &str) -> String {
        self.volume(&format!("get v {path}")).ok()
    }

    /// Newest first.
    pub(crate) fn commits(&self) -> Vec<CommitInfo> {
        serde_json::from_str(&self.volume("log v --json -n 10000").ok()).unwrap()
    }

    /// Puts a file in each store's place, so that every use of it fails.
    pub(crate) fn unplug(&self, stores: &[&str]) {
        for store in stores {
            fs::rename(self.path(store), self.path(&format!("{store}.away"))).unwrap();
            self.write(store, "");
        }
    }

    pub(crate) fn plug_in(&self, stores: &[&str]) {
        for store in stores {
            // In one step, or a writer could make the folder afresh in between.
            let (here, away, cwd) =
                (self.path(store), self.path(&format!("{store}.away")), rustix::fs::CWD);
            rustix::fs::renameat_with(cwd, &here, cwd, &away, rustix::fs::RenameFlags::EXCHANGE)
                .unwrap();
            fs::remove_file(away).unwrap();
        }
    }
}

pub(crate) fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

pub(crate) fn size_of_all(folder: &Path) -> u64 {
    files_below(folder).iter().map(|file| file.metadata().unwrap().len()).sum()
}
