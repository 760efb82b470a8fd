//! Reads the data in a manifest's file, which is YAML, JSON, or Markdown with YAML front matter.

use std::collections::BTreeMap;
use std::path::Path;

use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{Result, code};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::invalid;

/// Unknown top-level keys belong to other programs, and are ignored. But a misspelling of one of these
/// would silently drop a limit or a file, so it is refused.
const CRITICAL_KEYS: [&str; 8] =
    ["runner", "runtime", "engine", "limits", "secrets", "network", "inputsFiles", "outputsFiles"];

pub(crate) fn read<T: DeserializeOwned>(name: &Path, bytes: &[u8]) -> Result<T> {
    // An oversized file may be cut in mid-character, so it goes straight to the parser, which refuses it.
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        return parse(name, bytes);
    }
    let data = extract_data(name, document::decode(name, bytes, code::INVALID_MANIFEST)?)?;
    let fields: Option<BTreeMap<String, IgnoredAny>> = parse(name, data.as_bytes())?;
    let fields = fields.unwrap_or_default();
    if fields.is_empty() {
        return Err(invalid(
            format!("{} has no fields", name.display()),
            "give it `runner` or `run`",
        ));
    }
    for key in fields.keys() {
        if let Some(intended) = misspelt_critical_key(key) {
            let message = format!("{}: unknown field `{key}`", name.display());
            return Err(invalid(message, &format!("did you mean `{intended}`?")));
        }
    }
    parse(name, data.as_bytes())
}

/// The critical key that `key` is one edit away from, ignoring case and separators.
fn misspelt_critical_key(key: &str) -> Option<&'static str> {
    if CRITICAL_KEYS.contains(&key) {
        return None;
    }
    let normalize = |key: &str| key.to_lowercase().replace(['_', '-', ' '], "");
    let key = normalize(key);
    CRITICAL_KEYS.into_iter().find(|known| strsim::osa_distance(&key, &normalize(known)) <= 1)
}

/// Returns the front matter if there is any, and otherwise the whole text.
fn extract_data(name: &Path, text: String) -> Result<String> {
    let extension = name.extension().unwrap_or_default().to_ascii_lowercase();
    let extension = extension.to_str().unwrap_or_default();
    // In a YAML file, `---` only starts a document.
    if !matches!(extension, "yaml" | "yml")
        && let Some(front_matter) = front_matter(&text)
    {
        return Ok(front_matter);
    }
    if matches!(extension, "md" | "mdx" | "markdown") {
        let message = format!("{} has no front matter", name.display());
        return Err(invalid(message, "put the manifest at its top, between two lines of ---"));
    }
    Ok(text)
}

/// The lines between the first two fences. Blank lines are put before them, so that errors have the
/// file's own line numbers.
fn front_matter(text: &str) -> Option<String> {
    let is_fence = |line: &str| matches!(line.trim_end(), "---" | "...");
    let blank_lines = text.lines().take_while(|line| line.trim().is_empty()).count();
    let mut lines = text.lines().skip(blank_lines);
    if !is_fence(lines.next()?) {
        return None;
    }
    let length = lines.clone().position(is_fence)?;
    let body = lines.take(length).collect::<Vec<_>>().join("\n");
    Some(format!("{}{body}\n", "\n".repeat(blank_lines + 1)))
}

fn parse<T: DeserializeOwned>(name: &Path, bytes: &[u8]) -> Result<T> {
    document::parse(name, bytes, code::INVALID_MANIFEST)
}
