//! Parses the `.env` files that `--env-file` names.

use std::collections::BTreeMap;
use std::path::Path;

use adotenv::{BareKeys, Dialect, DoubleEscapes, KeySyntax, UnknownEscapes};
use pinfold_model::{Error, Result, code};

/// Values are taken as written: neither `$NAME` nor a backslash is expanded. A name without `=` is an error.
const DIALECT: Dialect = Dialect::PORTABLE
    .with_double_escapes(DoubleEscapes::NONE)
    .with_unknown_escapes(UnknownEscapes::Preserve)
    .with_keys(KeySyntax::NonWhitespace)
    .with_bare_keys(BareKeys::Error)
    .with_quoted_comments(true);

/// Parses `text`, the contents of `path`. An error never quotes a line, which may hold a secret.
pub(super) fn parse(path: &Path, text: &str) -> Result<BTreeMap<String, String>> {
    adotenv::parse_values_with(text, DIALECT).map_err(|diagnostic| {
        let (line, cause) = (diagnostic.line(), diagnostic.message());
        Error::new(
            code::INVALID_JOB,
            format!("{}, line {line}: not NAME=VALUE: {cause}", path.display()),
            "write one NAME=VALUE for each variable, and close its quotes",
        )
        .with_source(diagnostic)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_taken_as_written() {
        for (written, value) in [
            ("\"first\n\n# second\nB=third\"", "first\n\n# second\nB=third"),
            ("'first\nsecond' # comment", "first\nsecond"),
            ("$HOME ${HOME} $(id)", "$HOME ${HOME} $(id)"),
            ("\"$HOME\"# comment", "$HOME"),
            (r#""C:\new\\table""#, r"C:\new\\table"),
            (r"'C:\new\'", r"C:\new\"),
            (r#"{"key": "it's"}"#, r#"{"key": "it's"}"#),
            ("#ff0000 # red", "#ff0000"),
            ("a=b#c", "a=b#c"),
            ("", ""),
        ] {
            let variables = parse(Path::new("f"), &format!("export A={written}\n")).unwrap();
            assert_eq!(variables, [("A".to_owned(), value.to_owned())].into(), "{written}");
        }
    }

    #[test]
    fn an_error_gives_the_line_and_does_not_quote_it() {
        for line in ["hunter2", "B=\"hunter2", "B=\"a\" hunter2", "=hunter2", "hunter2 B=1"] {
            let error = parse(Path::new("f"), &format!("A=1\n{line}\n")).unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB);
            assert!(error.message.starts_with("f, line 2"), "{error}");
            assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
        }
    }
}
