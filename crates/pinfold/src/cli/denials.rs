//! Tells the user what a job could not reach, and which flag would let it.

use pinfold_model::{Denied, EgressRule, Outcome};

use super::output;

/// For denials, and again for failures.
const MAX_SHOWN: usize = 10;

/// `session` is the id or name of the session that the outcome's command ran in, if it did.
pub(super) fn explain(outcome: &Outcome, session: Option<&str>) {
    let report = &outcome.network;
    let denials = outcome.denials_to_explain();
    if !denials.is_empty() && outcome.had_no_network() {
        let subject = if session.is_some() { "session" } else { "job" };
        output::warning(&format!("the {subject} tried to use the network and has none"));
    }
    for denied in denials.iter().take(MAX_SHOWN) {
        output::warning(&describe(denied, session));
    }
    if denials.len() > MAX_SHOWN {
        output::warning("more was denied; see `network.denied` with --json or --result");
    }
    let mut failures = report.allowed.iter().filter_map(|used| Some((used, used.error.as_ref()?)));
    for (allowed, error) in failures.by_ref().take(MAX_SHOWN) {
        let host = allowed.host.clone();
        let destination = EgressRule { host, port: allowed.port, protocol: allowed.protocol };
        output::warning(&format!("could not reach {destination}: {error}"));
    }
    if failures.next().is_some() {
        output::warning("more could not be reached; see `network.allowed` with --json or --result");
    }
}

fn describe(denied: &Denied, session: Option<&str>) -> String {
    let host = denied.host.clone();
    let destination = match denied.port {
        Some(port) => EgressRule { host, port, protocol: denied.protocol }.to_string(),
        None => host.to_string(),
    };
    let can_change_live = |flag: &str| !flag.contains("--allow-private");
    let cure = match (&denied.flag, session) {
        (None, _) => String::new(),
        (Some(flag), None) => format!("; to permit it, add {flag}"),
        (Some(flag), Some(id)) if can_change_live(flag) => {
            format!("; to permit it, run `pinfold session network {id} {flag}`")
        }
        (Some(flag), Some(_)) => format!("; to permit it, start a session with {flag}"),
    };
    format!("denied {destination}: {}{cure}", denied.reason)
}
