//! A stand-in for a session: a shell line run in a real writable overlay.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use pinfold_image::{ChangedFolder, CommitRequest, Image, OverlayMarks};
use pinfold_model::Result;
use tempfile::TempDir;

use super::{ID_BASE, TestStore, shell};

/// Everything that a layer keeps about each file. Link counts are left out: overlayfs counts a
/// file's names in its own layer, hidden ones included.
const DESCRIBE: &str = r#"
find . -mindepth 1 \( -type d -printf '%p/ %m %U:%G %T@\n' \
    -o ! -type s -printf '%p %y %m %U:%G %T@ %s %l\n' \) | LC_ALL=C sort
find . -type f -size -1000M -exec cksum {} + | LC_ALL=C sort
"#;

pub(crate) struct OverlaySession {
    dir: TempDir,
    /// The merged tree after the line has run.
    pub(crate) tree: String,
}

impl OverlaySession {
    /// Runs `line` as the image's root user.
    pub(crate) fn run(layers: &[PathBuf], line: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let lower: String = layers.iter().rev().map(|l| format!("{}:", l.display())).collect();
        let script = format!(
            "mount -t overlay -o redirect_dir=on,lowerdir={lower}empty,upperdir=upper,workdir=work x merged
             exec 3<line; cd merged
             setpriv --reuid {ID_BASE} --regid {ID_BASE} --clear-groups sh -e <&3 >&2
             {DESCRIBE}"
        );
        fs::write(dir.path().join("line"), line).unwrap();
        fs::write(dir.path().join("script"), script).unwrap();
        let start = format!(
            "mkdir empty upper work merged; chown {ID_BASE} upper; unshare -m sh -e script"
        );
        Self { tree: shell(dir.path(), &start).escape_ascii().to_string(), dir }
    }

    pub(crate) fn upper(&self) -> PathBuf {
        self.dir.path().join("upper")
    }
}

/// The merged tree of an image, to compare with [`OverlaySession::tree`].
pub(crate) fn tree(image: &Image) -> String {
    OverlaySession::run(&image.layers, "").tree
}

pub(crate) fn tree_of(dir: &Path) -> String {
    shell(dir, DESCRIBE).escape_ascii().to_string()
}

/// The operator's nameless snapshot of no changes.
pub(crate) fn snapshot_of(base: Option<&Image>) -> CommitRequest<'_> {
    CommitRequest {
        base,
        changes: &[],
        marks: OverlayMarks::Trusted,
        has_subordinate_ids: false,
        user: None,
        owner: (0, 0),
        name: None,
        agent: None,
        keep: true,
        rewrite: None,
    }
}

impl TestStore {
    /// Commits `folder` as the image's root.
    pub(crate) fn commit(&self, folder: &Path, commit: CommitRequest) -> Result<Image> {
        let folder = File::open(folder).unwrap();
        let changes = [ChangedFolder {
            folder: folder.as_fd(),
            at: Path::new("/"),
            view: Default::default(),
        }];
        self.store.commit(&CommitRequest { changes: &changes, ..commit })
    }

    /// A new plain folder in which `line` has run.
    pub(crate) fn folder(&self, line: &str) -> PathBuf {
        let dir = TempDir::new_in(self.dir.path()).unwrap().keep();
        shell(&dir, line);
        dir
    }

    /// Saves an image as `saved.tar`, and returns that file's path.
    pub(crate) fn save(&self, name: &str) -> String {
        let path = self.path("saved.tar");
        self.store.save(name, None, &mut File::create(&path).unwrap()).unwrap();
        path.display().to_string()
    }
}
