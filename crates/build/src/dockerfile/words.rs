//! Cuts an instruction's text into words. Variables play no part: they are expanded later, within each word.

use super::error::{Problem, Result};

/// The text up to its first whitespace, and the rest.
pub(super) fn split_at_space(text: &str) -> (&str, &str) {
    let (first, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (first, rest.trim_start())
}

/// The first word, with its quotes and escapes still in it, and the rest. `text` must not start with whitespace.
pub(super) fn split_first_word(text: &str, escape: char) -> (&str, &str) {
    let mut quote = None;
    let mut characters = text.char_indices();
    while let Some((offset, character)) = characters.next() {
        match quote {
            None if character.is_whitespace() => {
                return (&text[..offset], text[offset..].trim_start());
            }
            None if matches!(character, '"' | '\'') => quote = Some(character),
            Some(open) if character == open => quote = None,
            None | Some('"') if character == escape => _ = characters.next(),
            _ => {}
        }
    }
    (text, "")
}

/// Each word, with its quotes and escapes still in it.
pub(super) fn words(text: &str, escape: char) -> impl Iterator<Item = &str> {
    let mut rest = text.trim_start();
    std::iter::from_fn(move || {
        let word;
        (word, rest) = split_first_word(rest, escape);
        (!word.is_empty()).then_some(word)
    })
}

/// Removes a word's quotes and escapes, and leaves its variables.
pub(super) fn unquote(word: &str, escape: char) -> String {
    let mut unquoted = String::new();
    let mut quote = None;
    let mut characters = word.chars();
    while let Some(character) = characters.next() {
        match quote {
            None if matches!(character, '"' | '\'') => quote = Some(character),
            Some(open) if character == open => quote = None,
            _ if character == escape => unquoted.extend(characters.next()),
            _ => unquoted.push(character),
        }
    }
    unquoted
}

/// The strings of a JSON list, or `None` if the text is anything else, such as the shell's `[ -f x ]`.
pub(super) fn json_list(text: &str) -> Result<Option<Vec<String>>> {
    if !text.starts_with('[') {
        return Ok(None);
    }
    match serde_json::from_str::<Vec<String>>(text) {
        Ok(list) if list.iter().any(|item| item.contains('\0')) => {
            Err(Problem::invalid("the list holds a NUL character", "remove `\\u0000`"))
        }
        Ok(list) => Ok(Some(list)),
        Err(_) if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() => {
            Err(Problem::invalid("the list may hold only strings", "put each in double quotes"))
        }
        Err(_) => Ok(None),
    }
}

/// Replaces the `USER:PASSWORD` of every URL in the text.
pub(super) fn hide_logins(text: &str) -> String {
    let mut parts = text.split("://");
    let mut hidden = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let authority_end = part.find(|c: char| c == '/' || c.is_whitespace());
        // guard: dockerfile-text-hides-logins
        let login_end = part[..authority_end.unwrap_or(part.len())].rfind('@');
        hidden += if login_end.is_some() { "://***" } else { "://" };
        hidden += &part[login_end.unwrap_or(0)..];
    }
    hidden
}

/// Replaces the query of every URL in the text, which may be a token or a signature.
pub(super) fn hide_queries(text: &str) -> String {
    let hide = |word: &str| match word.split_once('?') {
        Some((start, query)) if start.contains("://") => {
            format!("{start}?***{}", query.find(['"', '\'']).map_or("", |end| &query[end..]))
        }
        _ => word.to_owned(),
    };
    text.split(' ').map(hide).collect::<Vec<_>>().join(" ")
}
