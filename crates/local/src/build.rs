//! What `pinfold-build` needs to know of this machine's sandboxes.

use crate::Local;

impl Local {
    /// The `PATH` of a sandbox whose image sets none.
    pub fn default_path() -> &'static str {
        crate::command::DEFAULT_PATH
    }

    /// The places where distributions keep their bundle of trusted certificates.
    pub fn ca_bundle_paths() -> &'static [&'static str] {
        &crate::trust::USUAL_BUNDLES
    }
}
