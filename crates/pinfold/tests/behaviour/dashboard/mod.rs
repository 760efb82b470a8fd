//! The page at `/` in a real browser, and the routes behind it.

pub(crate) mod browser;
mod routes;

use crate::rig::{Ran, Rig};
use crate::server::harness::ServerRig;

/// Each start costs a cent. `ada` and `boss` need approval above a dollar.
const SETTINGS: &str = "
[prices]
per_start = 10_000
[agents.ada]
powers = ['host_image']
budget = { per_day_usd = 10_000_000, approval_threshold_usd = 1_000_000 }
[agents.bob]
powers = ['host_image']
policy = { allowed_providers = ['local'] }
[agents.boss]
powers = ['host_image']
budget = { approval_threshold_usd = 1_000_000 }
";

impl ServerRig {
    fn priced(rig: Rig) -> Self {
        rig.write("home/config.toml", SETTINGS);
        Self(rig)
    }

    fn operator_key(&self) -> String {
        self.pinfold("key create boss --operator").ok().trim_end().to_owned()
    }
}
