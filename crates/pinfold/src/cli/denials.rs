//! Tells the user what a job could not reach, and which flag would let it.

use pinfold_model::{EgressRule, NetworkReport};

use super::output;

const MAX_LINES: usize = 10;

pub(super) fn explain(report: &NetworkReport) {
    for denied in report.denied.iter().take(MAX_LINES) {
        let rule = |port| {
            EgressRule { host: denied.host.clone(), port, protocol: denied.protocol }.to_string()
        };
        let (place, reason) = (denied.port.map_or(denied.host.to_string(), rule), denied.reason);
        let cure = denied.flag.as_ref().map(|flag| format!("; to permit it, add {flag}"));
        output::warning(&format!("denied {place}: {reason}{}", cure.unwrap_or_default()));
    }
    if report.denied.len() > MAX_LINES {
        output::warning("more was denied; see `network.denied` with --json or --result");
    }
    for allowed in &report.allowed {
        let rule = EgressRule {
            host: allowed.host.clone(),
            port: allowed.port,
            protocol: allowed.protocol,
        };
        allowed
            .error
            .iter()
            .for_each(|error| output::warning(&format!("could not reach {rule}: {error}")));
    }
}
