//! The ways in which the tool fails.

use std::io;
use std::path::PathBuf;

pub(crate) type Result<T> = std::result::Result<T, ToolError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ToolError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("cannot start {}: {source}", program.display())]
    Spawn { program: PathBuf, source: io::Error },
    #[error("{}: {source}", file.display())]
    Toml { file: PathBuf, source: Box<toml::de::Error> },
    #[error("{}:{}: {source}", file.display(), source.span().start().line)]
    Syntax { file: PathBuf, source: syn::Error },
    #[error("the markers and tables have mistakes:\n{}", .0.join("\n"))]
    Mistakes(Vec<String>),
    #[error("no guard or test has {0:?} in its name")]
    NoMatch(String),
    #[error("{} holds other files: name a new folder in GUARDS_COPY", .0.display())]
    CopyFolderInUse(PathBuf),
    #[error("the mutated copy does not compile:\n{}", .0.join("\n"))]
    Compile(Vec<String>),
    #[error("cargo built no tests for the suite {0}")]
    SuiteNotBuilt(String),
    #[error("some guards were not caught. To run them again:\nscripts/guards {}", .0.join(" "))]
    Unproven(Vec<String>),
}
