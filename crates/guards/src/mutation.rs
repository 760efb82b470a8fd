//! Rewrites a source file so that each marked piece of code has a switch.
//!
//! A switch is a string in the executable, such as `<guard:NAME:0>`, whose digit the code reads each time
//! that it runs. An environment variable would not do: guards also run in the sandbox's init, which has
//! no C library, between `clone` and `exec`, and in the browser.

use std::cmp::Reverse;
use std::ops::Range;

pub(crate) const SWITCH_PREFIX: &str = "<guard:";
pub(crate) const SWITCH_OFF_SUFFIX: &str = ":0>";

/// The word that stands, in a replacement, for the code that it replaces.
const ORIGINAL: &str = "ORIGINAL";

/// The grammar of the place where a piece of code stands, which its switch has to fit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Expression,
    /// A struct literal's `field`, which is short for `field: field`.
    ShorthandField,
    /// A statement without its semicolon.
    Statement,
    /// The body of a function or of a match arm, or an expression that stands as a statement.
    Block,
    JavaScriptExpression,
    JavaScriptStatement,
}

impl Form {
    /// Whether the code can simply be left out.
    pub(crate) fn can_be_skipped(self) -> bool {
        matches!(self, Self::Statement | Self::Block | Self::JavaScriptStatement)
    }
}

/// The code that a marker stands above.
#[derive(Clone, Debug)]
pub(crate) struct MarkedCode {
    pub bytes: Range<usize>,
    pub form: Form,
}

pub(crate) struct Mutation {
    pub name: String,
    pub code: MarkedCode,
    /// Empty if the code is to be skipped.
    pub replacement: String,
}

/// Gives `source` with a switch for each mutation. Mutations may be nested, or share their code.
pub(crate) fn apply(source: &str, mut mutations: Vec<Mutation>) -> String {
    mutations.sort_by_key(|mutation| (mutation.code.bytes.start, Reverse(mutation.code.bytes.end)));
    render(source, 0..source.len(), &mutations)
}

/// Rewrites one range of the source. `mutations` lie within it, in order, each before those inside it.
fn render(source: &str, bytes: Range<usize>, mut mutations: &[Mutation]) -> String {
    let mut text = String::new();
    let mut position = bytes.start;
    while let Some((outer, rest)) = mutations.split_first() {
        let marked = outer.code.bytes.clone();
        let inner_count = rest.iter().take_while(|next| next.code.bytes.start < marked.end).count();
        let (inner, later) = rest.split_at(inner_count);

        text += &source[position..marked.start];
        // Where two markers share a field, the outer one has already written its name.
        if outer.code.form == Form::ShorthandField && marked != bytes {
            text += &format!("{}: ", &source[marked.clone()]);
        }
        text += &switch(outer, &render(source, marked.clone(), inner));
        position = marked.end;
        mutations = later;
    }
    text + &source[position..bytes.end]
}

fn switch(mutation: &Mutation, original: &str) -> String {
    let name = &mutation.name;
    let flag = format!("{SWITCH_PREFIX}{name}{SWITCH_OFF_SUFFIX}");
    // `black_box` makes the compiler read the byte from the executable, however much it optimises.
    let in_rust = format!("::core::hint::black_box(b\"{flag}\")[{}] == b'1'", flag.len() - 2);
    let in_javascript = format!("\"{flag}\".endsWith(\"1>\")");

    let stand_in = match mutation.code.form {
        Form::JavaScriptStatement => original.to_owned(),
        _ => format!("({original})"),
    };
    let replacement = replace_word(&mutation.replacement, ORIGINAL, &stand_in);
    let code = match mutation.code.form {
        Form::Expression | Form::ShorthandField => {
            format!("(if {in_rust} {{ {replacement} }} else {{ {original} }})")
        }
        Form::Statement => format!("if {in_rust} {{ {replacement}; }} else {{ {original}; }}"),
        Form::Block => format!("{{ if {in_rust} {{ {replacement} }} else {{ {original} }} }}"),
        Form::JavaScriptExpression => format!("({in_javascript} ? ({replacement}) : ({original}))"),
        Form::JavaScriptStatement => {
            format!("if ({in_javascript}) {{ {replacement} }} else {{ {original} }}")
        }
    };
    format!("{code}{}", end_comment(name))
}

fn end_comment(name: &str) -> String {
    format!(" /* end of {name} */")
}

fn replace_word(text: &str, word: &str, substitute: &str) -> String {
    let is_in_word = |character: char| character.is_alphanumeric() || character == '_';
    let mut replaced = String::new();
    let mut position = 0;
    for (start, _) in text.match_indices(word) {
        let end = start + word.len();
        if !text[..start].ends_with(is_in_word) && !text[end..].starts_with(is_in_word) {
            replaced += &text[position..start];
            replaced += substitute;
            position = end;
        }
    }
    replaced + &text[position..]
}

/// The name of the switch that `text` starts with, if it starts with one.
fn switch_name(text: &str) -> Option<&str> {
    let (name, _) = text.strip_prefix(SWITCH_PREFIX)?.split_once(SWITCH_OFF_SUFFIX)?;
    Some(name)
}

/// The guard to blame for an error on a line of a mutated file: the innermost whose switch covers the
/// line, or else the last one above it, since a replacement can also break the code that follows.
pub(crate) fn guard_at_line(mutated: &str, line: usize) -> Option<&str> {
    let line_of = |offset: usize| mutated[..offset].matches('\n').count() + 1;
    let mut covering = None;
    let mut above = None;
    for (start, _) in mutated.match_indices(SWITCH_PREFIX) {
        if line_of(start) > line {
            break;
        }
        let name = switch_name(&mutated[start..])?;
        let length = mutated[start..].find(&end_comment(name))?;
        above = Some(name);
        if line_of(start + length) >= line {
            covering = Some(name);
        }
    }
    covering.or(above)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutation(name: &str, source: &str, code: &str, replacement: &str) -> Mutation {
        let start = source.find(code).unwrap();
        let code = MarkedCode { bytes: start..start + code.len(), form: Form::Block };
        Mutation { name: name.into(), code, replacement: replacement.into() }
    }

    #[test]
    fn only_the_whole_word_stands_for_the_original() {
        let replaced = replace_word("ORIGINAL + SO_ORIGINAL + ORIGINALS * ORIGINAL", ORIGINAL, "x");
        assert_eq!(replaced, "x + SO_ORIGINAL + ORIGINALS * x");
    }

    #[test]
    fn an_error_is_blamed_on_the_innermost_guard_or_else_the_last_above() {
        let source = "top\n{\ninner\nmiddle\n}\nbottom\n";
        let inner = mutation("inner", source, "inner", "1");
        let outer = mutation("outer", source, "{\ninner\nmiddle\n}", "2");
        let mutated = apply(source, vec![inner, outer]);
        let blamed: Vec<_> = (1..=6).map(|line| guard_at_line(&mutated, line)).collect();
        let (outer, inner) = (Some("outer"), Some("inner"));
        assert_eq!(blamed, [None, outer, inner, outer, outer, inner]);
    }
}
