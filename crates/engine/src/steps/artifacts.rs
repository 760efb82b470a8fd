//! Finds the files that a job's patterns name, hashes them, and hands them to the caller.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Artifact, ArtifactPattern, Digest, Error, FileInfo, FileKind, Result, code};

use super::copy::{PIECE_BYTES, walk_past};
use crate::{Attachment, Capture, Files, Notice, Request, Session};

const MAX_ARTIFACTS: usize = 10_000;

/// Where artifacts' contents go.
pub trait ArtifactSink: Sync {
    /// `path` is relative, has no `..`, and was chosen by the job.
    fn create(&self, path: &str, executable: bool) -> io::Result<File>;

    /// Asked before each artifact is made, and for the patch. An error says that so many more bytes
    /// cannot be kept, and fails the job.
    fn reserve(&self, _bytes: u64) -> Result<()> {
        Ok(())
    }
}

/// Keeps artifacts in one folder, under names that no job has chosen.
pub struct Shelf(pub PathBuf);

impl Shelf {
    /// Only those that an outcome has `listed` are whole.
    pub fn open(&self, listed: &[Artifact], path: &str) -> Result<File> {
        let found = listed.iter().find(|artifact| artifact.path == path);
        // A power cut can leave a file short.
        let whole = |artifact: &Artifact| {
            let file = File::open(self.place(path)).ok()?;
            (file.metadata().ok()?.len() == artifact.size_bytes).then_some(file)
        };
        found.and_then(whole).ok_or_else(|| {
            let hint = "use a path from the outcome's `artifacts`, while its output is kept";
            Error::new(code::FILE_NOT_FOUND, "there is no such artifact", hint)
        })
    }

    fn place(&self, path: &str) -> PathBuf {
        self.0.join(format!("{}.artifact", Digest::of(path).hex()))
    }
}

impl ArtifactSink for Shelf {
    fn create(&self, path: &str, _: bool) -> io::Result<File> {
        fs::create_dir_all(&self.0).and_then(|()| File::create(self.place(path)))
    }
}

/// Gives the patch back if the caller has room to keep it.
pub(super) fn reserve_for_patch(attachment: &Attachment, patch: String) -> Result<String> {
    let Some(sink) = attachment.artifacts else { return Ok(patch) };
    // It is kept as a string in the outcome's JSON.
    let bytes = serde_json::to_string(&patch).map_or(patch.len(), |json| json.len());
    sink.reserve(bytes as u64).map(|()| patch).map_err(|error| {
        Error::new(code::PATCH_FAILED, format!("cannot keep the patch: {error}"), error.hint)
    })
}

/// `found` has those that came back whole, even after an error.
pub(super) fn collect(
    request: &Request,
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
    let most_bytes = request.limits.scratch_disk_mib * MIB;
    let mut bytes_left = most_bytes;
    // A folder that is only searched may well hold nothing that was asked for.
    let excuse = |folder: &Path, error: Error| {
        let name = folder.to_string_lossy();
        if error.code != code::FILE_DENIED || patterns.iter().any(|pattern| pattern.takes(&name)) {
            return Err(error);
        }
        let warning = format!("the folder {name:?} cannot be read, so no artifact comes from it");
        (attachment.notify)(Notice::Warning(warning));
        Ok(())
    };
    let walked =
        walk_past(&mut *session.files()?, ".".as_ref(), &excuse, &mut |files, path, about| {
            attachment.control.check_uncancelled()?;
            let name = path.to_string_lossy();
            if about.kind == FileKind::File && patterns.iter().any(|pattern| pattern.takes(&name)) {
                let left = bytes_left
                    .checked_sub(about.size_bytes)
                    .filter(|_| found.len() < MAX_ARTIFACTS);
                bytes_left = left.ok_or_else(|| {
                    let message = format!(
                        "there are more than {MAX_ARTIFACTS}, or more than {}",
                        format_size(most_bytes)
                    );
                    Error::new(
                        code::ARTIFACTS_FAILED,
                        message,
                        "name fewer, pack them in an archive, or raise --disk",
                    )
                })?;
                found.push(fetch(files, path, about, attachment)?);
            }
            Ok(patterns.iter().any(|pattern| pattern.reaches_into(&name)))
        });
    found.sort_by(|a, b| a.path.cmp(&b.path));
    walked.map_err(|error| match error.code.as_str() {
        code::CANCELLED => error,
        _ => Error::new(
            code::ARTIFACTS_FAILED,
            format!("cannot bring back the artifacts: {error}"),
            error.hint,
        ),
    })?;
    for (text, pattern) in texts.iter().zip(&patterns) {
        if !found.iter().any(|artifact| pattern.takes(&artifact.path)) {
            (attachment.notify)(Notice::Warning(format!(
                "no file matches the artifact pattern {text:?}"
            )));
        }
    }
    Ok(())
}

fn fetch(
    files: &mut dyn Files,
    path: &Path,
    about: &FileInfo,
    attachment: &Attachment,
) -> Result<Artifact> {
    let name = path.to_str().ok_or_else(|| {
        Error::new(
            code::ARTIFACTS_FAILED,
            format!("the name {} is not UTF-8", path.display()),
            "rename it",
        )
    })?;
    let sink = attachment.artifacts;
    sink.map_or(Ok(()), |sink| sink.reserve(about.size_bytes))?;
    let onward: Box<dyn Write> = match sink.map(|sink| sink.create(name, about.mode & 0o100 != 0)) {
        Some(file) => Box::new(file.map_err(|error| Error::io("save", path, error))?),
        None => Box::new(io::sink()),
    };
    let mut hashed = Capture::new(onward, 0);
    let mut size_bytes = 0;
    for offset in (0..about.size_bytes).step_by(PIECE_BYTES as usize) {
        if offset > 0 {
            attachment.control.check_uncancelled()?;
        }
        let length = PIECE_BYTES.min(about.size_bytes - offset);
        size_bytes += files.read(path, offset, Some(length), &mut hashed)?;
    }
    Ok(Artifact { path: name.to_owned(), size_bytes, sha256: hashed.finish().digest.hex() })
}
