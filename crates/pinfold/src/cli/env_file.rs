//! Parses the `.env` files that `--env-file` names.

use std::collections::BTreeMap;
use std::path::Path;

use adotenv::{
    BareKeys, Diagnostic, DiagnosticCode, Dialect, DoubleEscapes, Entry, KeySyntax, Quote,
    UnknownEscapes, Whitespace,
};
use pinfold_model::{Error, Result, code};

/// Values are taken as written: neither `$NAME` nor a backslash is expanded. A name without `=` is an error.
const DIALECT: Dialect = Dialect::PORTABLE
    .with_double_escapes(DoubleEscapes::NONE)
    .with_unknown_escapes(UnknownEscapes::Preserve)
    .with_keys(KeySyntax::NonWhitespace)
    .with_bare_keys(BareKeys::Error)
    .with_whitespace(Whitespace::Unicode)
    .with_quoted_comments(true);

/// No variant holds any of the file's text, which may be a secret.
#[derive(Debug, thiserror::Error)]
enum EnvFileError {
    #[error("not NAME=VALUE")]
    NotAnAssignment(#[source] Diagnostic),
    #[error("the value's quotes do not match")]
    UnmatchedQuotes(#[source] Option<Diagnostic>),
    #[error("the name has a character that is not printable ASCII")]
    InvalidName,
}

impl From<EnvFileError> for Error {
    fn from(error: EnvFileError) -> Self {
        let hint = match error {
            EnvFileError::NotAnAssignment(_) => "write one NAME=VALUE for each variable",
            EnvFileError::UnmatchedQuotes(_) => {
                "close the quote; use single quotes for a value that holds \" or ends with a backslash, \
                 and double quotes for one that holds '"
            }
            EnvFileError::InvalidName => {
                "type the name again, since the character may be invisible"
            }
        };
        Error::from_source(code::INVALID_JOB, error, hint)
    }
}

/// Parses `text`, the contents of `path`. An error gives the line on which the faulty variable starts.
pub(super) fn parse(path: &Path, text: &str) -> Result<BTreeMap<String, String>> {
    let (document, _warnings) = adotenv::parse_with(text, DIALECT);
    let mut variables = BTreeMap::new();
    for item in document.items() {
        let at_line = |error: EnvFileError| {
            let line = 1 + text[..item.span().start].matches('\n').count();
            Error::from(error).context(format_args!("{}, line {line}", path.display()))
        };
        if let Some(diagnostic) = item.diagnostic().cloned() {
            return Err(at_line(match diagnostic.code() {
                DiagnosticCode::UnterminatedQuote | DiagnosticCode::TrailingText => {
                    EnvFileError::UnmatchedQuotes(Some(diagnostic))
                }
                _ => EnvFileError::NotAnAssignment(diagnostic),
            }));
        }
        let Some(entry) = item.entry() else { continue };
        // Joining two files can leave a byte-order mark before a name, which would set another variable.
        if !entry.key().chars().all(|c| c.is_ascii_graphic()) {
            return Err(at_line(EnvFileError::InvalidName));
        }
        if swallows_later_lines(entry) {
            return Err(at_line(EnvFileError::UnmatchedQuotes(None)));
        }
        variables.insert(entry.key().to_owned(), entry.value().unwrap_or_default().to_owned());
    }
    Ok(variables)
}

/// Whether a value seems to span lines only because a quote on a later line happened to close it.
fn swallows_later_lines(entry: Entry) -> bool {
    let Some((first_line, _)) = entry.value().and_then(|value| value.split_once('\n')) else {
        return false;
    };
    let quote = if entry.quote() == Quote::Double { '"' } else { '\'' };
    // In `A="C:\dir\"`, the backslash hides the closing quote from the parser.
    let has_hidden_quote = first_line.contains(quote);
    // The opening quote of a later `B="#fff"` closes the value, and the rest reads as a comment.
    let has_quote_in_comment =
        entry.inline_comment().is_some_and(|comment| comment.matches(quote).count() % 2 == 1);
    has_hidden_quote || has_quote_in_comment
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_taken_as_written() {
        for (written, value) in [
            ("\"first\n\n# second\nB=third\"", "first\n\n# second\nB=third"),
            ("'first\nsecond' # comment", "first\nsecond"),
            ("'{\"a\": 1,\n\"b\": 2}'", "{\"a\": 1,\n\"b\": 2}"),
            ("$HOME ${HOME} $(id)", "$HOME ${HOME} $(id)"),
            ("\"$HOME\"# comment", "$HOME"),
            (r#""C:\new\\table""#, r"C:\new\\table"),
            (r"'C:\new\'", r"C:\new\"),
            (r"C:\new\", r"C:\new\"),
            (r#"{"key": "it's"}"#, r#"{"key": "it's"}"#),
            ("#ff0000 # red", "#ff0000"),
            ("a=b#c", "a=b#c"),
            (" pasted\u{a0}", "pasted"),
            ("first\nA=last", "last"),
            ("", ""),
        ] {
            let variables = parse(Path::new("f"), &format!("export A={written}\n")).unwrap();
            assert_eq!(variables, [("A".to_owned(), value.to_owned())].into(), "{written}");
        }
    }

    #[test]
    fn an_error_gives_the_line_and_the_cure_but_quotes_nothing() {
        for (lines, cure) in [
            ("hunter2", "NAME=VALUE"),
            ("=hunter2", "NAME=VALUE"),
            ("hunter2 B=1", "NAME=VALUE"),
            ("\u{feff}B=hunter2", "invisible"),
            ("B=\"hunter2", "close the quote"),
            ("B=\"hunter2\nC=\"#fff\"", "close the quote"),
            ("B=\"a\" hunter2", "single quotes"),
            ("B=\"say \"hunter2\"\"", "single quotes"),
            ("B=\"C:\\hunter2\\\"", "single quotes"),
            ("B=\"C:\\hunter2\\\"\nC=\"c\"", "single quotes"),
            ("B=\"C:\\hunter2\\\"\nC=5\"", "single quotes"),
        ] {
            let error = parse(Path::new("f"), &format!("A=1\n{lines}\n")).unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB);
            assert!(error.message.starts_with("f, line 2: "), "{lines}: {error}");
            assert!(error.hint.contains(cure), "{lines}: {error:?}");
            assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
        }
    }
}
