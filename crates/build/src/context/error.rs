//! What can be wrong with a context, and the cure for each. Paths are from the context's top.

use std::io;
use std::path::PathBuf;

use pinfold_model::units::format_size;
use pinfold_model::{Error, code};

#[derive(Debug, thiserror::Error)]
pub(super) enum ContextError {
    #[error("the build context {limit}, counting as far as {path:?}")]
    TooLarge { limit: Limit, path: PathBuf, is_archive: bool },
    #[error("the build context's archive is longer than {}", format_size(*.0))]
    ArchiveTooLong(u64),
    #[error("the build context is not a tar archive, or is damaged or cut short")]
    DamagedArchive(#[source] Box<dyn std::error::Error + Send + Sync>),
    #[error("the build context's archive has an entry {path:?} that {problem}")]
    BadEntry { path: PathBuf, problem: &'static str },
    #[error("cannot receive the build context: {0}")]
    Upload(#[source] io::Error),
    #[error("cannot read {path:?} in the build context: {source}")]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{0:?} in the build context was removed or replaced during the build")]
    Changed(PathBuf),
    #[error("{0:?} in the build context leads through too many links")]
    TooManyLinks(PathBuf),
    #[error("{0:?} is Pinfold's state folder, or is inside it")]
    InStateFolder(PathBuf),
    #[error("the build context has no {0}")]
    NoDockerfile(String),
    #[error("{0:?} in the build context is not a regular file")]
    NotAFile(PathBuf),
    #[error("{0:?} is a link to something that is not in the build context")]
    LinkToNothing(PathBuf),
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Limit {
    #[error("is larger than {}", format_size(*.0))]
    Size(u64),
    #[error("has more than {0} files")]
    Files(u64),
    #[error("has more than {} of paths, links and attributes", format_size(*.0))]
    Metadata(u64),
}

impl From<ContextError> for Error {
    fn from(error: ContextError) -> Self {
        let too_large = |setting: &str, is_archive: bool| {
            let cure = match is_archive {
                true => "leave files out of the archive",
                false => "list what the build does not need in .dockerignore",
            };
            (
                code::CONTEXT_TOO_LARGE,
                format!("{cure}, or raise `{setting}` under [builds] in config.toml"),
            )
        };
        let (code, hint) = match &error {
            ContextError::TooLarge { limit: Limit::Size(_), is_archive, .. } => {
                too_large("max_context_size", *is_archive)
            }
            ContextError::TooLarge { is_archive, .. } => {
                too_large("max_context_files", *is_archive)
            }
            ContextError::ArchiveTooLong(_) => too_large("max_context_size", true),
            ContextError::DamagedArchive(_) => (
                code::INVALID_REQUEST,
                "send a whole tar archive, plain or compressed with gzip, bzip2, xz or zstd".into(),
            ),
            ContextError::BadEntry { .. } => {
                (code::INVALID_REQUEST, "make the archive again, with `tar -C FOLDER -c .`".into())
            }
            ContextError::Upload(_) => (code::IO, "send it again".into()),
            ContextError::Unreadable { .. } => {
                (code::IO, "make it readable, or list it in .dockerignore".into())
            }
            ContextError::Changed(_) => (
                code::BUILD_FAILED,
                "build again; if it keeps changing, list it in .dockerignore".into(),
            ),
            ContextError::TooManyLinks(_) => {
                (code::BUILD_FAILED, "check for a link that leads back to itself".into())
            }
            ContextError::InStateFolder(_) => {
                (code::INVALID_PATH, "move the build's files to a folder of their own".into())
            }
            ContextError::NoDockerfile(_) => (
                code::INVALID_DOCKERFILE,
                "add it, or give the Dockerfile's path, as with `--file`".into(),
            ),
            ContextError::NotAFile(_) => (code::INVALID_DOCKERFILE, "put a text file there".into()),
            ContextError::LinkToNothing(_) => (
                code::INVALID_DOCKERFILE,
                "put the file itself there, or give a Dockerfile's real path with `--file`".into(),
            ),
        };
        Self::from_source(code, error, hint)
    }
}
