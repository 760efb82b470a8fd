//! Wildcards in a source's path, by the rules of Go's `filepath.Match`.

use std::ffi::OsStr;
use std::iter::Peekable;
use std::ops::RangeInclusive;
use std::str::Chars;

/// Whether `text` has a `*`, `?` or `[` that no backslash escapes.
pub(super) fn has_wildcard(text: &str) -> bool {
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => drop(characters.next()),
            '*' | '?' | '[' => return true,
            _ => {}
        }
    }
    false
}

/// A pattern for one component of a path.
pub(super) struct NamePattern(Vec<Token>);

enum Token {
    Star,
    AnyCharacter,
    Literal(char),
    Class { is_negated: bool, ranges: Vec<RangeInclusive<char>> },
}

impl NamePattern {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut rest = text.chars().peekable();
        let mut tokens = Vec::new();
        while let Some(character) = rest.next() {
            tokens.push(match character {
                '*' if matches!(tokens.last(), Some(Token::Star)) => continue,
                '*' => Token::Star,
                '?' => Token::AnyCharacter,
                '[' => parse_class(&mut rest)?,
                '\\' => Token::Literal(rest.next()?),
                _ => Token::Literal(character),
            });
        }
        Some(Self(tokens))
    }

    pub(super) fn matches(&self, name: &OsStr) -> bool {
        let name = name.to_string_lossy();
        let mut rest = name.chars();
        let mut tokens = self.0.iter();
        // After a mismatch, only the latest star needs to take one more character.
        let mut after_star = None;
        loop {
            match tokens.next() {
                Some(Token::Star) => after_star = Some((tokens.clone(), rest.clone())),
                Some(token) if rest.next().is_some_and(|character| token.accepts(character)) => {}
                None if rest.as_str().is_empty() => return true,
                _ => {
                    let Some((later_tokens, untaken)) = &mut after_star else { return false };
                    if untaken.next().is_none() {
                        return false;
                    }
                    (tokens, rest) = (later_tokens.clone(), untaken.clone());
                }
            }
        }
    }
}

impl Token {
    fn accepts(&self, character: char) -> bool {
        match self {
            Self::Star | Self::AnyCharacter => true,
            Self::Literal(literal) => *literal == character,
            Self::Class { is_negated, ranges } => {
                ranges.iter().any(|range| range.contains(&character)) != *is_negated
            }
        }
    }
}

/// Reads what follows a `[`. Unlike in a shell, only `^` negates, and a literal `-` or `]` always needs a backslash.
fn parse_class(rest: &mut Peekable<Chars>) -> Option<Token> {
    let member = |rest: &mut Peekable<Chars>| match rest.next()? {
        '-' | ']' => None,
        '\\' => rest.next(),
        character => Some(character),
    };
    let is_negated = rest.next_if_eq(&'^').is_some();
    let mut ranges = Vec::new();
    while ranges.is_empty() || rest.next_if_eq(&']').is_none() {
        let low = member(rest)?;
        let high = if rest.next_if_eq(&'-').is_some() { member(rest)? } else { low };
        ranges.push(low..=high);
    }
    Some(Token::Class { is_negated, ranges })
}

#[cfg(test)]
mod tests {
    use globset::Glob;
    use proptest::prelude::*;

    use super::*;

    fn matches(pattern: &str, name: &str) -> bool {
        NamePattern::parse(pattern).unwrap().matches(name.as_ref())
    }

    #[test]
    fn the_rules_are_those_of_go_rather_than_a_shell() {
        for (pattern, name, expected) in [
            ("*", ".hidden", true),
            ("a**b", "axyb", true),
            ("?", "é", true),
            ("arr[[]0].txt", "arr[0].txt", true),
            ("[^a]", "b", true),
            ("[!a]", "b", false),
            ("[!a]", "!", true),
            ("[z-a]", "m", false),
            (r"[\]\-]", "-", true),
            (r"\**", "*a", true),
            (r"\**", "a", false),
            ("{a,b}*", "a", false),
        ] {
            assert_eq!(matches(pattern, name), expected, "{pattern} on {name}");
        }
    }

    #[test]
    fn a_malformed_pattern_is_refused() {
        for pattern in ["[", "[]", "[^]", "[a", "[a-]", "[-a]", "[]a]", "*\\"] {
            assert!(NamePattern::parse(pattern).is_none(), "{pattern}");
        }
    }

    #[test]
    fn an_escaped_character_is_no_wildcard() {
        assert!(!has_wildcard(r"a\*b"));
        assert!(has_wildcard(r"a\\*b"));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn common_patterns_match_as_in_globset(
            pattern in r"(\*?(a|b|\?|\[a-b\]|\[\^a\])){0,4}\*?",
            name in "[abc]{1,6}",
        ) {
            let expected = Glob::new(&pattern).unwrap().compile_matcher().is_match(&name);
            prop_assert_eq!(matches(&pattern, &name), expected);
        }
    }
}
