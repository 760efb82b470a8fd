//! Makes a Debian system from nothing, with this machine's apt and no chroot.
//!
//! One sandbox downloads the essential packages and unpacks them into a folder. That is just enough to be a
//! second sandbox's root, in which dpkg installs them properly.

use pinfold_image::{Image, ImageConfig};
use pinfold_model::{Error, Exec, ImageRef, Result, code};

use super::{Builder, Made};

const ROOT: &str = "/workspace/root";

/// The links are those of a merged /usr, which packages no longer make for themselves.
const UNPACK: &str = r#"set -eu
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

/// base-passwd would keep the accounts that a sandbox makes up. The first few packages are needed by the
/// others' scripts. Touching a file brings it into the top layer, which then holds the whole system.
const INSTALL: &str = r#"set -eu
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
    pub(super) fn bootstrap(&mut self) -> Result<Image> {
        if !std::path::Path::new("/usr/bin/apt-get").exists() {
            let hint = "build on Debian or Ubuntu, or give the recipe a `base`";
            return Err(Error::new(
                code::UNSUPPORTED,
                "a bootstrap takes this machine's apt",
                hint,
            ));
        }
        let made = |from| Made {
            base: None,
            from,
            config: ImageConfig::default(),
            name: None,
            keep: false,
        };
        let local = self.local;
        let mut bench = self.bench(ImageRef::Host)?;
        bench.run("fetch the essential packages", Exec::shell(UNPACK))?;
        let unpacked = local.keep(&*bench.session, made(ROOT))?;
        drop(bench);
        let installed = self.bench(ImageRef::Cached(unpacked.digest)).and_then(|mut bench| {
            bench.run("install the essential packages", Exec::shell(INSTALL))?;
            local.keep(&*bench.session, made("/"))
        });
        local.forget(unpacked);
        installed
    }
}
