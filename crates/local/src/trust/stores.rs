//! Brings the stores on a session's scratch up to date with its gate's authority.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, ResolveFlags};
use serde::{Deserialize, Serialize};

use super::files::{OPEN_STORE, read_store};
use super::{java, pem};
use crate::sandbox_root;

/// Where a sandbox may have a store that must hold `authority`. By default there is no authority, and no store.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct TrustStores {
    pub(super) authority: String,
    pub(super) paths: BTreeSet<PathBuf>,
    /// Files that hold only the authority, from which the sandbox may rebuild its stores.
    #[serde(default)]
    pub(super) anchors: Vec<PathBuf>,
}

impl TrustStores {
    /// Each start has a new authority, but a fork or a kept session may have rewritten a store earlier. That copy is on
    /// scratch, where it hides the skeleton's. Call this before any command starts.
    pub(crate) fn refresh(&self, root: BorrowedFd) {
        for path in &self.paths {
            // The sandbox may have put anything there. If the store stays as it is, only its own TLS fails.
            if let Err(error) = self.refresh_store(root, path) {
                tracing::debug!(%error, path = %path.display(), "a trust store was not refreshed");
            }
        }
        for path in &self.anchors {
            if let Err(error) = self.refresh_anchor(root, path) {
                tracing::debug!(%error, path = %path.display(), "a trust anchor was not refreshed");
            }
        }
    }

    fn refresh_anchor(&self, root: BorrowedFd, path: &Path) -> io::Result<()> {
        // A link would lead to a file of the sandbox's own, whose contents must not be replaced.
        let open =
            |flags| sandbox_root::open(root, path, OPEN_STORE | flags, ResolveFlags::NO_SYMLINKS);
        let authority = self.authority.as_bytes();
        if read_store(&open(OFlags::RDONLY)?).is_none_or(|anchor| anchor == authority) {
            return Ok(());
        }
        open(OFlags::WRONLY | OFlags::TRUNC)?.write_all(authority)
    }

    fn refresh_store(&self, root: BorrowedFd, path: &Path) -> io::Result<()> {
        let open =
            |flags| sandbox_root::open(root, path, OPEN_STORE | flags, ResolveFlags::empty());
        let Some(store) = read_store(&open(OFlags::RDONLY)?) else { return Ok(()) };
        let refreshed = match str::from_utf8(&store) {
            Ok(bundle) if bundle.contains(self.authority.trim_end()) => None,
            Ok(_) => Some(pem::with_certificate(&store, &self.authority)),
            Err(_) => java::with_certificate(&store, &self.authority),
        };
        match refreshed {
            Some(store) => open(OFlags::WRONLY | OFlags::TRUNC)?.write_all(&store),
            None => Ok(()),
        }
    }
}
