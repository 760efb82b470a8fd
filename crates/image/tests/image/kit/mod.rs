//! What the tests are built from.

pub(crate) mod child;
pub(crate) mod layer;
pub(crate) mod mock;
pub(crate) mod overlay;
pub(crate) mod recipe;
pub(crate) mod session;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pinfold_image::{Fetch, Image, Ownership, Settings, Store};
use pinfold_model::{Credentials, Error, Result};
use tempfile::TempDir;

pub(crate) use layer::Layer;
pub(crate) use mock::{Mock, Reply};
pub(crate) use recipe::Recipe;

pub(crate) const BASE: u32 = 200_000;

/// A store in a temporary folder.
pub(crate) struct Bench {
    pub(crate) store: Store,
    pub(crate) dir: TempDir,
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(adjust: impl FnOnce(&mut Settings)) -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests need root");
        let dir = TempDir::new().unwrap();
        let mut settings = settings();
        adjust(&mut settings);
        Self { store: Store::open(&dir.path().join("store"), settings).unwrap(), dir }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn get(&self, reference: &str) -> Result<Image> {
        self.store.acquire(&reference.parse()?, &Fetch::default())
    }

    pub(crate) fn get_as(&self, reference: &str, username: &str, password: &str) -> Result<Image> {
        let login = Credentials { username: username.into(), password: password.into() };
        let fetch = Fetch { credentials: Some(&login), ..Fetch::default() };
        self.store.acquire(&reference.parse()?, &fetch)
    }

    pub(crate) fn refresh(&self, reference: &str) -> Result<Image> {
        self.store.acquire(&reference.parse()?, &Fetch { refresh: true, ..Fetch::default() })
    }

    /// Writes `recipe` as a layout, and returns its reference.
    pub(crate) fn layout(&self, recipe: &Recipe) -> String {
        let dir = self.path(&recipe.digest().hex());
        recipe.write_layout(&dir, "latest");
        format!("oci:{}", dir.display())
    }

    pub(crate) fn load(&self, recipe: &Recipe) -> Result<Image> {
        self.get(&self.layout(recipe))
    }

    pub(crate) fn unpack(&self, layers: &[Layer]) -> Result<Image> {
        self.load(&Recipe::of(layers))
    }

    /// The number of entries in one of the store's folders.
    pub(crate) fn count(&self, folder: &str) -> usize {
        fs::read_dir(self.path("store").join(folder)).unwrap().count()
    }

    #[track_caller]
    pub(crate) fn assert_empty(&self) {
        let folders = ["layers", "images", "names", "holders", "tmp"];
        assert_eq!(folders.map(|name| self.count(name)), [0; 5]);
    }
}

pub(crate) fn settings() -> Settings {
    Settings { ownership: Ownership::Shifted { base: BASE }, ..Settings::default() }
}

#[track_caller]
pub(crate) fn refused<T: std::fmt::Debug>(result: Result<T>, code: &str, words: &str) -> Error {
    let error = result.unwrap_err();
    assert!(error.code == code && error.message.contains(words), "{error:?}");
    assert!(!error.hint.is_empty());
    error
}

/// Runs a shell line in `dir`, and returns its output.
#[track_caller]
pub(crate) fn shell(dir: &Path, line: &str) -> Vec<u8> {
    let output = Command::new("sh").args(["-ec", line]).current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Repeatable bytes that do not compress.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = Vec::with_capacity(length + 8);
    while bytes.len() < length {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}
