//! Reads the workspace's markers and tables, and checks that they agree.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::{Result, ToolError};
use crate::mutation::{self, Mutation};
use crate::test_names::TestNames;
use crate::{javascript, rust, source_copy};

const MARKER: &str = "// guard:";
const DEFAULT_SUITE: &str = "pinfold/behaviour";
/// This tool's own tests hold markers as sample text.
const OWN_FOLDER: &str = "crates/guards";

/// One executable of tests.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Suite {
    pub package: String,
    /// The name of a test target, or `lib` for the package's unit tests.
    pub target: String,
}

impl fmt::Display for Suite {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.package, self.target)
    }
}

pub(crate) struct Guard {
    pub name: String,
    /// A filter for the test harness.
    pub test: String,
    pub suite: Suite,
    /// The folder of the suite's package, from the workspace's root.
    pub package_folder: PathBuf,
}

pub(crate) struct Catalog {
    pub guards: Vec<Guard>,
    /// The text of each file that has markers, with its switches, by its path from the workspace's root.
    pub mutated_files: BTreeMap<PathBuf, String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TableEntry {
    test: String,
    #[serde(default)]
    with: String,
    suite: Option<String>,
    #[serde(skip)]
    table: PathBuf,
}

#[derive(Deserialize)]
struct Manifest {
    package: Package,
}

#[derive(Deserialize)]
struct Package {
    name: String,
}

struct Marker<'a> {
    name: &'a str,
    line: usize,
    /// Where the next line of code starts, in bytes.
    code_start: usize,
}

/// Collects every mistake, so that one run shows them all.
struct Loader<'a> {
    workspace: &'a Path,
    entries: BTreeMap<String, TableEntry>,
    package_folders: BTreeMap<String, PathBuf>,
    /// The file and line of each marker that has been met.
    marker_locations: BTreeMap<String, String>,
    mistakes: Vec<String>,
}

impl Catalog {
    pub(crate) fn load(workspace: &Path) -> Result<Self> {
        let mut files = source_copy::source_files(workspace)?;
        files.retain(|file| file.starts_with("crates") && !file.starts_with(OWN_FOLDER));
        let mut loader = Loader {
            workspace,
            entries: BTreeMap::new(),
            package_folders: BTreeMap::new(),
            marker_locations: BTreeMap::new(),
            mistakes: Vec::new(),
        };
        for file in &files {
            loader.read_if_table_or_manifest(file)?;
        }
        let mut mutated_files = BTreeMap::new();
        for file in files {
            if let Some(mutated) = loader.mutate(&file)? {
                mutated_files.insert(file, mutated);
            }
        }
        let guards = loader.guards()?;
        if !loader.mistakes.is_empty() {
            return Err(ToolError::Mistakes(loader.mistakes));
        }
        Ok(Self { guards, mutated_files })
    }
}

impl Loader<'_> {
    fn read_toml<T: DeserializeOwned>(&self, file: &Path) -> Result<T> {
        toml::from_str(&fs_err::read_to_string(self.workspace.join(file))?)
            .map_err(|source| ToolError::Toml { file: file.into(), source: source.into() })
    }

    fn read_if_table_or_manifest(&mut self, file: &Path) -> Result<()> {
        let (Some(folder), Some(file_name)) = (file.parent(), file.file_name()) else {
            return Ok(());
        };
        let file_name = file_name.to_string_lossy();
        if folder.parent() != Some(Path::new("crates")) {
            return Ok(());
        }
        if file_name == "Cargo.toml" {
            let manifest: Manifest = self.read_toml(file)?;
            self.package_folders.insert(manifest.package.name, folder.into());
        } else if file_name.starts_with("guards") && file_name.ends_with(".toml") {
            for (name, mut entry) in self.read_toml::<BTreeMap<String, TableEntry>>(file)? {
                entry.table = file.into();
                if let Some(other) = self.entries.insert(name.clone(), entry) {
                    let other = other.table.display();
                    self.mistakes.push(format!("{}: {name} is also in {other}", file.display()));
                }
            }
        }
        Ok(())
    }

    /// Gives a file's text with its switches, if it has markers.
    fn mutate(&mut self, file: &Path) -> Result<Option<String>> {
        let extension = file.extension().and_then(OsStr::to_str);
        if !matches!(extension, Some("rs" | "js")) {
            return Ok(None);
        }
        let source = fs_err::read_to_string(self.workspace.join(file))?;
        let markers = find_markers(&source);
        if markers.is_empty() {
            return Ok(None);
        }
        let syntax = (extension == Some("rs")).then(|| syn::parse_file(&source)).transpose();
        let syntax = syntax.map_err(|source| ToolError::Syntax { file: file.into(), source })?;

        let mut mutations = Vec::new();
        for marker in markers {
            let location = format!("{}:{}", file.display(), marker.line);
            match self.mutation(&marker, &location, &source, syntax.as_ref()) {
                Ok(mutation) => mutations.push(mutation),
                Err(mistake) => {
                    self.mistakes.push(format!("{location}: {} {mistake}", marker.name))
                }
            }
        }
        Ok(Some(mutation::apply(&source, mutations)))
    }

    /// Joins a marker to its entry, or says what is wrong with it. JavaScript has no `syntax`.
    fn mutation(
        &mut self,
        marker: &Marker,
        location: &str,
        source: &str,
        syntax: Option<&syn::File>,
    ) -> std::result::Result<Mutation, String> {
        if let Some(other) = self.marker_locations.insert(marker.name.into(), location.into()) {
            return Err(format!("is also marked at {other}"));
        }
        if !is_kebab_case(marker.name) {
            return Err("is not a name in kebab-case".into());
        }
        let entry = self.entries.get(marker.name).ok_or("has no entry in a guards.toml")?;
        let replacement = entry.with.trim();
        let code = match syntax {
            Some(file) => rust::marked_code(file, marker.code_start, !replacement.is_empty()),
            None => javascript::marked_code(source, marker.code_start),
        };
        let code = code.ok_or("is not above code that can be replaced: see CONTRIBUTING.md")?;
        if replacement.is_empty() && !code.form.can_be_skipped() {
            return Err("marks a value or a condition, so its entry needs `with`".into());
        }
        if syntax.is_some() {
            rust::check_replacement(replacement)
                .map_err(|error| format!("has a `with` that is not Rust: {error}"))?;
        }
        Ok(Mutation { name: marker.name.into(), code, replacement: replacement.into() })
    }

    /// Checks that each entry has a marker, and names a test that exists.
    fn guards(&mut self) -> Result<Vec<Guard>> {
        let mut names_by_suite = BTreeMap::new();
        let mut guards = Vec::new();
        for (name, entry) in &self.entries {
            let mut report = |mistake: &str| {
                self.mistakes.push(format!("{}: {name} {mistake}", entry.table.display()));
            };
            if !self.marker_locations.contains_key(name) {
                report("has no marker in the source");
            }
            let suite_name = entry.suite.as_deref().unwrap_or(DEFAULT_SUITE);
            let (package, target) = suite_name.split_once('/').unwrap_or_default();
            let Some(package_folder) = self.package_folders.get(package).cloned() else {
                report(&format!("names the suite {suite_name}, which is not PACKAGE/TARGET"));
                continue;
            };
            let names = match names_by_suite.entry(suite_name) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => {
                    unknown.insert(TestNames::read(&self.workspace.join(&package_folder), target)?)
                }
            };
            if entry.test.is_empty() || !names.has_match(&entry.test) {
                report(&format!("names the test {:?}, which is not in {suite_name}", entry.test));
            }
            let suite = Suite { package: package.into(), target: target.into() };
            guards.push(Guard {
                name: name.clone(),
                test: entry.test.clone(),
                suite,
                package_folder,
            });
        }
        Ok(guards)
    }
}

fn is_kebab_case(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    name.split('-').all(|word| !word.is_empty() && word.bytes().all(is_allowed))
}

fn find_markers(source: &str) -> Vec<Marker<'_>> {
    let mut markers: Vec<Marker> = Vec::new();
    // How many of the markers have met their line of code.
    let mut placed = 0;
    let mut line_end = 0;
    for (index, line) in source.split_inclusive('\n').enumerate() {
        line_end += line.len();
        let text = line.trim_start();
        if let Some(name) = text.strip_prefix(MARKER) {
            markers.push(Marker { name: name.trim(), line: index + 1, code_start: source.len() });
        } else if !text.is_empty() && !text.starts_with("//") {
            for marker in &mut markers[placed..] {
                marker.code_start = line_end - text.len();
            }
            placed = markers.len();
        }
    }
    markers
}
