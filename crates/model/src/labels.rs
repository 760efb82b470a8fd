//! The names and labels that callers give to jobs and sessions, and the filter that finds them again.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use crate::{Error, Result, code};

/// A name fits in one DNS label.
const MAX_NAME_BYTES: usize = 63;
const MAX_LABELS: usize = 64;
const MAX_LABEL_KEY_BYTES: usize = 128;
const MAX_LABEL_VALUE_BYTES: usize = 4096;
/// For all keys and values together. Labels are copied into every listing and outcome.
const MAX_LABELS_BYTES: usize = 16 * 1024;

/// Ids are 32 hexadecimal digits, and tools commonly shorten them to 12.
const SHORTEST_ID_DIGITS: usize = 12;

/// Whether `text` has the form of an id, or of a shortened one. No valid name does.
pub fn looks_like_id(text: &str) -> bool {
    text.len() >= SHORTEST_ID_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Checks the name of a job or a session. A valid name is safe as a file name and in a URL's path.
pub fn check_name(name: &str) -> Result<()> {
    if !is_identifier(name, MAX_NAME_BYTES, "_.-") {
        let hint = format!(
            "use up to {MAX_NAME_BYTES} letters, digits, `_`, `.` and `-`, starting with a letter or a digit"
        );
        return Err(Error::new(code::INVALID_JOB, format!("{name:?} is not a valid name"), hint));
    }
    if looks_like_id(name) {
        let message = format!("the name {name} could be mistaken for an id");
        let hint = format!(
            "include a character that is not a hexadecimal digit, or use fewer than {SHORTEST_ID_DIGITS}"
        );
        return Err(Error::new(code::INVALID_JOB, message, hint));
    }
    Ok(())
}

/// Checks the labels of a job or a session.
pub fn check_labels(labels: &BTreeMap<String, String>) -> Result<()> {
    if labels.len() > MAX_LABELS {
        let message = format!("a job has at most {MAX_LABELS} labels");
        return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "give it fewer"));
    }
    for (key, value) in labels {
        check_label_key(key)?;
        if value.len() > MAX_LABEL_VALUE_BYTES || value.contains(char::is_control) {
            let message = format!("the value of the label {key} is not valid");
            let hint =
                format!("use up to {MAX_LABEL_VALUE_BYTES} bytes, with no control characters");
            return Err(Error::new(code::INVALID_JOB, message, hint));
        }
    }
    let total_bytes: usize = labels.iter().map(|(key, value)| key.len() + value.len()).sum();
    if total_bytes > MAX_LABELS_BYTES {
        let message = format!("a job's labels may have at most {MAX_LABELS_BYTES} bytes in all");
        return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "use fewer or shorter labels"));
    }
    Ok(())
}

fn check_label_key(key: &str) -> Result<()> {
    if is_identifier(key, MAX_LABEL_KEY_BYTES, "_.-/") {
        return Ok(());
    }
    let hint = format!(
        "use up to {MAX_LABEL_KEY_BYTES} letters, digits, `_`, `.`, `-` and `/`, starting with a letter or a digit"
    );
    Err(Error::new(code::INVALID_JOB, format!("{key:?} is not a valid label key"), hint))
}

pub(crate) fn is_identifier(text: &str, max_bytes: usize, punctuation: &str) -> bool {
    text.len() <= max_bytes
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

/// Selects jobs or sessions by name and labels. The default selects all.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ListFilter {
    /// The whole name.
    pub name: Option<String>,
    /// Every one must match.
    pub labels: Vec<LabelSelector>,
}

/// `KEY`, which matches a label with any value, or `KEY=VALUE`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LabelSelector {
    pub key: String,
    pub value: Option<String>,
}

impl ListFilter {
    /// Reads the values of `--name` and `--label`, or of the same query parameters.
    pub fn parse(
        name: Option<&str>,
        labels: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self> {
        if let Some(name) = name {
            check_name(name).map_err(|error| error.with_code(code::INVALID_REQUEST))?;
        }
        let labels = labels.into_iter().map(|text| text.as_ref().parse()).collect::<Result<_>>()?;
        Ok(Self { name: name.map(String::from), labels })
    }

    /// Whether it selects everything.
    pub fn is_empty(&self) -> bool {
        self.name.is_none() && self.labels.is_empty()
    }

    pub fn matches(&self, name: Option<&str>, labels: &BTreeMap<String, String>) -> bool {
        let name_matches = self.name.is_none() || self.name.as_deref() == name;
        name_matches && self.labels.iter().all(|selector| selector.matches(labels))
    }
}

impl LabelSelector {
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        match (labels.get(&self.key), &self.value) {
            (Some(actual), Some(wanted)) => actual == wanted,
            (Some(_), None) => true,
            (None, _) => false,
        }
    }
}

impl FromStr for LabelSelector {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (key, value) = match text.split_once('=') {
            Some((key, value)) => (key, Some(value.to_owned())),
            None => (text, None),
        };
        check_label_key(key).map_err(|error| error.with_code(code::INVALID_REQUEST))?;
        Ok(Self { key: key.to_owned(), value })
    }
}

impl fmt::Display for LabelSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(f, "{}={value}", self.key),
            None => f.write_str(&self.key),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(pairs: &[(&str, &str)]) -> BTreeMap<String, String> {
        pairs.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect()
    }

    #[test]
    fn a_name_is_never_an_id_or_a_path() {
        for name in ["web", "db", "7", "cafe", "Build_1.2-x", &"x".repeat(63)] {
            assert_eq!(check_name(name), Ok(()), "{name}");
        }
        let id = "0123456789abcdef".repeat(2);
        for name in ["", ".", "..", "-a", "a/b", "a b", "é", &id, &id[..12], &"x".repeat(64)] {
            assert_eq!(check_name(name).unwrap_err().code, code::INVALID_JOB, "{name}");
        }
    }

    #[test]
    fn labels_are_held_to_their_limits() {
        let longest = "v".repeat(MAX_LABEL_VALUE_BYTES);
        assert_eq!(check_labels(&labels(&[("a.test/b", &longest), ("empty", "")])), Ok(()));
        for pair in [("", "v"), ("a=b", "v"), ("k", "two\nlines"), ("k", &format!("{longest}v"))] {
            assert_eq!(check_labels(&labels(&[pair])).unwrap_err().code, code::INVALID_JOB);
        }
        for (count, value) in [(MAX_LABELS + 1, ""), (4, &*longest)] {
            let many = (0..count).map(|index| (index.to_string(), value.to_owned())).collect();
            assert_eq!(check_labels(&many).unwrap_err().code, code::LIMIT_OUT_OF_RANGE);
        }
    }

    #[test]
    fn every_part_of_a_filter_must_match() {
        let labels = labels(&[("team", "a=b"), ("empty", "")]);
        for (name, selectors, expected) in [
            (None, &[][..], true),
            (Some("web"), &["team", "team=a=b", "empty="], true),
            (Some("we"), &[], false),
            (None, &["team="], false),
            (None, &["team", "absent"], false),
        ] {
            let filter = ListFilter::parse(name, selectors).unwrap();
            assert_eq!(filter.matches(Some("web"), &labels), expected, "{filter:?}");
        }
        assert_eq!(ListFilter::parse(None, ["=v"]).unwrap_err().code, code::INVALID_REQUEST);
    }
}
