//! Makes a Debian system from nothing, with this machine's apt and no chroot.
//!
//! The first stage downloads the essential packages and unpacks them into a folder. That is just enough to be the
//! second stage's root, in which dpkg installs them properly. The third copies the result into a single layer, which
//! leaves out the packages' archives and the files that dpkg has replaced.

use std::path::Path;

use pinfold_config::PackageSettings;

use super::error::RecipeError;
use super::script::Script;
use super::stages::{copy_to_top, stage, step};
use crate::plan::{Action, CopySource, Files, Stage};

/// The folder into which the first stage unpacks the packages.
const UNPACKED_ROOT: &str = "/unpacked";

/// The links are those of a merged /usr, which packages no longer make for themselves.
const UNPACK_SCRIPT: &str = r#"set -eu
: >/tmp/status
mkdir -p /tmp/keys /etc/apt/apt.conf.d /unpacked
cp /usr/share/keyrings/*archive-keyring.gpg /tmp/keys
get() { apt-get -q -o Dir::State::status=/tmp/status -o Dir::Etc::TrustedParts=/tmp/keys "$@"; }
get update
merged=$(apt-cache -o Dir::State::status=/tmp/status pkgnames usr-is-merged)
get install --download-only '?essential' apt $merged
cd /unpacked
mkdir -p debs var/lib/dpkg usr/bin usr/sbin usr/lib usr/lib64
for name in bin sbin lib lib64; do ln -s "usr/$name" "$name"; done
mv /tmp/.apt/archives/*.deb debs
for deb in debs/*.deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x --no-same-owner --keep-directory-symlink; done
for name in passwd group; do cp "usr/share/base-passwd/$name.master" "etc/$name"; done
: >var/lib/dpkg/status
"#;

/// A few packages are installed early because the others' scripts need them.
const INSTALL_SCRIPT: &str = r#"set -eu
cd /debs
ln -sf mawk /usr/bin/awk
for name in base-passwd base-files dpkg libc6 perl-base; do dpkg --force-depends,unsafe-io --install "$name"_*.deb; done
rm /usr/bin/awk
dpkg --force-depends,unsafe-io --install mawk_*.deb debconf_*.deb
dpkg --force-depends,unsafe-io --skip-same-version --unpack ./*.deb
dpkg --force-configure-any,depends,unsafe-io --configure --pending
cd /
rm -rf /debs
"#;

/// The last stage has the whole system.
pub(super) fn stages(sources: &PackageSettings) -> Result<Vec<Stage>, RecipeError> {
    if !Path::new("/usr/bin/apt-get").exists() {
        return Err(RecipeError::NoHostApt);
    }
    let run = |text, script| step(text, Action::Run(Script::fixed(script).to_run(&[], sources)));
    let copy = |text, stage, folder: &str| {
        copy_to_top(text, Some(Files::Stage(stage)), vec![CopySource::Path(folder.into())])
    };
    let install = vec![
        copy("copy the unpacked packages", 0, UNPACKED_ROOT),
        run("install the essential packages", INSTALL_SCRIPT),
    ];
    Ok(vec![
        stage("fetch", Files::Host, vec![run("fetch the essential packages", UNPACK_SCRIPT)]),
        stage("install", Files::Empty, install),
        stage("recipe", Files::Empty, vec![copy("copy the installed system", 1, "/")]),
    ])
}
