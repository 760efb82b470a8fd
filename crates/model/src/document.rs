//! Parses the files that people write, in TOML, JSON or YAML, with errors that give the line and the field.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_path_to_error::{Deserializer as Tracked, Track};

use crate::error::shorten;
use crate::units::{MIB, format_size};
use crate::{Error, Result, code};

/// The largest job or settings file.
pub const MAX_DOCUMENT_BYTES: u64 = MIB;
/// How much of a field's path, or of the parser's message, an error repeats.
const MAX_QUOTE_BYTES: usize = 300;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Toml,
    Json,
    Yaml,
}

impl Format {
    /// Goes by the file's extension, or by its first line of content if the extension is not a known one.
    fn detect(name: &Path, text: &str) -> Self {
        let extension = name.extension().map(|extension| extension.to_ascii_lowercase());
        match extension.as_ref().and_then(|extension| extension.to_str()) {
            Some("toml") => return Self::Toml,
            Some("json") => return Self::Json,
            Some("yaml" | "yml") => return Self::Yaml,
            _ => {}
        }
        let first_line =
            text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
        match first_line.and_then(|line| line.chars().find(|c| "{[=:".contains(*c))) {
            Some('{') => Self::Json,
            Some('[' | '=') => Self::Toml,
            _ => Self::Yaml,
        }
    }
}

/// Parses the file `name`, whose contents are `bytes`. Errors carry `code`, the line and the field.
pub fn parse<T: DeserializeOwned>(name: &Path, bytes: &[u8], code: &str) -> Result<T> {
    let pages = match code {
        code::INVALID_MANIFEST => "docs/manifests.md",
        code::INVALID_RECIPE => "docs/building.md",
        _ => "docs/jobs.md, docs/policy.md and docs/machines.md",
    };
    parse_documented_in(name, bytes, code, pages)
}

/// As [`parse`]. An error that has no better hint points at `pages`, which list the file's fields.
pub fn parse_documented_in<T: DeserializeOwned>(
    name: &Path,
    bytes: &[u8],
    code: &str,
    pages: &str,
) -> Result<T> {
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        let limit = format_size(MAX_DOCUMENT_BYTES);
        let message = format!("{} is larger than {limit}", name.display());
        return Err(Error::new(
            code,
            message,
            "check the file's name, or move bulk data out of it",
        ));
    }
    let text = decode(name, bytes, code)?;
    let mut track = Track::new();
    let parsed = match Format::detect(name, &text) {
        Format::Toml => from_toml(&text, &mut track),
        Format::Json => from_json(&text, &mut track),
        Format::Yaml => from_yaml(&text, &mut track),
    };
    parsed.map_err(|error| {
        let path = shorten(track.path().to_string(), MAX_QUOTE_BYTES);
        let default_hint = format!("correct that line; the fields are in {pages}");
        let (cause, hint) = split_cause_and_hint(&error.message, &default_hint);
        let line = error.line;
        let error = Error::new(code, cause, hint).with_source(error);
        with_position(name, line, path.trim_end_matches(['.', '?']), error)
    })
}

/// Deserializes JSON that is already parsed. `siblings` are valid keys that the caller has removed from
/// it, and which the hint for a misspelt key should offer too.
pub fn from_value<T: DeserializeOwned>(value: Value, siblings: &[String], code: &str) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path();
        let mut cause = error.inner().to_string();
        let is_unknown_key = cause.starts_with("unknown field") && path.iter().len() == 1;
        if is_unknown_key {
            cause.extend(siblings.iter().map(|name| format!(", `{name}`")));
        }
        let (cause, hint) =
            split_cause_and_hint(&cause, "correct it; /v1/openapi.json lists the fields");
        match shorten(path.to_string(), MAX_QUOTE_BYTES).trim_end_matches(['.', '?']) {
            field if field.is_empty() || is_unknown_key => Error::new(code, cause, hint),
            field => Error::new(code, format!("field `{field}`: {cause}"), hint),
        }
    })
}

/// Adds a position to an error that was found after parsing: the first line that has the field as a key.
pub(crate) fn locate(name: &Path, bytes: &[u8], field: &str, error: Error) -> Error {
    let text = decode(name, bytes, &error.code).unwrap_or_default();
    let key = field.rsplit('.').next().unwrap_or(field);
    let has_key = |line: &str| {
        let without_comment = line.split('#').next().unwrap_or(line);
        let mut after_key = without_comment.split(key).skip(1);
        after_key.any(|rest| rest.trim_start_matches(['"', '\'', ' ']).starts_with([':', '=', ']']))
    };
    let line = text.lines().position(has_key).map(|index| index + 1);
    with_position(name, line, field, error)
}

fn with_position(name: &Path, line: Option<usize>, field: &str, error: Error) -> Error {
    let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
    let field = if field.is_empty() { String::new() } else { format!(", field `{field}`") };
    error.context(format_args!("{}{line}{field}", name.display()))
}

/// A failure of any of the three parsers. It does not keep the parser's own error, which can hold the whole
/// file and so any secret in it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct ParseError {
    line: Option<usize>,
    message: String,
}

fn from_toml<T: DeserializeOwned>(text: &str, track: &mut Track) -> Result<T, ParseError> {
    toml::Deserializer::parse(text)
        .and_then(|parser| T::deserialize(Tracked::new(parser, track)))
        .map_err(|error| {
            let line = error.span().map(|span| line_at(text.as_bytes(), span.start));
            ParseError { line, message: error.message().to_owned() }
        })
}

fn from_json<T: DeserializeOwned>(text: &str, track: &mut Track) -> Result<T, ParseError> {
    let mut parser = serde_json::Deserializer::from_str(text);
    T::deserialize(Tracked::new(&mut parser, track))
        .and_then(|value| parser.end().map(|()| value))
        .map_err(|error| ParseError {
            line: Some(error.line()),
            message: without_position(&error.to_string()),
        })
}

fn from_yaml<T: DeserializeOwned>(text: &str, track: &mut Track) -> Result<T, ParseError> {
    serde_saphyr::with_deserializer_from_str(text, |parser| {
        T::deserialize(Tracked::new(parser, track))
    })
    .map_err(|error| {
        let line = error.location().map(|location| location.line() as usize);
        if matches!(error.without_snippet(), serde_saphyr::Error::UnknownAnchor { .. }) {
            let message = "a value that starts with `*` needs quotes, or must name an anchor";
            return ParseError { line, message: message.into() };
        }
        let text =
            error.without_snippet().render_with_formatter(&serde_saphyr::UserMessageFormatter);
        ParseError { line, message: without_position(&text) }
    })
}

/// Removes a parser's own "at line L column C", since the error's message starts with the line.
fn without_position(message: &str) -> String {
    message.rsplit_once(" at line ").map_or(message, |(text, _)| text).to_owned()
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Splits serde's "unknown field `x`, expected one of `a`, `b`" into a cause and a hint.
///
/// serde offers this only as text. It affects nothing but the wording that the user sees.
fn split_cause_and_hint(cause: &str, default_hint: &str) -> (String, String) {
    if let Some((unknown, choices)) = cause.rsplit_once(", expected ")
        && cause.starts_with("unknown ")
    {
        // Comparing takes time in proportion to the key's length, for each choice.
        let unknown = shorten(unknown.to_owned(), MAX_QUOTE_BYTES);
        let typed = unknown.split('`').nth(1).unwrap_or_default().to_ascii_lowercase();
        let similarity = |name: &&str| (strsim::jaro_winkler(&typed, name) * 100.0) as u32;
        let nearest = choices.split('`').skip(1).step_by(2).max_by_key(similarity);
        return match nearest.filter(|name| similarity(name) >= 75) {
            Some(name) => (unknown, format!("did you mean `{name}`?")),
            None => (unknown, format!("use {choices}")),
        };
    }
    let hint = if cause.ends_with("expected a string") {
        "put the value in quotes"
    } else if cause.contains("sequence") {
        "write a list, such as [\"sh\", \"-c\", \"echo hello\"]"
    } else {
        default_hint
    };
    (shorten(cause.to_owned(), MAX_QUOTE_BYTES), hint.to_owned())
}

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark. Line ends become `\n`.
pub fn decode(name: &Path, bytes: &[u8], code: &str) -> Result<String> {
    let (text, _encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    // No text file has a NUL, and a value with one would be cut short in a command or a variable.
    let is_invalid = |c: char| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER);
    if let Some(offset) = text.find(is_invalid) {
        let line = line_at(text.as_bytes(), offset);
        let message = format!("{}, line {line}: the text is not Unicode", name.display());
        return Err(Error::new(code, message, "save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Job;

    const TOML: &str = "command = ['echo', 'é☃']\n[resources]\nmemory_mib = 64\n";
    const JSON: &str =
        "{\"command\": [\"echo\", \"é☃\"],\n\"resources\": {\n\"memory_mib\": 64}}\n";
    const YAML: &str = "command: [echo, é☃]\nresources:\n  memory_mib: 64\n";
    const SAMPLES: [(&str, &str); 3] = [("j.toml", TOML), ("j.json", JSON), ("j.YML", YAML)];

    fn job(name: &str, bytes: impl AsRef<[u8]>) -> Result<Job> {
        Job::from_file(Path::new(name), bytes.as_ref())
    }

    fn encodings(text: &str) -> Vec<Vec<u8>> {
        let from_windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        vec![
            text.as_bytes().to_vec(),
            from_windows.as_bytes().to_vec(),
            from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            from_windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ]
    }

    #[test]
    fn utf_32_and_unmarked_utf_16_are_refused_with_the_cure() {
        let marked = format!("\u{FEFF}{YAML}");
        let mut files: Vec<Vec<u8>> = vec![
            YAML.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            YAML.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for text in [YAML, &marked] {
            files.push(text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect());
            files.push(text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect());
        }
        for bytes in files {
            let error = job("j.yaml", bytes).unwrap_err();
            assert_eq!((&*error.code, &*error.hint), (code::INVALID_JOB, "save it as UTF-8"));
        }
    }

    #[test]
    fn an_unquoted_wildcard_in_yaml_is_explained() {
        let error = job("j.yaml", "network:\n  deny:\n    - *.a.test\n").unwrap_err();
        assert!(error.message.contains("line 3") && error.message.contains("quotes"), "{error}");
    }

    #[test]
    fn every_format_and_encoding_gives_the_same_job() {
        for (name, text) in SAMPLES {
            for bytes in encodings(text) {
                for name in [name, "no-extension"] {
                    let job = job(name, &bytes).unwrap();
                    assert_eq!(job.command.unwrap(), ["echo", "é☃"]);
                    assert_eq!(job.resources.memory_mib, Some(64));
                }
            }
        }
    }

    #[test]
    fn errors_give_the_line_the_field_and_the_nearest_key() {
        for (name, text) in SAMPLES {
            let error = job(name, text.replace("memory_mib", "memory_mb")).unwrap_err();
            let start = format!("{name}, line 3, field `resources");
            assert!(error.message.starts_with(&start), "{error}");
            assert!(error.message.ends_with("unknown field `memory_mb`"), "{error}");
            assert_eq!(error.hint, "did you mean `memory_mib`?");

            for value in ["\"lots\"", "1"] {
                let error = job(name, text.replace("64", value)).unwrap_err();
                assert!(error.message.contains("line 3, field `resources.memory_mib`"), "{error}");
            }
        }
    }

    #[test]
    fn a_refusal_does_not_grow_with_the_key_or_value_that_it_quotes() {
        let long = "k".repeat(900_000);
        for value in [
            serde_json::json!({&long: 1}),
            serde_json::json!({"resources": {&long: 1}}),
            serde_json::json!({"resource_class": long}),
            serde_json::json!({"allow_root": long}),
            serde_json::json!({"resources": {"memory_mib": long}}),
        ] {
            let from_file = job("j.json", value.to_string()).unwrap_err();
            let from_request = from_value::<Job>(value, &[], code::INVALID_JOB).unwrap_err();
            for Error { code, message, hint, .. } in [from_file, from_request] {
                assert_eq!(code, code::INVALID_JOB);
                assert!(message.contains("kkk…kkk") && message.len() + hint.len() < 1500);
            }
        }
    }

    #[test]
    fn doubtful_files_are_refused() {
        for (name, bytes, expected) in [
            ("j.toml", &b"\n# caf\xE9\n"[..], "line 2: the text is not Unicode"),
            ("j.json", b"{} {}", "trailing"),
            ("j.json", b"{\"user\": \"a\", \"user\": \"b\"}", "duplicate"),
            ("j.yaml", b"user: a\n---\nuser: b\n", "document"),
            ("j.toml", &[b'#'; MAX_DOCUMENT_BYTES as usize + 1], "larger than 1 MiB"),
        ] {
            let error = job(name, bytes).unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB);
            assert!(error.message.contains(expected), "{error}");
        }
    }

    #[test]
    fn yaml_scalars_keep_their_spelling() {
        let job = job("j.yaml", "command: [sleep, 010]\nenv: {V: 3.10, N: no}").unwrap();
        assert_eq!(job.command.unwrap()[1], "010");
        assert_eq!((&*job.env["V"], &*job.env["N"]), ("3.10", "no"));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn decoding_undoes_every_encoding(text in "[a-z][^\\x00\\r\\x1A]{1,20}") {
            for bytes in encodings(&text) {
                prop_assert_eq!(&decode(Path::new("f"), &bytes, "c").unwrap(), &text);
            }
        }

        #[test]
        fn a_damaged_file_is_read_or_named(sample in 0..3usize, at in 0..45usize, byte: u8) {
            let (name, text) = SAMPLES[sample];
            let mut bytes = text.as_bytes().to_vec();
            bytes[at] = byte;
            if let Err(error) = job(name, bytes) {
                prop_assert!(error.message.starts_with(name) && !error.hint.is_empty());
            }
        }
    }
}
