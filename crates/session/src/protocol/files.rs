//! The messages of the `Files` and `Watch` conversations.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use pinfold_engine::{ChangeKind, FolderChange};
use pinfold_model::FileInfo;
use serde::{Deserialize, Serialize};

/// A path, which need not be UTF-8.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum WirePath {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<&Path> for WirePath {
    fn from(path: &Path) -> Self {
        match path.to_str() {
            Some(text) => Self::Text(text.to_owned()),
            None => Self::Bytes(path.as_os_str().as_bytes().to_vec()),
        }
    }
}

impl WirePath {
    pub fn into_path(self) -> PathBuf {
        match self {
            Self::Text(text) => text.into(),
            Self::Bytes(bytes) => OsString::from_vec(bytes).into(),
        }
    }
}

/// Each asks for the `Files` method of the same name, and gets one `Result`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileRequest {
    Stat {
        path: WirePath,
        follow: bool,
    },
    List {
        path: WirePath,
    },
    /// The contents come in data frames, before the `Result`.
    Read {
        path: WirePath,
        offset: u64,
        length: Option<u64>,
    },
    /// The client sends data frames and then an `UploadEnd`. A failure may be reported before that.
    Write {
        path: WirePath,
        offset: Option<u64>,
        mode: Option<u32>,
    },
    /// One data frame follows.
    Append {
        path: WirePath,
    },
    MakeFolder {
        path: WirePath,
    },
    MakeLink {
        path: WirePath,
        target: WirePath,
    },
    SetMode {
        path: WirePath,
        mode: u32,
    },
    Rename {
        from: WirePath,
        to: WirePath,
    },
    Remove {
        path: WirePath,
        recursive: bool,
    },
    Attributes {
        path: WirePath,
        prefix: String,
    },
    SetAttribute {
        path: WirePath,
        name: String,
        value: String,
    },
    RemoveAttribute {
        path: WirePath,
        name: String,
    },
}

/// Only an upload that ends with `Complete` replaces a file, so a stream that breaks changes nothing.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum UploadEnd {
    Complete,
    Abandoned,
}

/// A `FileInfo` with its exact names, which its own JSON would turn into UTF-8.
#[derive(Serialize, Deserialize)]
pub(crate) struct WireFileInfo {
    info: FileInfo,
    name: WirePath,
    link_target: Option<WirePath>,
}

impl From<FileInfo> for WireFileInfo {
    fn from(mut info: FileInfo) -> Self {
        let name = WirePath::from(&*std::mem::take(&mut info.name));
        let link_target = info.link_target.take().as_deref().map(WirePath::from);
        Self { info, name, link_target }
    }
}

impl From<WireFileInfo> for FileInfo {
    fn from(WireFileInfo { info, name, link_target }: WireFileInfo) -> Self {
        Self { name: name.into_path(), link_target: link_target.map(WirePath::into_path), ..info }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WireChange {
    path: WirePath,
    kind: ChangeKind,
}

impl From<FolderChange> for WireChange {
    fn from(change: FolderChange) -> Self {
        Self { path: WirePath::from(&*change.path), kind: change.kind }
    }
}

impl From<WireChange> for FolderChange {
    fn from(change: WireChange) -> Self {
        Self { path: change.path.into_path(), kind: change.kind }
    }
}
