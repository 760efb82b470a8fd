//! The fixtures and helpers that the image tests share.

pub(crate) mod build;
pub(crate) mod child;
pub(crate) mod layer;
pub(crate) mod mock;
pub(crate) mod overlay;
pub(crate) mod session;
pub(crate) mod test_image;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pinfold_image::{FetchOptions, Image, ImageStore, Ownership, StoreSettings};
use pinfold_model::{Credentials, Error, Result};
use tempfile::TempDir;

pub(crate) use layer::Layer;
pub(crate) use mock::{MockServer, Reply};
pub(crate) use test_image::TestImage;

pub(crate) const ID_BASE: u32 = 200_000;

/// A store in a temporary folder.
pub(crate) struct TestStore {
    pub(crate) store: ImageStore,
    pub(crate) dir: TempDir,
}

impl TestStore {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    /// A store in which every file belongs to the caller, as an ordinary user's does.
    pub(crate) fn of_ordinary_user() -> Self {
        Self::with(|settings| {
            settings.ownership = Ownership::Caller;
            // This process is root already, with the ids that such a namespace would have.
            settings.as_root = Some(|work| {
                work();
                Ok(())
            });
        })
    }

    pub(crate) fn with(adjust: impl FnOnce(&mut StoreSettings)) -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests need root");
        let dir = TempDir::new().unwrap();
        let mut settings = settings();
        adjust(&mut settings);
        Self { store: ImageStore::open(&dir.path().join("store"), settings).unwrap(), dir }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn get(&self, reference: &str) -> Result<Image> {
        self.store.acquire(&reference.parse()?, &FetchOptions::default())
    }

    pub(crate) fn get_as(&self, reference: &str, username: &str, password: &str) -> Result<Image> {
        let login = Credentials { username: username.into(), password: password.into() };
        let fetch = FetchOptions { credentials: Some(&login), ..FetchOptions::default() };
        self.store.acquire(&reference.parse()?, &fetch)
    }

    pub(crate) fn refresh(&self, reference: &str) -> Result<Image> {
        self.store.acquire(
            &reference.parse()?,
            &FetchOptions { refresh: true, ..FetchOptions::default() },
        )
    }

    /// Writes an image as a layout, and returns its reference.
    pub(crate) fn layout(&self, test_image: &TestImage) -> String {
        let dir = self.path(&test_image.digest().hex());
        test_image.write_layout(&dir, "latest");
        format!("oci:{}", dir.display())
    }

    pub(crate) fn load(&self, test_image: &TestImage) -> Result<Image> {
        self.get(&self.layout(test_image))
    }

    pub(crate) fn unpack(&self, layers: &[Layer]) -> Result<Image> {
        self.load(&TestImage::of(layers))
    }

    /// The number of entries in one of the store's folders.
    pub(crate) fn count(&self, folder: &str) -> usize {
        fs::read_dir(self.path("store").join(folder)).unwrap().count()
    }

    #[track_caller]
    pub(crate) fn assert_empty(&self) {
        let folders = ["layers", "images", "configs", "names", "holders", "tmp"];
        assert_eq!(folders.map(|name| self.count(name)), [0; 6]);
    }
}

pub(crate) fn settings() -> StoreSettings {
    StoreSettings { ownership: Ownership::Shifted { base: ID_BASE }, ..StoreSettings::default() }
}

#[track_caller]
pub(crate) fn assert_refused<T: std::fmt::Debug>(
    result: Result<T>,
    code: &str,
    words: &str,
) -> Error {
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
pub(crate) fn incompressible_bytes(seed: u64, length: usize) -> Vec<u8> {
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
