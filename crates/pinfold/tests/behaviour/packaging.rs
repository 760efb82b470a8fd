//! The Debian package, installed by dpkg into a folder.

use crate::rig::{Ran, Rig, binary};
use crate::server::harness::REPOSITORY;

#[test]
fn the_debian_package_installs_runs_a_job_and_goes() {
    let rig = Rig::new();
    let mut build = rig.host(format!("{REPOSITORY}/packaging/deb"));
    let package =
        build.arg(".").env("PINFOLD_BINARY", binary()).env("DPKG_DEB_COMPRESSOR_TYPE", "none").ok();
    rig.write("root/etc/apparmor.d/abi/4.0", "");
    rig.write("root/var/lib/dpkg/status", "");
    let dpkg = |words: &[&str]| {
        let flags = [
            &format!("--root={}", rig.path("root").display()),
            "--log=dpkg.log",
            "--force-depends,script-chrootless,unsafe-io",
            "--path-include=*",
        ];
        rig.host("dpkg").args(flags).args(words).ok()
    };
    dpkg(&["--install", package.trim()]);

    let script = r#"set -e; PATH=$PWD/root/usr/bin:$PATH; cd root
        pinfold run -- echo hello
        grep -h ^ExecStart usr/lib/systemd/system/pinfold.service
        grep -h ^profile ".$(readlink etc/apparmor.d/usr.bin.pinfold)"
        zgrep -c 'writable\\-root' usr/share/man/man1/pinfold-session-new.1.gz
        . usr/share/bash-completion/completions/pinfold
        COMP_WORDS=(pinfold session sn) COMP_CWORD=2; _pinfold pinfold sn session; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        rig.host("bash").args(["-c", script]).ok(),
        "hello\nExecStart=/usr/bin/pinfold serve\nprofile pinfold /usr/bin/pinfold flags=(unconfined) {\n2\nsnapshot\n"
    );
    dpkg(&["--remove", "pinfold"]);
    assert_eq!(rig.host("find").args(["root/etc", "-name", "*pinfold"]).ok(), "");
}
