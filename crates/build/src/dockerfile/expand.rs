//! Expands the variables in a word, and removes its quotes and escapes. A variable's value is never expanded again.

use super::error::{Problem, Result};
use super::limits::{Budget, Limit};
use super::pattern::{Extent, Pattern};
use super::statement::DEFAULT_ESCAPE;
use super::variables::Scope;

#[derive(Clone, Copy)]
pub(super) struct Expander<'a> {
    pub(super) scope: &'a Scope,
    pub(super) escape: char,
    pub(super) budget: &'a Budget,
}

impl Expander<'_> {
    pub(super) fn word(self, word: &str) -> Result<String> {
        Reader { expander: self, rest: word, has_quotes: true, depth: 0 }
            .read_until(None, Escapes::Remove)
    }

    /// In a heredoc, quotes are ordinary characters, and the `escape` directive does not apply.
    pub(super) fn heredoc(self, text: &str) -> Result<String> {
        let expander = Self { escape: DEFAULT_ESCAPE, ..self };
        Reader { expander, rest: text, has_quotes: false, depth: 0 }
            .read_until(None, Escapes::Remove)
    }

    /// A flag whose value expands to nothing counts as left out.
    pub(super) fn flag(self, value: Option<&str>) -> Result<Option<String>> {
        Ok(value.map(|value| self.word(value)).transpose()?.filter(|value| !value.is_empty()))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Escapes {
    Remove,
    /// A pattern needs them, to tell `\*` from `*`.
    Keep,
}

struct Reader<'a> {
    expander: Expander<'a>,
    rest: &'a str,
    has_quotes: bool,
    /// How many `${` are open.
    depth: usize,
}

impl<'a> Reader<'a> {
    /// Reads up to and including `end`, or else to the end of the text.
    fn read_until(&mut self, end: Option<char>, escapes: Escapes) -> Result<String> {
        let mut text = String::new();
        loop {
            match self.next() {
                next if next == end => return Ok(text),
                None => return Err(missing(end.unwrap_or_default())),
                Some('$') => self.read_variable(&mut text)?,
                Some('\'') if self.has_quotes => {
                    let quoted;
                    (quoted, self.rest) =
                        self.rest.split_once('\'').ok_or_else(|| missing('\''))?;
                    text += quoted;
                }
                Some('"') if self.has_quotes => self.read_double_quoted(&mut text, escapes)?,
                Some(escape) if escape == self.expander.escape => {
                    text.extend((escapes == Escapes::Keep).then_some(escape));
                    text.extend(self.next());
                }
                Some(character) => text.push(character),
            }
        }
    }

    fn read_double_quoted(&mut self, text: &mut String, escapes: Escapes) -> Result<()> {
        let escape = self.expander.escape;
        loop {
            match self.next().ok_or_else(|| missing('"'))? {
                '"' => return Ok(()),
                '$' => self.read_variable(text)?,
                character if character == escape && self.rest.starts_with(['"', '$', escape]) => {
                    text.extend((escapes == Escapes::Keep).then_some(escape));
                    text.extend(self.next());
                }
                character => text.push(character),
            }
        }
    }

    /// Reads what follows a `$`, and adds its value to `text`.
    fn read_variable(&mut self, text: &mut String) -> Result<()> {
        let before = text.len();
        if self.skip('{') {
            self.depth += 1;
            Limit::Nesting.check(self.depth)?;
            *text += &self.read_braced()?;
            self.depth -= 1;
        } else {
            *text += match self.read_name() {
                "" => "$",
                name => self.expander.scope.get(name).unwrap_or_default(),
            };
        }
        Limit::ValueBytes.check(text.len())?;
        self.expander.budget.spend(text.len() - before)
    }

    /// Reads what follows a `${`.
    fn read_braced(&mut self) -> Result<String> {
        let name = self.read_name();
        let value = self.expander.scope.get(name);
        let empty_is_unset = self.skip(':');
        let operator = self.next().ok_or_else(|| missing('}'))?;
        match operator {
            _ if name.is_empty() => Err(bad_substitution(name)),
            '-' | '+' | '?' => {
                let word = self.read_until(Some('}'), Escapes::Remove)?;
                match (operator, value.filter(|value| !(empty_is_unset && value.is_empty()))) {
                    ('-', None) | ('+', Some(_)) => Ok(word),
                    ('?', None) => Err(required(name, &word)),
                    (_, value) => Ok(value.unwrap_or_default().to_owned()),
                }
            }
            _ if empty_is_unset => Err(bad_substitution(name)),
            '}' => Ok(value.unwrap_or_default().to_owned()),
            '#' | '%' | '/' => self.read_pattern_operation(operator, value.unwrap_or_default()),
            _ => Err(bad_substitution(name)),
        }
    }

    fn read_pattern_operation(&mut self, operator: char, value: &str) -> Result<String> {
        let budget = self.expander.budget;
        budget.spend(value.len())?;
        let is_doubled = self.skip(operator);
        let end = if operator == '/' { '/' } else { '}' };
        let pattern = Pattern::parse(&self.read_until(Some(end), Escapes::Keep)?, budget)?;
        let extent = if is_doubled { Extent::Longest } else { Extent::Shortest };
        match operator {
            '#' => pattern.strip_prefix(value, extent).map(str::to_owned),
            '%' => pattern.strip_suffix(value, extent).map(str::to_owned),
            _ => {
                let replacement = self.read_until(Some('}'), Escapes::Keep)?;
                pattern.replace(value, &replacement, if is_doubled { usize::MAX } else { 1 })
            }
        }
    }

    /// As in a shell, `$1x` is the variable `1`, and `$@` or `$?` is a variable too.
    fn read_name(&mut self) -> &'a str {
        let length = match self.rest.chars().next() {
            Some('0'..='9') => self.rest.find(|c: char| !c.is_ascii_digit()),
            Some('@' | '*' | '#' | '?' | '-' | '$' | '!') => Some(1),
            _ => self.rest.find(|c: char| !c.is_alphanumeric() && c != '_'),
        };
        let name;
        (name, self.rest) = self.rest.split_at(length.unwrap_or(self.rest.len()));
        name
    }

    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn skip(&mut self, character: char) -> bool {
        self.rest.strip_prefix(character).map(|rest| self.rest = rest).is_some()
    }
}

fn missing(closing: char) -> Problem {
    let cure = match closing {
        '/' => "write `${NAME/PATTERN/REPLACEMENT}`",
        _ => "add it, or escape the character that it would close",
    };
    Problem::invalid(format!("a closing `{closing}` is missing"), cure)
}

fn bad_substitution(name: &str) -> Problem {
    Problem::invalid(
        format!("`${{{name}...` is not a substitution that a Dockerfile can make"),
        "follow the name with } or one of :- - :+ + :? ? # ## % %% / //, or escape the `$`",
    )
}

fn required(name: &str, message: &str) -> Problem {
    let message = if message.is_empty() { "it must have a value" } else { message };
    let cure = format!("declare it with `ARG {name}`, and give `--build-arg {name}=VALUE`");
    Problem::invalid(format!("{name}: {message}"), cure)
}
