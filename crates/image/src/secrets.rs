//! Looks for the values of build secrets in what goes into a layer, before it is written anywhere.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use memchr::memmem::Finder;
use pinfold_model::{Error, Result, code};
use pinfold_state::MIN_SECRET_BYTES;

use crate::error::quoted;
use crate::pack::quoted_image_path;
use crate::tarball::{EntryKind, FileAttributes};

#[derive(Clone, Default)]
pub(crate) struct SecretScanner<'a> {
    /// Each secret's id, and a search for its value.
    secrets: Vec<(&'a str, Finder<'a>)>,
    /// The end of the current file's data so far, in which a value may have begun.
    window: Vec<u8>,
}

impl<'a> SecretScanner<'a> {
    /// A shell drops the white space around a value, so the search does too. A short value is left out, since it
    /// would be found by chance.
    pub(crate) fn new(secrets: &[(&'a str, &'a [u8])]) -> Self {
        let trimmed = secrets.iter().map(|&(id, value)| (id, value.trim_ascii()));
        let long = trimmed.filter(|(_, value)| value.len() >= MIN_SECRET_BYTES);
        let secrets = long.map(|(id, value)| (id, Finder::new(value))).collect();
        Self { secrets, window: Vec::new() }
    }

    /// Checks a path from the layer's root. It must come before anything that could quote the path in an error.
    pub(crate) fn check_path(&self, path: &Path) -> Result<()> {
        if self.secrets.is_empty() {
            return Ok(());
        }
        let absolute = Path::new("/").join(path);
        let Some((start, id)) = self.find(absolute.as_os_str().as_bytes()) else { return Ok(()) };
        // The message names only the folders that end before the value begins.
        let folder = path.ancestors().find(|folder| folder.as_os_str().len() < start);
        Err(leaked(id, "a name below", folder.unwrap_or(Path::new(""))))
    }

    /// Checks all of an entry except its data, which may follow.
    pub(crate) fn check_entry(
        &mut self,
        path: &Path,
        kind: &EntryKind,
        attributes: &FileAttributes,
    ) -> Result<()> {
        self.window.clear();
        self.check_path(path)?;
        if let EntryKind::Symlink(target) | EntryKind::Hardlink(target) = kind {
            self.check(target, "the link", path)?;
        }
        let mut texts = attributes.xattrs.iter().flat_map(|(name, value)| [name, value]);
        texts.try_for_each(|text| self.check(text, "an extended attribute of", path))
    }

    /// Checks the next piece of the current file's data.
    pub(crate) fn check_data(&mut self, path: &Path, piece: &[u8]) -> Result<()> {
        let lengths = self.secrets.iter().map(|(_, finder)| finder.needle().len());
        let Some(longest) = lengths.max() else { return Ok(()) };
        self.window.extend_from_slice(piece);
        self.check(&self.window, "the file", path)?;
        self.window.drain(..self.window.len().saturating_sub(longest - 1));
        Ok(())
    }

    fn check(&self, bytes: &[u8], place: &str, path: &Path) -> Result<()> {
        self.find(bytes).map_or(Ok(()), |(_, id)| Err(leaked(id, place, path)))
    }

    /// Where the first value in `bytes` starts, and its secret's id.
    fn find(&self, bytes: &[u8]) -> Option<(usize, &'a str)> {
        self.secrets.iter().filter_map(|(id, finder)| Some((finder.find(bytes)?, *id))).min()
    }
}

fn leaked(id: &str, place: &str, path: &Path) -> Error {
    Error::new(
        code::SECRET_IN_LAYER,
        format!("the step left the secret {} in {place} {}", quoted(id), quoted_image_path(path)),
        "list a copied file in .dockerignore; in a RUN, remove the file before the end, or write it to a `--mount=type=tmpfs`",
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_error_for_a_name_shows_no_part_of_the_value() {
        let scanner = SecretScanner::new(&[("key", b"half/of-the-key")]);
        let error = scanner.check_path(Path::new("srv/x-half/of-the-key")).unwrap_err();
        assert_eq!(error.message, r#"the step left the secret "key" in a name below "/srv""#);
    }

    #[test]
    fn a_value_does_not_run_on_from_one_file_into_the_next() {
        let mut scanner = SecretScanner::new(&[("key", b"abcdefgh")]);
        for (path, data) in [(Path::new("a"), b"abcd"), (Path::new("b"), b"efgh")] {
            scanner.check_entry(path, &EntryKind::Fifo, &FileAttributes::default()).unwrap();
            scanner.check_data(path, data).unwrap();
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_value_is_found_wherever_the_data_is_cut(
            values in prop::collection::vec("[ \n]{0,2}[ab]{6,11}[ \n]{0,2}", 1..3),
            data in "[ab]{0,400}",
            piece_bytes in 1..40usize,
        ) {
            let secrets = Vec::from_iter(values.iter().map(|value| ("id", value.as_bytes())));
            let mut scanner = SecretScanner::new(&secrets);
            let mut pieces = data.as_bytes().chunks(piece_bytes);
            let found = pieces.any(|piece| scanner.check_data(Path::new("f"), piece).is_err());
            let mut trimmed = values.iter().map(|value| value.trim());
            prop_assert_eq!(found, trimmed.any(|value| value.len() >= 8 && data.contains(value)));
        }
    }
}
