//! The variables that an instruction can see.

use std::collections::{BTreeMap, HashMap};

use super::limits::ENTRY_BYTES;

const PROXY_ARGS: [&str; 5] = ["HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "NO_PROXY", "ALL_PROXY"];

/// Variables, in the order in which each was first set.
#[derive(Debug, Clone, Default)]
pub(super) struct Variables {
    entries: Vec<(String, String)>,
    positions: HashMap<String, usize>,
}

impl Variables {
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.positions.get(name).map(|position| self.entries[*position].1.as_str())
    }

    pub(super) fn set(&mut self, name: &str, value: String) {
        if let Some(position) = self.positions.get(name) {
            self.entries[*position].1 = value;
        } else {
            self.positions.insert(name.to_owned(), self.entries.len());
            self.entries.push((name.to_owned(), value));
        }
    }

    fn size_bytes(&self) -> usize {
        self.entries.iter().map(|(name, value)| ENTRY_BYTES + name.len() + value.len()).sum()
    }
}

/// Each of these overrides those above it.
#[derive(Debug, Clone, Default)]
pub(super) struct Scope {
    /// From the base image. Many Dockerfiles rely on an `ARG PYTHON_VERSION` that overrides the base's variable.
    pub(super) inherited: Variables,
    /// From `ARG`.
    pub(super) args: Variables,
    /// From `ENV`.
    pub(super) env: Variables,
}

impl Scope {
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        [&self.env, &self.args, &self.inherited].into_iter().find_map(|level| level.get(name))
    }

    pub(super) fn run_environment(&self) -> Vec<String> {
        merge(&[&self.inherited, &self.args, &self.env])
    }

    pub(super) fn image_environment(&self) -> Vec<String> {
        merge(&[&self.inherited, &self.env])
    }

    /// The proxy arguments that a `RUN` gets with no `ARG`. Either spelling of one sets both.
    pub(super) fn proxy_environment(&self, build_args: &BTreeMap<String, String>) -> Vec<String> {
        let mut environment = Vec::new();
        for upper in PROXY_ARGS {
            let lower = &upper.to_ascii_lowercase();
            for (name, other) in [(upper, lower.as_str()), (lower, upper)] {
                let value = build_args.get(name).or_else(|| build_args.get(other));
                if let Some(value) = value.filter(|_| self.get(name).is_none()) {
                    environment.push(format!("{name}={value}"));
                }
            }
        }
        environment
    }

    /// Roughly what a copy takes.
    pub(super) fn size_bytes(&self) -> usize {
        self.inherited.size_bytes() + self.args.size_bytes() + self.env.size_bytes()
    }
}

/// Gives each variable as `NAME=VALUE`, in its first place and with its last value.
fn merge(levels: &[&Variables]) -> Vec<String> {
    let mut merged = Variables::default();
    for (name, value) in levels.iter().flat_map(|level| &level.entries) {
        merged.set(name, value.clone());
    }
    merged.entries.iter().map(|(name, value)| format!("{name}={value}")).collect()
}

pub(super) fn is_proxy_arg(name: &str) -> bool {
    PROXY_ARGS.iter().any(|upper| name == *upper || name == upper.to_ascii_lowercase())
}
