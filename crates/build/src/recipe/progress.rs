//! Follows a recipe's build, so that a failure can name the line or the package manager that was at work.

use std::collections::VecDeque;

use parking_lot::Mutex;
use pinfold_engine::BuildEvent;
use pinfold_model::{Error, code};

/// The line with which a recipe's script announces an action.
pub(super) fn announcement(action: &str) -> String {
    format!("==> {action}\n")
}

pub(super) struct ActionTracker(Mutex<Actions>);

#[derive(Default)]
struct Actions {
    /// Of the step that was started last.
    step_number: usize,
    /// What the build is doing, in words that complete "cannot".
    current: Option<String>,
    /// Those that the script has yet to announce, in order.
    upcoming: VecDeque<String>,
    /// The end of the output, which may be the start of the next announcement.
    unmatched: Vec<u8>,
}

impl ActionTracker {
    pub(super) fn new(upcoming: Vec<String>) -> Self {
        Self(Mutex::new(Actions { upcoming: upcoming.into(), ..Actions::default() }))
    }

    /// A recipe's stages each wait for the one before, so only one step runs at a time.
    pub(super) fn follow(&self, event: &BuildEvent) {
        let mut actions = self.0.lock();
        match event {
            BuildEvent::Started(step) => {
                actions.step_number = step.number;
                actions.current = Some(step.text.clone());
            }
            BuildEvent::Output(_, bytes) => actions.read(bytes),
            BuildEvent::Finished { step, .. } if actions.step_number == step.number => {
                actions.current = None;
            }
            _ => {}
        }
    }

    pub(super) fn explain(&self, error: Error) -> Error {
        match &self.0.lock().current {
            Some(action) if error.code != code::CANCELLED => {
                error.context(format_args!("cannot {action}"))
            }
            _ => error,
        }
    }
}

impl Actions {
    fn read(&mut self, output: &[u8]) {
        self.unmatched.extend(output);
        while let Some(awaited) = self.upcoming.front().map(|action| announcement(action)) {
            let mut windows = self.unmatched.windows(awaited.len());
            let Some(start) = windows.position(|window| window == awaited.as_bytes()) else {
                self.unmatched.drain(..self.unmatched.len().saturating_sub(awaited.len()));
                return;
            };
            self.unmatched.drain(..start + awaited.len());
            self.current = self.upcoming.pop_front();
        }
        self.unmatched.clear();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(128))]

        #[test]
        fn the_last_announced_action_is_current_however_the_output_is_split(
            announced in 1..=3usize,
            between in "[a=> \n]{0,9}",
            piece_bytes in 1..40usize,
        ) {
            let names = ["run x", "run x", "run y"].map(String::from);
            let output: String = names[..announced].iter().map(|name| announcement(name) + &between).collect();
            let mut actions = ActionTracker::new(names.to_vec()).0.into_inner();
            output.as_bytes().chunks(piece_bytes).for_each(|piece| actions.read(piece));
            prop_assert_eq!((actions.current.as_ref(), actions.upcoming.len()), (Some(&names[announced - 1]), 3 - announced));
        }
    }
}
