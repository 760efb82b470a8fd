//! The files that go into a tool's sandbox. A manifest is untrusted, so none may come from outside its
//! folder or the workspace, or from the state folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, Writing};
use pinfold_manifest::{CodeSource, FILES_FOLDER, Manifest};
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{ArtifactPattern, Error, Recipe, RecipeFile, Result, code};
use serde_json::{Map, Value};

use super::Tool;

const MAX_FILES: usize = 100_000;

/// The files to copy, keyed by their paths relative to the sandbox's working folder.
pub(super) struct Bundle(BTreeMap<PathBuf, BundleEntry>);

enum BundleEntry {
    Text(String),
    File(PathBuf),
    Symlink(PathBuf),
    Folder,
}

/// The value of each token that a file's path may hold.
pub(super) struct PathTokens([(&'static str, String); 4]);

impl PathTokens {
    pub(super) fn new(id: &str, manifest: &Manifest) -> Self {
        let name = manifest.id.as_deref().filter(|name| !name.is_empty()).unwrap_or("tool");
        let tool = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
        let date = time::UtcDateTime::now().date().to_string();
        Self([
            ("<runId>", id.to_owned()),
            ("<workflowId>", tool.clone()),
            ("<toolId>", tool),
            ("<isoDate>", date),
        ])
    }

    pub(super) fn expand(&self, path: &str) -> String {
        self.0.iter().fold(path.to_owned(), |path, (token, value)| path.replace(token, value))
    }
}

impl Bundle {
    /// Lists the tool's code and, if it has a workspace, its inputs and the folders for its outputs.
    #[tracing::instrument(name = "gather_bundle", level = "debug", skip_all)]
    pub(super) fn gather(
        tool: &Tool,
        workspace: Option<&Path>,
        tokens: &PathTokens,
        state: &Path,
    ) -> Result<Self> {
        let mut bundle = Self(BTreeMap::new());
        let state = fs::canonicalize(state).unwrap_or_default();
        let whole_folder = [CodeSource::Local { path: ".".into(), at: ".".into() }];
        let sources =
            if tool.manifest.code.is_empty() { &whole_folder } else { &tool.manifest.code[..] };
        for source in sources {
            match source {
                CodeSource::Inline { path, content } => {
                    bundle.insert(path.as_ref(), BundleEntry::Text(content.clone()))?;
                }
                CodeSource::Local { path, at } => {
                    let path = resolve_inside(&tool.folder, path.as_ref())?;
                    bundle.add(&path, at.as_ref(), &state, None)?;
                }
            }
        }
        if let Some(workspace) = workspace {
            bundle.add_inputs(&tool.manifest, workspace, tokens, &state)?;
            bundle.add_output_folders(&tool.manifest, workspace)?;
        }
        Ok(bundle)
    }

    pub(super) fn contains(&self, path: &str) -> bool {
        self.0.contains_key(Path::new(path))
    }

    /// The code's own package lists, keyed by their paths in the image. They are installed with its needs.
    pub(super) fn package_lists(&self) -> Result<BTreeMap<String, RecipeFile>> {
        let read = |name: &str| match self.0.get(Path::new(name)) {
            Some(BundleEntry::Text(text)) => Ok(Some(text.clone())),
            Some(BundleEntry::File(path)) => {
                fs::read_to_string(path).map(Some).map_err(|error| Error::io("read", path, error))
            }
            _ => Ok(None),
        };
        let mut lists = BTreeMap::new();
        let mut add = |folder: &str, name: &str, content: Option<String>| {
            if content.is_some() {
                lists.insert(
                    format!("{folder}/{name}"),
                    RecipeFile { content, ..RecipeFile::default() },
                );
            }
        };
        if let Some(text) = read("package.json")?
            && let Some(package) = without_scripts(&text)?
        {
            add(Recipe::NPM, "package.json", Some(package));
            add(Recipe::NPM, "package-lock.json", read("package-lock.json")?);
        }
        add(Recipe::PIP, "requirements.txt", read("requirements.txt")?);
        Ok(lists)
    }

    #[tracing::instrument(name = "copy_bundle", level = "debug", skip_all, fields(entries = self.0.len()))]
    pub(super) fn copy_into(&self, files: &mut dyn Files) -> Result<()> {
        files.make_folder(FILES_FOLDER.as_ref())?;
        for (at, entry) in &self.0 {
            match entry {
                BundleEntry::Text(text) => {
                    files.write(at, Writing::default(), &mut text.as_bytes())?;
                }
                BundleEntry::Folder => files.make_folder(&Path::new(".").join(at))?,
                BundleEntry::Symlink(target) => files.make_link(at, target)?,
                BundleEntry::File(path) => {
                    let failed = |error| Error::io("read", path, error);
                    let mut file = File::open(path).map_err(failed)?;
                    let is_executable =
                        file.metadata().map_err(failed)?.permissions().mode() & 0o100 != 0;
                    let mode = is_executable.then_some(0o755);
                    files.write(at, Writing { offset: None, mode }, &mut file)?;
                }
            }
        }
        Ok(())
    }

    fn add_inputs(
        &mut self,
        manifest: &Manifest,
        workspace: &Path,
        tokens: &PathTokens,
        state: &Path,
    ) -> Result<()> {
        for (key, binding) in &manifest.inputs {
            let relative = if binding.is_pattern {
                before_wildcards(key)
            } else {
                tokens.expand(&binding.path).into()
            };
            let path = resolve_inside(workspace, &relative)?;
            let is_right_kind = path.is_file() || (binding.is_pattern && path.is_dir());
            // guard: manifest-input-is-not-in-the-state-folder
            let is_in_state_folder = path.starts_with(state);
            if !is_right_kind || is_in_state_folder {
                return Err(Error::new(
                    code::INVALID_MANIFEST,
                    format!("the input {key:?} is not a file that it may have"),
                    "name a regular file",
                ));
            }
            let wanted = ArtifactPattern::new(&format!("{FILES_FOLDER}/{key}"))?;
            let at = Path::new(FILES_FOLDER).join(before_wildcards(key));
            self.add(&path, &at, state, Some(&wanted))?;
        }
        Ok(())
    }

    /// Makes the folders that the tool will write its outputs in.
    fn add_output_folders(&mut self, manifest: &Manifest, workspace: &Path) -> Result<()> {
        for (key, binding) in &manifest.outputs {
            let mut folder = before_wildcards(key);
            let is_folder = binding.path.ends_with('/') || workspace.join(key).is_dir();
            let has_wildcards = folder != Path::new(key);
            let names_a_folder = binding.is_pattern && is_folder;
            if !has_wildcards && !names_a_folder {
                // The key names a file, so the tool needs the folder above it.
                folder.pop();
            }
            self.insert(&Path::new(FILES_FOLDER).join(folder), BundleEntry::Folder)?;
        }
        Ok(())
    }

    /// Adds `path` and all below it, at `at`. With `wanted`, only files whose path in the sandbox matches are added.
    fn add(
        &mut self,
        path: &Path,
        at: &Path,
        state: &Path,
        wanted: Option<&ArtifactPattern>,
    ) -> Result<()> {
        let failed = |error| Error::io("read", path, error);
        let kind = fs::symlink_metadata(path).map_err(failed)?.file_type();
        let name = at.to_string_lossy();
        let name = name.trim_end_matches('/');
        let is_wanted = wanted.is_none_or(|pattern| {
            if kind.is_dir() { pattern.reaches_into(name) } else { pattern.takes(name) }
        });
        if path.starts_with(state) || path.ends_with(".git") || !is_wanted {
            Ok(())
        } else if kind.is_dir() {
            self.insert(at, BundleEntry::Folder)?;
            for entry in fs::read_dir(path).map_err(failed)? {
                let name = entry.map_err(failed)?.file_name();
                self.add(&path.join(&name), &at.join(&name), state, wanted)?;
            }
            Ok(())
        } else if kind.is_symlink() {
            self.insert(at, BundleEntry::Symlink(fs::read_link(path).map_err(failed)?))
        } else if kind.is_file() {
            // A single file that is copied to the working folder keeps its name.
            let at = if at == "." { path.file_name().map_or(at, Path::new) } else { at };
            self.insert(at, BundleEntry::File(path.to_owned()))
        } else {
            // Sockets, pipes and devices are not copied.
            Ok(())
        }
    }

    fn insert(&mut self, at: &Path, item: BundleEntry) -> Result<()> {
        self.0.insert(at.iter().filter(|name| *name != ".").collect(), item);
        if self.0.len() > MAX_FILES {
            let message = format!("the tool's code has more than {MAX_FILES} files");
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                message,
                "give it a folder of its own, or set `code`",
            ));
        }
        Ok(())
    }
}

/// Removes `scripts`, since a build is outside the tool's limits and must not run its code. `None` if there is
/// nothing to install.
fn without_scripts(package: &str) -> Result<Option<String>> {
    let mut fields: Map<String, Value> =
        document::parse("package.json".as_ref(), package.as_bytes(), code::INVALID_MANIFEST)?;
    // guard: manifest-build-runs-no-package-scripts
    fields.remove("scripts");
    let lists = ["dependencies", "optionalDependencies"].map(|name| fields.get(name)?.as_object());
    let has_any = lists.into_iter().flatten().any(|list| !list.is_empty());
    Ok(has_any.then(|| Value::from(fields).to_string()))
}

/// The start of a pattern that is a plain path.
fn before_wildcards(pattern: &str) -> PathBuf {
    pattern.split('/').take_while(|part| !part.contains(['*', '?', '['])).collect()
}

/// `.git` is off limits, since Git keeps logins there and runs the programs that its settings name.
pub(super) fn is_in_git(path: &Path) -> bool {
    path.iter().any(|name| name.eq_ignore_ascii_case(".git"))
}

/// Resolves `path` within `top`, and refuses it if links lead out of `top` or into `.git`.
pub(super) fn resolve_inside(top: &Path, path: &Path) -> Result<PathBuf> {
    let find = |path: &Path| fs::canonicalize(path).map_err(|error| Error::io("find", path, error));
    let top = find(top)?;
    let resolved = find(&top.join(path))?;
    // guard: manifest-link-stays-in-its-folder
    let below_top = resolved.strip_prefix(&top).ok();
    if below_top.is_none_or(is_in_git) {
        let message = format!("{} leads out of {}, or into .git", path.display(), top.display());
        return Err(Error::new(
            code::INVALID_MANIFEST,
            message,
            "put the file itself there, not a link",
        ));
    }
    Ok(resolved)
}

/// Reads a regular file within `top`. With `state`, a file in that folder is refused.
pub(super) fn read_inside(top: &Path, path: &Path, state: Option<&Path>) -> Result<Vec<u8>> {
    let resolved = resolve_inside(top, path)?;
    let state = state.and_then(|state| state.canonicalize().ok());
    if !resolved.is_file() || state.is_some_and(|state| resolved.starts_with(state)) {
        let message = format!("{} is not a file that a manifest may read", path.display());
        return Err(Error::new(code::INVALID_MANIFEST, message, "name a regular file beside it"));
    }
    read_document(&resolved)
}

/// Reads one byte more than a document may have, so that the parser can refuse a larger file.
pub(super) fn read_document(path: &Path) -> Result<Vec<u8>> {
    let failed = |error| Error::io("read", path, error);
    let file = File::open(path).map_err(failed)?;
    let mut bytes = Vec::new();
    file.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes).map_err(failed)?;
    Ok(bytes)
}
