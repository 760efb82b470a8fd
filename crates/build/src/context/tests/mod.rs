mod archives;
mod folders;

use std::fmt::Debug;
use std::io::Read;
use std::path::Path;

use pinfold_config::BuildSettings;
use pinfold_engine::DockerfileSource;
use pinfold_model::{Error, Result};

use super::Context;
use crate::tree::{Entry, EntryKind, FileTree};

/// A Dockerfile from outside the context.
fn given() -> DockerfileSource {
    DockerfileSource::Given { name: "Given".into(), bytes: Vec::new(), ignore_file: None }
}

fn limits(max_context_size: u64, max_context_files: u64) -> BuildSettings {
    BuildSettings { max_context_size, max_context_files }
}

#[track_caller]
fn refusal<T>(result: Result<T>, code: &str) -> Error {
    let Err(error) = result else { panic!("expected {code}") };
    assert_eq!(error.code, code, "{error}");
    error
}

impl Context {
    #[track_caller]
    fn entry(&self, path: impl AsRef<Path> + Debug) -> Entry {
        let entry = self.resolve(path.as_ref(), true).unwrap();
        entry.unwrap_or_else(|| panic!("{path:?} is missing"))
    }

    fn lacks(&self, path: impl AsRef<Path>) -> bool {
        self.resolve(path.as_ref(), true).unwrap().is_none()
    }

    fn text(&self, file: &Entry) -> Result<String> {
        let mut text = String::new();
        self.open(file)?.read_to_string(&mut text).unwrap();
        Ok(text)
    }

    /// Every entry, as `FOLDER/`, `FILE=TEXT`, `LINK->TARGET` or `FIFO|`. An empty file is only its path.
    fn listing(&self) -> String {
        let mut words = Vec::new();
        let mut pending = vec![self.entry("/")];
        while let Some(entry) = pending.pop() {
            let path = entry.path.display();
            words.push(match &entry.kind {
                EntryKind::File { size: 0 } => path.to_string(),
                EntryKind::File { .. } => format!("{path}={}", self.text(&entry).unwrap()),
                EntryKind::Folder => format!("{path}/"),
                EntryKind::Link(target) => format!("{path}->{}", target.display()),
                EntryKind::Fifo => format!("{path}|"),
            });
            pending.extend(self.children(&entry).unwrap().into_iter().rev());
        }
        words[1..].join(" ")
    }
}

#[test]
fn an_empty_context_has_only_its_top() {
    let context = Context::empty();
    assert_eq!((context.entry("/"), context.listing()), (Entry::top(), String::new()));
}
