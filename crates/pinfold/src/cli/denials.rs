//! Tells the user what a job could not reach, and which flag would let it.

use pinfold_model::{EgressRule, NetworkReport};

use super::output;

const MAX_DENIALS_SHOWN: usize = 10;

pub(super) fn explain(report: &NetworkReport) {
    for denied in report.denied.iter().take(MAX_DENIALS_SHOWN) {
        let host = denied.host.clone();
        let destination = match denied.port {
            Some(port) => EgressRule { host, port, protocol: denied.protocol }.to_string(),
            None => host.to_string(),
        };
        let mut warning = format!("denied {destination}: {}", denied.reason);
        if let Some(flag) = &denied.flag {
            warning += &format!("; to permit it, add {flag}");
        }
        output::warning(&warning);
    }
    if report.denied.len() > MAX_DENIALS_SHOWN {
        output::warning("more was denied; see `network.denied` with --json or --result");
    }
    for allowed in &report.allowed {
        if let Some(error) = &allowed.error {
            let host = allowed.host.clone();
            let destination = EgressRule { host, port: allowed.port, protocol: allowed.protocol };
            output::warning(&format!("could not reach {destination}: {error}"));
        }
    }
}
