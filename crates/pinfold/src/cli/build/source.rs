//! Decides what the argument of `image build` is, and finds the context and the Dockerfile.

use std::io::{self, Cursor, Read};
use std::path::{self, Component, Path, PathBuf};

use pinfold::{Error, Result, code};
use pinfold_engine::{BuildContext, DockerfileSource};
use pinfold_local::catalogue_name;
use pinfold_model::document::MAX_DOCUMENT_BYTES;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::stdio;

use crate::cli::{files, signals};

const DEFAULT_NAMES: [&str; 2] = ["Dockerfile", "Containerfile"];
/// What errors call a Dockerfile that came on standard input.
const STDIN_NAME: &str = "stdin";
const TAR_BLOCK_BYTES: usize = 512;
/// How gzip, bzip2, xz and zstd streams start.
const COMPRESSION_MAGIC: [&[u8]; 4] = [b"\x1f\x8b", b"BZh", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd"];
const TAR_MAGIC_OFFSET: usize = 257;
const SIGNAL_CHECK_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

pub(super) enum Source {
    Dockerfile(BuildContext, DockerfileSource),
    /// A recipe's file, or a name from the catalogue.
    Recipe,
}

impl Source {
    /// `file` is the value of `-f`.
    pub(super) fn choose(argument: &Path, file: Option<&Path>) -> Result<Self> {
        if argument == "-" {
            return from_stdin(file);
        }
        if !argument.is_dir() {
            refuse_misplaced(argument)?;
            return Ok(Self::Recipe);
        }
        let dockerfile = match file {
            Some(file) => match path_in_context(file, argument) {
                Some(inside) => DockerfileSource::InContext(Some(inside)),
                None => read_dockerfile(file)?,
            },
            None if is_catalogue_name(argument) && !has_dockerfile(argument) => {
                return Ok(Self::Recipe);
            }
            None => DockerfileSource::InContext(None),
        };
        Ok(Self::Dockerfile(BuildContext::Folder(argument.to_owned()), dockerfile))
    }
}

fn is_catalogue_name(argument: &Path) -> bool {
    argument.to_str().is_some_and(|name| !name.contains('/') && catalogue_name(name).is_ok())
}

fn has_dockerfile(folder: &Path) -> bool {
    DEFAULT_NAMES.iter().any(|name| folder.join(name).symlink_metadata().is_ok())
}

/// Explains an argument that is meant for a Dockerfile build, but is not a folder.
fn refuse_misplaced(argument: &Path) -> Result<()> {
    let text = argument.to_string_lossy();
    if !argument.exists() && (text.contains("://") || text.starts_with("git@")) {
        // The URL may hold a login, so it is not quoted.
        let hint = "clone or download it, and give the folder";
        return Err(Error::new(code::UNSUPPORTED, "a URL cannot be a build's context", hint));
    }
    let name = argument.file_name().unwrap_or_default().to_string_lossy();
    let is_recipe = [".toml", ".json", ".yaml", ".yml"].iter().any(|end| name.ends_with(end));
    let is_dockerfile = name
        .split('.')
        .any(|part| DEFAULT_NAMES.iter().any(|known| part.eq_ignore_ascii_case(known)));
    if is_dockerfile && !is_recipe {
        let message = format!("{text} is a Dockerfile's name, and the argument is its folder");
        let hint = format!("write `pinfold image build DIR -f {text}`");
        return Err(Error::new(code::INVALID_JOB, message, hint));
    }
    Ok(())
}

/// The rest of `file`'s path, if it leads into `context`. What is there is untrusted, so the builder must be the one to
/// read it, since it follows no link out of the context.
fn path_in_context(file: &Path, context: &Path) -> Option<PathBuf> {
    // guard: named-dockerfile-obeys-the-contexts-rules
    let context = context.canonicalize().ok().filter(|_| file != "-")?;
    let file = path::absolute(file).ok()?;
    let mut folder = PathBuf::new();
    let mut parts = file.components();
    while Some(folder.as_path()) != file.parent() {
        folder.push(parts.next()?);
        let Ok(inside) = folder.canonicalize().ok()?.strip_prefix(&context).map(Path::to_owned)
        else {
            continue;
        };
        let inside = inside.join(parts.as_path());
        let depth = inside.components().try_fold(0usize, |depth, part| match part {
            Component::ParentDir => depth.checked_sub(1),
            _ => Some(depth + 1),
        });
        if depth.is_some() {
            return Some(inside.components().collect());
        }
    }
    None
}

/// As in Docker, the path is from the current folder, and may be outside the context.
fn read_dockerfile(path: &Path) -> Result<DockerfileSource> {
    let read = |path| files::read(path, MAX_DOCUMENT_BYTES, code::INVALID_DOCKERFILE);
    let bytes = read(path)?;
    if path == "-" {
        return Ok(DockerfileSource::Given { name: STDIN_NAME.into(), bytes, ignore_file: None });
    }
    let ignore_path = path.with_added_extension("dockerignore");
    let ignore_file = ignore_path.exists().then(|| read(&ignore_path)).transpose()?;
    Ok(DockerfileSource::Given { name: path.display().to_string(), bytes, ignore_file })
}

/// Standard input is either a tar of the context, in which `file` is a path, or a Dockerfile with no context.
fn from_stdin(file: Option<&Path>) -> Result<Source> {
    let conflict = || {
        let message = "standard input holds the Dockerfile or the context, and -f names another";
        Error::new(code::INVALID_JOB, message, "give the context as a folder, or leave out -f")
    };
    if file.is_some_and(|file| file == "-") {
        return Err(conflict());
    }
    let mut bytes = Vec::new();
    let read_more = |bytes: &mut Vec<u8>, limit: u64| {
        let read = InterruptibleStdin.take(limit).read_to_end(bytes);
        read.map_err(|error| Error::io("read", "standard input", error))
    };
    read_more(&mut bytes, TAR_BLOCK_BYTES as u64)?;
    if is_archive(&bytes) {
        let context = BuildContext::Archive(Box::new(Cursor::new(bytes).chain(InterruptibleStdin)));
        let dockerfile = DockerfileSource::InContext(file.map(Path::to_owned));
        return Ok(Source::Dockerfile(context, dockerfile));
    }
    if file.is_some() {
        return Err(conflict());
    }
    // This reads a little past the limit, so that the parser refuses a longer file and never sees a part of one.
    read_more(&mut bytes, MAX_DOCUMENT_BYTES)?;
    let empty_tar = BuildContext::Archive(Box::new(Cursor::new([0; 2 * TAR_BLOCK_BYTES])));
    let dockerfile = DockerfileSource::Given { name: STDIN_NAME.into(), bytes, ignore_file: None };
    Ok(Source::Dockerfile(empty_tar, dockerfile))
}

fn is_archive(start: &[u8]) -> bool {
    COMPRESSION_MAGIC.iter().any(|magic| start.starts_with(magic))
        || start
            .get(TAR_MAGIC_OFFSET..)
            .is_some_and(|rest| rest.starts_with(b"ustar\0") || rest.starts_with(b"ustar  \0"))
}

/// Standard input, whose reads fail after a cancelling signal, so that a stalled writer cannot hold the build.
struct InterruptibleStdin;

impl Read for InterruptibleStdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let stdin = stdio::stdin();
        while !signals::cancelled() {
            match poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&SIGNAL_CHECK_INTERVAL)) {
                Ok(0) | Err(Errno::INTR) => {}
                _ => return Ok(rustix::io::read(stdin, buffer)?),
            }
        }
        signals::note_build_has_work();
        Err(io::Error::other(pinfold_engine::cancelled()))
    }
}
