//! Matches all the patterns at once, with a deterministic automaton that is built as far as names lead into it.
//!
//! A state is the set of positions that the patterns may have reached in the text so far. A walk keeps each folder's
//! state, so it reads no name twice and can tell whether any exception could still match below the folder.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use pinfold_model::{Error, Result, code};

use super::pattern::{Pattern, Token};

/// Patterns can be written so that almost every name needs new states. These limits stop that within seconds.
const MAX_STEPS: usize = 1 << 27;
const MAX_MEMORY_BYTES: usize = 128 << 20;
/// Estimates of what a state takes besides its positions, and of what a transition takes.
const STATE_BYTES: usize = 96;
const TRANSITION_BYTES: usize = 24;

/// The default is the state before any text.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct StateId(u32);

/// A later pattern is greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PatternNumber {
    index: u32,
    pub(super) is_exception: bool,
}

pub(super) struct Automaton {
    /// Those of every pattern, in order.
    positions: Vec<Position>,
    states: Vec<State>,
    ids: HashMap<Arc<[u32]>, StateId>,
    transitions: HashMap<(StateId, char), StateId>,
    steps: usize,
    memory_bytes: usize,
}

struct Position {
    pattern: PatternNumber,
    /// `None` at the pattern's end.
    next: Option<Token>,
}

struct State {
    /// Indexes into [`Automaton::positions`], in order.
    positions: Arc<[u32]>,
    last_match: Option<PatternNumber>,
    last_open_exception: Option<PatternNumber>,
}

impl Automaton {
    pub(super) fn new(patterns: Vec<Pattern>) -> Self {
        let mut positions = Vec::new();
        let mut starts = Vec::new();
        for (index, Pattern { tokens, is_exception }) in (0..).zip(patterns) {
            let pattern = PatternNumber { index, is_exception };
            starts.push(positions.len() as u32);
            let tokens = tokens.into_iter().map(Some).chain([None]);
            positions.extend(tokens.map(|next| Position { pattern, next }));
        }
        let mut automaton = Self {
            positions,
            states: Vec::new(),
            ids: HashMap::new(),
            transitions: HashMap::new(),
            steps: 0,
            memory_bytes: 0,
        };
        automaton.state_of(starts);
        automaton
    }

    /// The state that `text` leads to from `state`.
    pub(super) fn read(&mut self, mut state: StateId, text: &str) -> Result<StateId> {
        for character in text.chars() {
            if self.state(state).positions.is_empty() {
                break;
            }
            state = match self.transitions.get(&(state, character)) {
                Some(next) => *next,
                None => self.add_transition(state, character)?,
            };
        }
        Ok(state)
    }

    /// The last pattern that matches the text which led to `state`.
    pub(super) fn last_match(&self, state: StateId) -> Option<PatternNumber> {
        self.state(state).last_match
    }

    /// The last exception that could match if more text followed.
    pub(super) fn last_open_exception(&self, state: StateId) -> Option<PatternNumber> {
        self.state(state).last_open_exception
    }

    fn state(&self, id: StateId) -> &State {
        &self.states[id.0 as usize]
    }

    fn add_transition(&mut self, from: StateId, character: char) -> Result<StateId> {
        // guard: ignore-rules-have-bounded-cost
        if self.steps > MAX_STEPS || self.memory_bytes > MAX_MEMORY_BYTES {
            let message = "the patterns of files to leave out are too complex";
            let hint = "use fewer patterns, with fewer wildcards in each";
            return Err(Error::new(code::INVALID_DOCKERFILE, message, hint));
        }
        let mut reached = Vec::new();
        for &index in Arc::clone(&self.state(from).positions).iter() {
            self.steps += 1;
            reached.extend(match &self.positions[index as usize].next {
                Some(Token::Literal(literal)) if *literal == character => Some(index + 1),
                Some(Token::AnyCharacter) if character != '/' => Some(index + 1),
                Some(Token::Class { is_negated, ranges }) => {
                    self.steps += ranges.len();
                    let is_listed = ranges.iter().any(|range| range.contains(&character));
                    (is_listed != *is_negated).then_some(index + 1)
                }
                Some(Token::AnyName) if character != '/' => Some(index),
                Some(Token::AnyPath) => Some(index),
                _ => None,
            });
        }
        let to = self.state_of(reached);
        self.transitions.insert((from, character), to);
        self.memory_bytes += TRANSITION_BYTES;
        Ok(to)
    }

    /// The state of the positions in `reached`, and of those that follow them after a token that needs no text.
    fn state_of(&mut self, mut reached: Vec<u32>) -> StateId {
        let mut all = BTreeSet::new();
        while let Some(index) = reached.pop() {
            self.steps += 1;
            if all.insert(index) {
                match self.positions[index as usize].next {
                    Some(Token::AnyName | Token::AnyPath) => reached.push(index + 1),
                    Some(Token::OptionalPair) => reached.extend([index + 1, index + 3]),
                    _ => {}
                }
            }
        }
        let positions: Arc<[u32]> = all.into_iter().collect();
        if let Some(id) = self.ids.get(&positions) {
            return *id;
        }
        let last = |is_wanted: fn(&Position) -> bool| {
            let all = positions.iter().map(|index| &self.positions[*index as usize]);
            all.rev().find(|position| is_wanted(position)).map(|position| position.pattern)
        };
        let last_match = last(|position| position.next.is_none());
        let last_open_exception =
            last(|position| position.next.is_some() && position.pattern.is_exception);
        let id = StateId(self.states.len() as u32);
        self.memory_bytes += STATE_BYTES + size_of_val(&*positions);
        self.ids.insert(Arc::clone(&positions), id);
        self.states.push(State { positions, last_match, last_open_exception });
        id
    }
}
