//! The files that go into a tool's sandbox. A manifest is untrusted, so none may come from outside its
//! folder or the workspace, or from the state folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, Writing};
use pinfold_manifest::{FILES_FOLDER, Manifest, Source};
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{ArtifactPattern, Error, Recipe, RecipeFile, Result, code};
use serde_json::{Map, Value};

use super::Tool;

const MAX_FILES: usize = 100_000;

/// By their paths from the sandbox's working folder.
pub(super) struct Bundle(BTreeMap<PathBuf, Item>);

enum Item {
    Text(String),
    File(PathBuf),
    Link(PathBuf),
    Folder,
}

/// What stands for each token in a file's path.
pub(super) struct Tokens([(&'static str, String); 4]);

impl Tokens {
    pub(super) fn new(id: &str, manifest: &Manifest) -> Self {
        let plain = |c: char| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' };
        let tool: String = manifest
            .id
            .as_deref()
            .filter(|id| !id.is_empty())
            .unwrap_or("tool")
            .chars()
            .map(plain)
            .collect();
        let date = time::UtcDateTime::now().date().to_string();
        Self([
            ("<runId>", id.to_owned()),
            ("<workflowId>", tool.clone()),
            ("<toolId>", tool),
            ("<isoDate>", date),
        ])
    }

    pub(super) fn fill(&self, path: &str) -> String {
        self.0.iter().fold(path.to_owned(), |path, (token, value)| path.replace(token, value))
    }
}

impl Bundle {
    pub(super) fn gather(
        tool: &Tool,
        workspace: Option<&Path>,
        tokens: &Tokens,
        state: &Path,
    ) -> Result<Self> {
        let (mut bundle, state) =
            (Self(BTreeMap::new()), fs::canonicalize(state).unwrap_or_default());
        let whole = [Source::Local { path: ".".into(), at: ".".into() }];
        for source in if tool.manifest.code.is_empty() { &whole } else { &tool.manifest.code[..] } {
            match source {
                Source::Inline { path, content } => {
                    bundle.insert(path.as_ref(), Item::Text(content.clone()))?
                }
                Source::Local { path, at } => {
                    bundle.add(&inside(&tool.folder, path.as_ref())?, at.as_ref(), &state, None)?
                }
            }
        }
        if let Some(workspace) = workspace {
            bundle.add_inputs(&tool.manifest, workspace, tokens, &state)?;
            bundle.add_output_folders(&tool.manifest, workspace)?;
        }
        Ok(bundle)
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.0.contains_key(Path::new(path))
    }

    /// The bundle's own lists of packages, which are installed with its needs.
    pub(super) fn lists(&self) -> Result<BTreeMap<String, RecipeFile>> {
        let read = |name: &str| match self.0.get(Path::new(name)) {
            Some(Item::Text(text)) => Ok(Some(text.clone())),
            Some(Item::File(path)) => {
                fs::read_to_string(path).map(Some).map_err(|error| Error::io("read", path, error))
            }
            _ => Ok(None),
        };
        let package =
            read("package.json")?.map(|text| without_scripts(&text)).transpose()?.flatten();
        let lists = [
            (
                Recipe::NPM,
                "package-lock.json",
                read("package-lock.json")?.filter(|_| package.is_some()),
            ),
            (Recipe::NPM, "package.json", package),
            (Recipe::PIP, "requirements.txt", read("requirements.txt")?),
        ];
        let file = |(folder, name, content): (_, _, Option<_>)| {
            Some((
                format!("{folder}/{name}"),
                RecipeFile { content: Some(content?), ..RecipeFile::default() },
            ))
        };
        Ok(lists.into_iter().filter_map(file).collect())
    }

    pub(super) fn deliver(&self, files: &mut dyn Files) -> Result<()> {
        files.make_folder(FILES_FOLDER.as_ref())?;
        self.0.iter().try_for_each(|(at, item)| match item {
            Item::Text(text) => files.write(at, Writing::default(), &mut text.as_bytes()).map(drop),
            Item::Folder => files.make_folder(&Path::new(".").join(at)),
            Item::Link(target) => files.make_link(at, target),
            Item::File(path) => {
                let opened = File::open(path)
                    .and_then(|file| Ok((file.metadata()?.permissions().mode(), file)));
                let (mode, mut file) = opened.map_err(|error| Error::io("read", path, error))?;
                let mode = (mode & 0o100 != 0).then_some(0o755);
                files.write(at, Writing { offset: None, mode }, &mut file).map(drop)
            }
        })
    }

    fn add_inputs(
        &mut self,
        manifest: &Manifest,
        workspace: &Path,
        tokens: &Tokens,
        state: &Path,
    ) -> Result<()> {
        for (key, binding) in &manifest.inputs {
            let written = match binding.is_pattern {
                true => before_wildcards(key),
                false => tokens.fill(&binding.path).into(),
            };
            let path = inside(workspace, &written)?;
            if !(path.is_file() || binding.is_pattern && path.is_dir()) || path.starts_with(state) {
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
            if folder == Path::new(key) && !(binding.is_pattern && is_folder) {
                folder.pop();
            }
            self.insert(&Path::new(FILES_FOLDER).join(folder), Item::Folder)?;
        }
        Ok(())
    }

    /// With `wanted`, only the files whose place in the sandbox matches it are added.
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
        let is_wanted = wanted
            .is_none_or(|own| if kind.is_dir() { own.reaches_into(name) } else { own.takes(name) });
        if path.starts_with(state) || path.ends_with(".git") || !is_wanted {
            Ok(())
        } else if kind.is_dir() {
            self.insert(at, Item::Folder)?;
            fs::read_dir(path).map_err(failed)?.try_for_each(|entry| {
                let name = entry.map_err(failed)?.file_name();
                self.add(&path.join(&name), &at.join(&name), state, wanted)
            })
        } else if kind.is_symlink() {
            self.insert(at, Item::Link(fs::read_link(path).map_err(failed)?))
        } else if kind.is_file() {
            let at = if at == "." { path.file_name().map_or(at, Path::new) } else { at };
            self.insert(at, Item::File(path.to_owned()))
        } else {
            Ok(())
        }
    }

    fn insert(&mut self, at: &Path, item: Item) -> Result<()> {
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

/// A build is outside the tool's limits, so the tool's own code must not run there. `None` if there is
/// nothing to install.
fn without_scripts(package: &str) -> Result<Option<String>> {
    let mut fields: Map<String, Value> =
        document::parse("package.json".as_ref(), package.as_bytes(), code::INVALID_MANIFEST)?;
    fields.remove("scripts");
    let lists = ["dependencies", "optionalDependencies"].map(|name| fields.get(name)?.as_object());
    let has_any = lists.into_iter().flatten().any(|list| !list.is_empty());
    Ok(has_any.then(|| Value::from(fields).to_string()))
}

/// The start of a pattern that is a plain path.
fn before_wildcards(pattern: &str) -> PathBuf {
    pattern.split('/').take_while(|part| !part.contains(['*', '?', '['])).collect()
}

/// Git keeps logins there, and runs what its settings name.
pub(super) fn is_in_git(path: &Path) -> bool {
    path.iter().any(|name| name.eq_ignore_ascii_case(".git"))
}

/// Where `path` leads, which links must not take out of `top`.
pub(super) fn inside(top: &Path, path: &Path) -> Result<PathBuf> {
    let find = |path: &Path| fs::canonicalize(path).map_err(|error| Error::io("find", path, error));
    let (top, found) = (find(top)?, find(&top.join(path))?);
    let is_inside = found.strip_prefix(&top).is_ok_and(|rest| !is_in_git(rest));
    is_inside.then_some(found).ok_or_else(|| {
        let message = format!("{} leads out of {}, or into .git", path.display(), top.display());
        Error::new(code::INVALID_MANIFEST, message, "put the file itself there, not a link")
    })
}

pub(super) fn read_inside(top: &Path, path: &Path, state: Option<&Path>) -> Result<Vec<u8>> {
    let found = inside(top, path)?;
    if !found.is_file()
        || state
            .and_then(|state| state.canonicalize().ok())
            .is_some_and(|state| found.starts_with(state))
    {
        let message = format!("{} is not a file that a manifest may read", path.display());
        return Err(Error::new(code::INVALID_MANIFEST, message, "name a regular file beside it"));
    }
    read_document(&found)
}

/// Stops just past the size that any document may have.
pub(super) fn read_document(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| Error::io("read", path, error))
}
