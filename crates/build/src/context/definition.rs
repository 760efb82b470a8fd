//! Finds the two files that define a build: the Dockerfile and the ignore file. Both are read even if they are ignored.

use std::io::Read;
use std::path::{Path, PathBuf};

use pinfold_engine::DockerfileSource;
use pinfold_model::Result;
use pinfold_model::document::MAX_DOCUMENT_BYTES;

use super::error::ContextError;
use crate::ignore::IgnoreRules;
use crate::tree::FileContents;

const DOCKERFILE_NAMES: [&str; 3] = ["Dockerfile", "dockerfile", "Containerfile"];
const IGNORE_FILE_NAMES: [&str; 2] = [".dockerignore", ".containerignore"];

#[derive(Debug)]
pub(crate) struct DockerfileText {
    pub(crate) name: String,
    /// A file that is too large is cut one byte past the limit, which is enough for the parser to refuse it.
    pub(crate) bytes: Vec<u8>,
}

/// What a path in the context leads to.
pub(super) enum Found {
    Nothing,
    File(FileContents),
    LinkToNothing,
    NotAFile,
}

type Finder<'a> = &'a dyn Fn(&Path) -> Result<Found>;

pub(super) fn read(
    source: DockerfileSource,
    find: Finder,
) -> Result<(DockerfileText, IgnoreRules)> {
    let own_ignore_path = |name: &str| PathBuf::from(format!("{name}.dockerignore"));
    let (text, own_ignore_file) = match source {
        DockerfileSource::Given { name, bytes, ignore_file } => {
            let ignore_file = ignore_file.map(|bytes| (own_ignore_path(&name), bytes));
            (DockerfileText { name, bytes }, ignore_file)
        }
        DockerfileSource::InContext(path) => {
            let (found, wanted) = match path {
                Some(path) => (read_first(&[&path], find)?, format!("{path:?}")),
                None => {
                    (read_first(&DOCKERFILE_NAMES, find)?, "Dockerfile or Containerfile".into())
                }
            };
            let (path, bytes) = found.ok_or(ContextError::NoDockerfile(wanted))?;
            let name = path.to_string_lossy().into_owned();
            let ignore_file = read_first(&[own_ignore_path(&name)], find)?;
            (DockerfileText { name, bytes }, ignore_file)
        }
    };
    let ignore_file = match own_ignore_file {
        Some(own) => Some(own),
        None => read_first(&IGNORE_FILE_NAMES, find)?,
    };
    let rules = ignore_file.map(|(path, bytes)| IgnoreRules::parse(&path, &bytes)).transpose()?;
    Ok((text, rules.unwrap_or_default()))
}

/// Reads the first of `paths` that exists.
fn read_first(paths: &[impl AsRef<Path>], find: Finder) -> Result<Option<(PathBuf, Vec<u8>)>> {
    for path in paths {
        let path = path.as_ref().to_owned();
        let contents = match find(&path)? {
            Found::Nothing => continue,
            Found::File(contents) => contents,
            // To go on without an ignore file that cannot be read would copy what it was meant to keep out.
            // guard: unreachable-ignore-file-is-refused
            Found::LinkToNothing => return Err(ContextError::LinkToNothing(path).into()),
            Found::NotAFile => return Err(ContextError::NotAFile(path).into()),
        };
        let mut bytes = Vec::new();
        return match contents.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes) {
            Ok(_) => Ok(Some((path, bytes))),
            Err(source) => Err(ContextError::Unreadable { path, source }.into()),
        };
    }
    Ok(None)
}
