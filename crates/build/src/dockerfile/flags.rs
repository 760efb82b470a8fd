//! The `--name=value` flags at the start of an instruction.

use super::error::{Problem, Result};
use super::words::{split_first_word, unquote};

/// Each flag's name, with its dashes, and its value.
#[derive(Debug)]
pub(super) struct Flags(Vec<(String, Option<String>)>);

impl Flags {
    /// Gives the flags, and the text after them.
    pub(super) fn split_off(mut text: &str, escape: char) -> (Self, &str) {
        let mut flags = Vec::new();
        while text.starts_with("--") {
            let word;
            (word, text) = split_first_word(text, escape);
            if word == "--" {
                break;
            }
            let word = unquote(word, escape);
            flags.push(match word.split_once('=') {
                Some((name, value)) => (name.to_owned(), Some(value.to_owned())),
                None => (word, None),
            });
        }
        (Self(flags), text)
    }

    pub(super) fn allow_only(&self, keyword: &str, known: &[&str]) -> Result<()> {
        match self.0.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => Err(Problem::unknown(&format!("{keyword} flag"), name, known)),
            None => Ok(()),
        }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.named(name).next().is_some()
    }

    /// The values of a flag that may be repeated.
    pub(super) fn values(&self, name: &str) -> Result<Vec<String>> {
        let missing =
            || Problem::invalid(format!("`{name}` has no value"), format!("write `{name}=VALUE`"));
        self.named(name).map(|value| value.map(str::to_owned).ok_or_else(missing)).collect()
    }

    /// An empty value is the same as leaving the flag out.
    pub(super) fn value(&self, name: &str) -> Result<Option<String>> {
        self.refuse_repeat(name)?;
        Ok(self.values(name)?.pop().filter(|value| !value.is_empty()))
    }

    pub(super) fn switch(&self, name: &str) -> Result<Option<bool>> {
        self.refuse_repeat(name)?;
        let parse = |value: Option<&str>| {
            value.unwrap_or("true").to_ascii_lowercase().parse().map_err(|_| {
                let cure = format!("write `{name}`, `{name}=true` or `{name}=false`");
                Problem::invalid(format!("`{name}` is neither true nor false"), cure)
            })
        };
        self.named(name).next().map(parse).transpose()
    }

    fn refuse_repeat(&self, name: &str) -> Result<()> {
        match self.named(name).nth(1) {
            Some(_) => Err(Problem::invalid(format!("`{name}` is given twice"), "keep only one")),
            None => Ok(()),
        }
    }

    fn named(&self, name: &str) -> impl Iterator<Item = Option<&str>> {
        self.0.iter().filter(move |flag| flag.0 == name).map(|flag| flag.1.as_deref())
    }
}
