//! Sessions with Debian's own packages.

use super::Mirror;
use crate::rig::image::fixture;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig};

impl Rig {
    /// A `dev` session in which apt has installed `packages` from a mirror on loopback.
    pub(crate) fn debian_with(&self, flags: &str, packages: &str) -> Session<'_> {
        let mirror = Mirror::serve(self);
        let (network, source) = (mirror.flags(), mirror.source());
        let image = fixture("debian");
        let session = self.session(&format!("--profile dev --image {image} {network} {flags}"));
        let script = format!(
            "echo '{source}' >/etc/apt/sources.list
        apt-get update && apt-get install --yes {packages}"
        );
        let installed = session.sh("-e DEBIAN_FRONTEND=noninteractive", &script);
        // apt warns, and goes on, if it cannot become its own user for the download.
        assert!(!installed.stderr.contains("W: "), "{}", installed.stderr);
        installed.ok();
        session
    }
}
