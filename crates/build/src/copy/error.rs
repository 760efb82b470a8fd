//! Why files cannot be copied into an image, and what the user can do about it.

use std::io;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, code};

/// A path in a variant is relative to the top of the image, or of the tree that it is copied from.
#[derive(Debug, thiserror::Error)]
pub(super) enum CopyError {
    #[error("the context has no {0:?}")]
    NotInContext(PathBuf),
    #[error("the stage or image that is copied from has no {:?}", absolute(.0))]
    NotInImage(PathBuf),
    #[error("{0:?} is not a valid pattern")]
    InvalidPattern(String),
    #[error("{0:?} is not a valid mode for --chmod")]
    InvalidMode(String),
    #[error("the stage has no {kind} named {name:?} in {file}")]
    UnknownName { kind: &'static str, name: String, file: &'static str },
    #[error("the id {0} is too large: a sandbox has the ids from 0 to 65535")]
    IdTooLarge(String),
    #[error(
        "the archive gives {:?} to {uid}:{gid}, but a sandbox has the ids from 0 to 65535",
        absolute(path)
    )]
    OwnerTooLarge { path: PathBuf, uid: u64, gid: u64 },
    #[error("{0} is larger than 10 MiB")]
    AccountFileTooLarge(&'static str),
    #[error("{:?} is needed as a folder, but the image has a file or a link there", absolute(.0))]
    NotAFolder(PathBuf),
    #[error("a file cannot replace the folder {:?}", absolute(.0))]
    FileOverFolder(PathBuf),
    #[error("several files would be copied to the one file {:?}", absolute(.0))]
    SeveralSources(PathBuf),
    #[error("{:?} must be a folder, since every sandbox mounts a filesystem there", absolute(.0))]
    MountPoint(PathBuf),
    #[error("the image lies over `host`, whose own files would hide {:?}", absolute(.0))]
    CoveredByHost(PathBuf),
    #[error("{:?} leads through too many symbolic links", absolute(.0))]
    LinkLoop(PathBuf),
    #[error("{0:?} changed while it was being copied")]
    Changed(PathBuf),
    #[error("cannot read {path:?}: {source}")]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("cannot unpack {path:?}: {source}")]
    DamagedArchive { path: PathBuf, source: Error },
    #[error("the archive has a hard link to {0:?}, which is not a file")]
    BrokenHardLink(PathBuf),
    #[error("the archive holds more than 4 GiB besides the contents of its files")]
    ArchiveOverhead,
    #[error("the names and attributes of the files take more than 512 MiB")]
    TooManyEntries,
}

fn absolute(path: &Path) -> PathBuf {
    Path::new("/").join(path)
}

impl From<CopyError> for Error {
    fn from(error: CopyError) -> Self {
        let (code, hint) = match error {
            CopyError::NotInContext(_) => (
                code::FILE_NOT_FOUND,
                "check the path, that no link leads it out of the context, and that .dockerignore does not exclude it",
            ),
            CopyError::NotInImage(_) => {
                (code::FILE_NOT_FOUND, "give the path from that image's root, not from its WORKDIR")
            }
            CopyError::InvalidPattern(_) => (
                code::INVALID_DOCKERFILE,
                "close each `[` with `]`, and write `[[]` for the character itself",
            ),
            CopyError::InvalidMode(_) => (
                code::INVALID_DOCKERFILE,
                "write an octal mode up to 7777, or symbols such as `u=rwX,go=rX`",
            ),
            CopyError::UnknownName { .. } | CopyError::AccountFileTooLarge(_) => {
                (code::UNKNOWN_USER, "add the name in an earlier step, or use a number")
            }
            CopyError::IdTooLarge(_) => (code::UNKNOWN_USER, "choose an id below 65536"),
            CopyError::OwnerTooLarge { .. } => {
                (code::UNKNOWN_USER, "choose the owner with --chown, as in `ADD --chown=0:0`")
            }
            CopyError::NotAFolder(_) => (
                code::FILE_CONFLICT,
                "remove it in an earlier step or, if it is a link, copy to where it leads",
            ),
            CopyError::FileOverFolder(_) => {
                (code::FILE_CONFLICT, "remove the folder in an earlier step")
            }
            CopyError::SeveralSources(_) => {
                (code::FILE_CONFLICT, "end the destination with `/` to make it a folder")
            }
            CopyError::MountPoint(_) => (code::FILE_CONFLICT, "copy that file somewhere else"),
            CopyError::CoveredByHost(_) => {
                (code::FILE_CONFLICT, "use a folder such as /opt, or start from another image")
            }
            CopyError::TooManyEntries => (code::IMAGE_TOO_LARGE, "copy fewer files in each step"),
            CopyError::LinkLoop(_) => (code::INVALID_PATH, "remove the loop of links"),
            CopyError::Changed(_) => {
                (code::FILE_CONFLICT, "build again once nothing is writing to the file")
            }
            CopyError::Unreadable { .. } => {
                (code::IO, "check the file and the filesystem that holds it")
            }
            CopyError::DamagedArchive { .. }
            | CopyError::BrokenHardLink(_)
            | CopyError::ArchiveOverhead => {
                (code::BUILD_FAILED, "make the archive again, or use COPY to take it as it is")
            }
        };
        Self::from_source(code, error, hint)
    }
}
