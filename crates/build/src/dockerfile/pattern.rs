//! The patterns in `${NAME#PATTERN}` and its relatives, in which `*` is any text and `?` is any character.

use super::error::{Problem, Result};
use super::limits::{Budget, Limit};

/// What one comparison counts for in the budget. It takes far longer than copying a byte.
const COMPARISON_BYTES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Element {
    AnyText,
    AnyCharacter,
    Literal(char),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    Shortest,
    Longest,
}

pub(super) struct Pattern<'a> {
    elements: Vec<Element>,
    budget: &'a Budget,
}

impl<'a> Pattern<'a> {
    pub(super) fn parse(text: &str, budget: &'a Budget) -> Result<Self> {
        let mut elements = Vec::new();
        let mut characters = text.chars();
        while let Some(character) = characters.next() {
            elements.push(match character {
                '*' => Element::AnyText,
                '?' => Element::AnyCharacter,
                '\\' => match characters.next() {
                    Some(escaped @ ('*' | '?' | '\\' | '}' | '/')) => Element::Literal(escaped),
                    _ => {
                        let cure = "in a pattern, escape only * ? \\ } and /";
                        return Err(Problem::invalid("a pattern has an unknown escape", cure));
                    }
                },
                literal => Element::Literal(literal),
            });
        }
        Ok(Self { elements, budget })
    }

    pub(super) fn strip_prefix(self, text: &str, extent: Extent) -> Result<&str> {
        Ok(&text[self.match_length(text.chars(), extent)?.unwrap_or(0)..])
    }

    pub(super) fn strip_suffix(mut self, text: &str, extent: Extent) -> Result<&str> {
        self.elements.reverse();
        Ok(&text[..text.len() - self.match_length(text.chars().rev(), extent)?.unwrap_or(0)])
    }

    /// Replaces the first `count` matches, each as long as it can be.
    pub(super) fn replace(self, text: &str, replacement: &str, mut count: usize) -> Result<String> {
        let mut replaced = String::new();
        let mut rest = text;
        let mut follows_match = false;
        while count > 0 {
            let length = self.match_length(rest.chars(), Extent::Longest)?;
            // An empty match directly after another does not count.
            let length = length.filter(|length| *length > 0 || !follows_match);
            follows_match = length.is_some();
            if let Some(length) = length {
                self.budget.spend(replacement.len())?;
                replaced += replacement;
                Limit::ValueBytes.check(replaced.len())?;
                rest = &rest[length..];
                count -= 1;
            } else {
                let Some(character) = rest.chars().next() else { break };
                replaced.push(character);
                rest = &rest[character.len_utf8()..];
            }
        }
        Ok(replaced + rest)
    }

    /// How many bytes at the start of the text match. Every way of matching is followed at once, so nothing backtracks.
    fn match_length(
        &self,
        mut text: impl Iterator<Item = char>,
        extent: Extent,
    ) -> Result<Option<usize>> {
        let count = self.elements.len();
        // `reached[n]` says whether the first `n` elements can match the text so far.
        let mut reached = vec![false; count + 1];
        reached[0] = true;
        let (mut length, mut best) = (0, None);
        while reached.contains(&true) {
            self.budget.spend(reached.len() * COMPARISON_BYTES)?;
            for (position, element) in self.elements.iter().enumerate() {
                reached[position + 1] |= reached[position] && *element == Element::AnyText;
            }
            if reached[count] {
                best = Some(length);
                if extent == Extent::Shortest {
                    break;
                }
            }
            let Some(character) = text.next() else { break };
            length += character.len_utf8();
            for (position, element) in self.elements.iter().enumerate().rev() {
                reached[position + 1] = match element {
                    Element::AnyText => reached[position + 1],
                    Element::AnyCharacter => reached[position],
                    Element::Literal(literal) => reached[position] && *literal == character,
                };
            }
            reached[0] = false;
        }
        Ok(best)
    }
}
