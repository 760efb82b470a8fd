//! Makes a Debian system from nothing, with this machine's apt and no chroot.
//!
//! One sandbox downloads the essential packages and unpacks them into a folder. That is just enough to be a
//! second sandbox's root, in which dpkg installs them properly.

use std::path::Path;

use pinfold_image::{Image, ImageConfig};
use pinfold_local::BuildOutput;
use pinfold_model::{Exec, ImageRef, Result};

use crate::Builder;
use crate::error::BuildError;

/// The folder into which the first sandbox unpacks the packages.
const UNPACKED_ROOT: &str = "/workspace/root";

/// The links are those of a merged /usr, which packages no longer make for themselves.
const UNPACK_SCRIPT: &str = r#"set -eu
: >/tmp/status
mkdir -p /tmp/keys /etc/apt/apt.conf.d
cp /usr/share/keyrings/*archive-keyring.gpg /tmp/keys
get() { apt-get -q -o Dir::State::status=/tmp/status -o Dir::Etc::TrustedParts=/tmp/keys "$@"; }
get update
merged=$(apt-cache -o Dir::State::status=/tmp/status pkgnames usr-is-merged)
get install --download-only '?essential' apt $merged
mkdir -p root/debs root/var/lib/dpkg root/usr/bin root/usr/sbin root/usr/lib root/usr/lib64
for name in bin sbin lib lib64; do ln -s "usr/$name" "root/$name"; done
mv "$TMPDIR"/archives/*.deb root/debs
for deb in root/debs/*.deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x --no-same-owner --keep-directory-symlink -C root; done
: >root/var/lib/dpkg/status
"#;

/// `passwd` and `group` are reset first, or base-passwd would keep the accounts that the sandbox generated.
/// A few packages are installed early because the others' scripts need them. Finally every file is
/// touched, which copies it into the top layer, so that this one layer holds the whole system.
const INSTALL_SCRIPT: &str = r#"set -eu
cd /debs
for name in passwd group; do cp "/usr/share/base-passwd/$name.master" "/etc/$name"; done
ln -sf mawk /usr/bin/awk
for name in base-passwd base-files dpkg libc6 perl-base; do dpkg --force-depends,unsafe-io --install "$name"_*.deb; done
rm /usr/bin/awk
dpkg --force-depends,unsafe-io --install mawk_*.deb debconf_*.deb
dpkg --force-depends,unsafe-io --skip-same-version --unpack ./*.deb
dpkg --force-configure-any,depends,unsafe-io --configure --pending
cd /
rm -rf /debs "$TMPDIR" /etc/resolv.conf /etc/hostname /etc/hosts
find / -xdev \( -path /proc -o -path /sys -o -path /dev -o -path /tmp \) -prune -o -exec touch -ach {} +
"#;

impl Builder<'_> {
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn bootstrap(&mut self) -> Result<Image> {
        if !Path::new("/usr/bin/apt-get").exists() {
            return Err(BuildError::NoHostApt.into());
        }
        let unpacked = self.run_stage(
            ImageRef::Host,
            "fetch the essential packages",
            UNPACK_SCRIPT,
            UNPACKED_ROOT,
        )?;
        let image = ImageRef::Cached(unpacked.digest);
        let installed =
            self.run_stage(image, "install the essential packages", INSTALL_SCRIPT, "/");
        self.discard(unpacked);
        installed
    }

    /// Runs a script on `image`, and saves the folder `root` as a temporary image with no base.
    fn run_stage(
        &mut self,
        image: ImageRef,
        action: &str,
        script: &str,
        root: &str,
    ) -> Result<Image> {
        let mut sandbox = self.start_sandbox(image)?;
        sandbox.run(action, Exec::shell(script))?;
        let config = ImageConfig::default();
        sandbox.commit(BuildOutput { base: None, from: root, config, name: None, keep: false })
    }
}
