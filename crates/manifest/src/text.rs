//! Finds the data in a manifest's file: YAML, JSON, or Markdown with YAML front matter.

use std::collections::BTreeMap;
use std::path::Path;

use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{Result, code};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::invalid;

/// Unknown keys are other programs', but a slip in one of these would drop a limit or a file unseen.
const WEIGHTY: [&str; 8] =
    ["runner", "runtime", "engine", "limits", "secrets", "network", "inputsFiles", "outputsFiles"];

pub(crate) fn read<T: DeserializeOwned>(name: &Path, bytes: &[u8]) -> Result<T> {
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        return parse(name, bytes);
    }
    let data = data(name, document::decode(name, bytes, code::INVALID_MANIFEST)?)?;
    let keys: Option<BTreeMap<String, IgnoredAny>> = parse(name, data.as_bytes())?;
    let keys = keys.filter(|keys| !keys.is_empty()).ok_or_else(|| {
        invalid(format!("{} has no fields", name.display()), "give it `runner` or `run`")
    })?;
    for key in keys.keys().filter(|key| !WEIGHTY.contains(&key.as_str())) {
        let plain = |key: &str| key.to_lowercase().replace(['_', '-', ' '], "");
        let is_near = |own: &&&str| strsim::osa_distance(&plain(key), &plain(own)) <= 1;
        if let Some(meant) = WEIGHTY.iter().find(is_near) {
            let message = format!("{}: unknown field `{key}`", name.display());
            return Err(invalid(message, &format!("did you mean `{meant}`?")));
        }
    }
    parse(name, data.as_bytes())
}

fn data(name: &Path, text: String) -> Result<String> {
    let ending = name.extension().unwrap_or_default().to_ascii_lowercase();
    let is = |endings: &[&str]| endings.iter().any(|own| ending == *own);
    let is_fence = |line: &str| matches!(line.trim_end(), "---" | "...");
    let blank = text.lines().take_while(|line| line.trim().is_empty()).count();
    let mut lines = text.lines().skip(blank);
    let opened = lines.next().filter(|line| is_fence(line) && !is(&["yaml", "yml"]));
    match opened.and_then(|_| lines.clone().position(is_fence)) {
        // Blank lines keep the numbers in errors right.
        Some(count) => {
            Ok("\n".repeat(blank + 1) + &lines.take(count).collect::<Vec<_>>().join("\n") + "\n")
        }
        None if is(&["md", "mdx", "markdown"]) => Err(invalid(
            format!("{} has no front matter", name.display()),
            "put the manifest at its top, between two lines of ---",
        )),
        None => Ok(text),
    }
}

fn parse<T: DeserializeOwned>(name: &Path, bytes: &[u8]) -> Result<T> {
    document::parse(name, bytes, code::INVALID_MANIFEST)
}
