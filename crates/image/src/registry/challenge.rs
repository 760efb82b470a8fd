//! Parses `WWW-Authenticate`, which may offer several schemes with quoted parameters.

use std::collections::BTreeMap;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Challenge {
    /// In lowercase, as are the names of the parameters.
    pub(super) scheme: String,
    pub(super) parameters: BTreeMap<String, String>,
}

pub(super) fn parse(header: &str) -> Vec<Challenge> {
    let mut challenges: Vec<Challenge> = Vec::new();
    let mut rest = header;
    loop {
        rest = rest.trim_start_matches([' ', '\t', ',']);
        if rest.is_empty() {
            return challenges;
        }
        let (word, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
        let word = word.to_ascii_lowercase();
        rest = after.trim_start();
        let Some(after) = rest.strip_prefix('=') else {
            challenges.push(Challenge { scheme: word, parameters: BTreeMap::new() });
            continue;
        };
        let (value, after) = parse_value(after.trim_start());
        rest = after;
        if let Some(challenge) = challenges.last_mut() {
            challenge.parameters.insert(word, value);
        }
    }
}

/// Parses a token or a quoted string, and returns it with the text that follows.
fn parse_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([' ', ',']).unwrap_or(text.len()));
        return (value.to_owned(), rest);
    };
    let mut value = String::new();
    let mut chars = quoted.chars();
    while let Some(next) = chars.next().filter(|&next| next != '"') {
        value.extend(if next == '\\' { chars.next() } else { Some(next) });
    }
    (value, chars.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn schemes_and_quoted_parameters_are_told_apart() {
        for (header, expected) in [
            (r#"Bearer realm="a,b",scope="r:x:pull,push""#, "bearer realm=a,b scope=r:x:pull,push"),
            (r#"Basic realm="x", BEARER Realm = y"#, "basic realm=x; bearer realm=y"),
            (r#"Basic realm="say \"hi\"""#, r#"basic realm=say "hi""#),
            (r#"Basic realm="unfinished"#, "basic realm=unfinished"),
            ("Basic", "basic"),
            ("==, =", ""),
        ] {
            let show = |challenge: &Challenge| {
                let pairs = challenge.parameters.iter().map(|(k, v)| format!(" {k}={v}"));
                challenge.scheme.clone() + &pairs.collect::<String>()
            };
            assert_eq!(parse(header).iter().map(show).collect::<Vec<_>>().join("; "), expected);
        }
    }
}
