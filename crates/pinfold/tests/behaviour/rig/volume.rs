//! A volume named `v` for each test, and ways to fill, read and break its stores.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use pinfold::{CommitInfo, Outcome};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::{Ran, Rig, binary, with_input};

pub(crate) const MOUNT: &str = "/mnt/volumes/v";

impl Rig {
    /// Creates the volume, in the folders `s0`, `s1` and so on. With no stores, it is kept in the state folder.
    pub(crate) fn with_volume(self, stores: usize) -> Self {
        let stores: String = (0..stores).map(|n| format!(" --store s{n}")).collect();
        self.volume(&format!("create v{stores}")).ok();
        self
    }

    pub(crate) fn volume(&self, words: &str) -> Command {
        self.pinfold(&format!("volume {words}"))
    }

    /// Runs a script in the volume's mount. `flags` directly follow `--volume v`, so they may begin with `:ro`.
    pub(crate) fn in_volume(&self, flags: &str, script: &str) -> Outcome {
        self.sh(&format!("-w {MOUNT} --volume v{flags}"), script)
    }

    pub(crate) fn put(&self, path: &str, contents: impl AsRef<[u8]>) {
        with_input(&mut self.volume(&format!("put v - {path}")), contents.as_ref()).ok();
    }

    pub(crate) fn get(&self, path: &str) -> String {
        self.volume(&format!("get v {path}")).ok()
    }

    /// The volume's commits, newest first.
    pub(crate) fn commits(&self) -> Vec<CommitInfo> {
        serde_json::from_str(&self.volume("log v --json -n 10000").ok()).unwrap()
    }

    /// Makes another rig, whose state folder has the key to the same volume.
    pub(crate) fn second_machine(&self) -> Rig {
        let second = Rig::new();
        with_input(&mut second.volume("import"), self.volume("export v").ok().as_bytes()).ok();
        second
    }

    /// Runs a bash script, with the state folder on an ext4 disk of its own in `disk.img`. The script can call
    /// `pinfold`, `job FLAGS SCRIPT` as for [`Rig::in_volume`], and `fill`, which fills that disk.
    pub(crate) fn on_own_disk(&self, size: &str, script: &str) -> Output {
        let prelude = r#"set -eu; PATH=$PATH:/usr/sbin
            pinfold() { "$BINARY" "$@"; }
            job() { $RUN --disk 8M -w /mnt/volumes/v --volume v$1 -- sh -c "$2"; }
            fill() { for block in 1M 1k 1k; do dd if=/dev/zero bs=$block status=none >>disk/filler 2>&- || sync -f disk; done; }
            truncate -s $SIZE disk.img; mkfs.ext4 -qm0 -b4096 disk.img; mkdir disk; mount -o loop disk.img disk
            export PINFOLD_HOME=$PWD/disk/home"#;
        let mut bash = self.host("unshare");
        bash.args(["--mount", "bash", "-c", &format!("{prelude}\n{script}")]);
        bash.env("BINARY", binary()).env("RUN", self.run_line()).env("SIZE", size).output().unwrap()
    }

    /// Puts a file in each store's place, so that every use of it fails.
    pub(crate) fn unplug(&self, stores: &[&str]) {
        for store in stores {
            fs::rename(self.path(store), self.path(&format!("{store}.away"))).unwrap();
            self.write(store, "");
        }
    }

    /// Undoes [`Rig::unplug`].
    pub(crate) fn plug_in(&self, stores: &[&str]) {
        for store in stores {
            let path = self.path(store);
            let away = self.path(&format!("{store}.away"));
            // The two are exchanged in one step, or a writer could make the folder afresh in between.
            renameat_with(CWD, &path, CWD, &away, RenameFlags::EXCHANGE).unwrap();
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
