//! Finds the files that a job's patterns name, hashes them, and hands them to the caller.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Artifact, ArtifactPattern, Digest, Error, FileInfo, FileKind, Result, code};

use super::walk::walk_past;
use crate::{Attachment, Capture, Files, Notice, ProviderRequest, Session};

const MAX_ARTIFACTS: usize = 10_000;
/// A file is read in chunks of this size, between which a cancel is noticed.
const CHUNK_BYTES: u64 = 4 * MIB;

/// Where artifacts' contents go.
pub trait ArtifactSink: Sync {
    /// `path` is relative, has no `..`, and was chosen by the job.
    fn create(&self, path: &str, executable: bool) -> io::Result<File>;

    /// Called before each artifact is created, and for the patch. An error means that this many bytes
    /// cannot be kept, and fails the job.
    fn reserve(&self, _bytes: u64) -> Result<()> {
        Ok(())
    }
}

/// Keeps artifacts in one folder, under names that no job has chosen.
pub struct ArtifactStore(pub PathBuf);

impl ArtifactStore {
    /// Opens an artifact that an outcome has `listed`. Any other file here may be incomplete.
    pub fn open(&self, listed: &[Artifact], path: &str) -> Result<File> {
        let artifact = listed.iter().find(|artifact| artifact.path == path);
        artifact.and_then(|artifact| self.open_if_complete(artifact)).ok_or_else(|| {
            let hint = "use a path from the outcome's `artifacts`, while its output is kept";
            Error::new(code::FILE_NOT_FOUND, "there is no such artifact", hint)
        })
    }

    /// A power cut can leave even a listed file short.
    fn open_if_complete(&self, artifact: &Artifact) -> Option<File> {
        let file = File::open(self.file_for(&artifact.path)).ok()?;
        (file.metadata().ok()?.len() == artifact.size_bytes).then_some(file)
    }

    fn file_for(&self, path: &str) -> PathBuf {
        self.0.join(format!("{}.artifact", Digest::of(path).hex()))
    }
}

impl ArtifactSink for ArtifactStore {
    fn create(&self, path: &str, _: bool) -> io::Result<File> {
        fs::create_dir_all(&self.0).and_then(|()| File::create(self.file_for(path)))
    }
}

/// Checks that the caller has room to keep the patch.
pub(super) fn reserve_for_patch(attachment: &Attachment, patch: &str) -> Result<()> {
    let Some(sink) = attachment.artifacts else { return Ok(()) };
    // The patch is kept as a string in the outcome's JSON, where escapes make it longer.
    let bytes = serde_json::to_string(patch).map_or(patch.len(), |json| json.len());
    sink.reserve(bytes as u64)
        .map_err(|error| error.with_code(code::PATCH_FAILED).context("cannot keep the patch"))
}

/// Brings back the job's artifacts. Even after an error, `found` lists those that came back whole.
#[tracing::instrument(name = "collect_artifacts", level = "debug", skip_all)]
pub(super) fn collect(
    request: &ProviderRequest,
    session: &dyn Session,
    attachment: &Attachment,
    found: &mut Vec<Artifact>,
) -> Result<()> {
    let texts = &request.job.artifacts;
    if texts.is_empty() {
        return Ok(());
    }
    let patterns =
        texts.iter().map(|text| ArtifactPattern::new(text)).collect::<Result<Vec<_>>>()?;
    // Holes and hard links could otherwise make far more than the sandbox had room for.
    let max_bytes = request.limits.scratch_disk_mib * MIB;
    let fetched = fetch_matching(&mut *session.files()?, &patterns, max_bytes, attachment, found);
    found.sort_by(|a, b| a.path.cmp(&b.path));
    fetched.map_err(|error| match error.code.as_str() {
        code::CANCELLED => error,
        _ => error.with_code(code::ARTIFACTS_FAILED).context("cannot bring back the artifacts"),
    })?;
    for (text, pattern) in texts.iter().zip(&patterns) {
        if !found.iter().any(|artifact| pattern.takes(&artifact.path)) {
            (attachment.notify)(Notice::NoArtifactMatches { pattern: text.clone() });
        }
    }
    Ok(())
}

fn fetch_matching(
    files: &mut dyn Files,
    patterns: &[ArtifactPattern],
    max_bytes: u64,
    attachment: &Attachment,
    found: &mut Vec<Artifact>,
) -> Result<()> {
    let is_wanted = |name: &str| patterns.iter().any(|pattern| pattern.takes(name));
    // An unreadable folder is an error only if a pattern asks for all of it. One that is merely
    // searched may well hold nothing that was asked for.
    let on_unreadable = |folder: &Path, error: Error| {
        let name = folder.to_string_lossy();
        if error.code != code::FILE_DENIED || is_wanted(&name) {
            return Err(error);
        }
        let warning = format!("the folder {name:?} cannot be read, so no artifact comes from it");
        (attachment.notify)(Notice::Warning(warning));
        Ok(())
    };
    let mut bytes_left = max_bytes;
    walk_past(files, ".".as_ref(), &on_unreadable, &mut |files, path, info| {
        attachment.control.check_uncancelled()?;
        let name = path.to_string_lossy();
        if info.kind == FileKind::File && is_wanted(&name) {
            if info.size_bytes > bytes_left || found.len() >= MAX_ARTIFACTS {
                let max = format_size(max_bytes);
                let message = format!("there are more than {MAX_ARTIFACTS}, or more than {max}");
                let hint = "name fewer, pack them in an archive, or raise --disk";
                return Err(Error::new(code::ARTIFACTS_FAILED, message, hint));
            }
            bytes_left -= info.size_bytes;
            found.push(fetch(files, path, info, attachment)?);
        }
        Ok(patterns.iter().any(|pattern| pattern.reaches_into(&name)))
    })
}

fn fetch(
    files: &mut dyn Files,
    path: &Path,
    info: &FileInfo,
    attachment: &Attachment,
) -> Result<Artifact> {
    let name = path.to_str().ok_or_else(|| {
        let message = format!("the name {} is not UTF-8", path.display());
        Error::new(code::ARTIFACTS_FAILED, message, "rename it")
    })?;
    let destination: Box<dyn Write> = match attachment.artifacts {
        Some(sink) => {
            sink.reserve(info.size_bytes)?;
            let is_executable = info.mode & 0o100 != 0;
            Box::new(
                sink.create(name, is_executable).map_err(|error| Error::io("save", path, error))?,
            )
        }
        None => Box::new(io::sink()),
    };
    let mut hashed = Capture::new(destination, 0);
    let mut size_bytes = 0;
    for offset in (0..info.size_bytes).step_by(CHUNK_BYTES as usize) {
        if offset > 0 {
            attachment.control.check_uncancelled()?;
        }
        let length = CHUNK_BYTES.min(info.size_bytes - offset);
        size_bytes += files.read(path, offset, Some(length), &mut hashed)?;
    }
    Ok(Artifact { path: name.to_owned(), size_bytes, sha256: hashed.finish().digest.hex() })
}
