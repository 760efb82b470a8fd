//! The providers that delegate, and the router.

mod cloud;
mod contract;
mod dvm;
mod engines;
mod far;
mod network;
mod profiles;
mod relay;
mod remote;
mod remote_lost_answers;
mod remote_sessions;
mod router;
mod sessions;

use pinfold::{Outcome, Status};

use crate::rig::Ran;

/// Asserts a refusal, which claims no hash, and gives its message and hint.
#[track_caller]
fn refused(outcome: Outcome, code: &str) -> String {
    assert_eq!(
        (outcome.status, &outcome.evidence),
        (Status::Refused, &vec![format!("refused:{code}")]),
        "{outcome:?}"
    );
    outcome.error(code)
}
