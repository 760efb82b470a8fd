//! The real apt, pip, npm and Git, through `--internet` and through a wildcard.

use std::os::unix::fs::symlink;

use super::{denials, online_rig};
use crate::rig::image::fixture;
use crate::rig::packages::{Mirror, Sources};
use crate::rig::{Ran, Rig};

const SOURCES: &str = "https://a.wild.test/sources";

/// Runs the script in both ways, and checks its last line and the one host in its record.
fn check(rig: &Rig, flags: &str, port: u16, script: &str, last_line: &str) {
    for network in ["--internet".to_owned(), format!("--allow *.wild.test:{port}")] {
        let ran = rig.sh(&format!("--timeout 100s {network} {flags}"), script);
        let used: Vec<_> =
            ran.network.allowed.iter().map(|used| format!("{}:{}", used.host, used.port)).collect();
        let denied = denials(&ran);
        assert_eq!(ran.ok().lines().last(), Some(last_line), "{network}");
        assert_eq!((used, denied), (vec![format!("a.wild.test:{port}")], vec![]), "{network}");
    }
}

fn rig_with_sources() -> Rig {
    let rig = online_rig();
    Sources::write(&rig, SOURCES);
    symlink("../sources", rig.path("www/sources")).unwrap();
    rig
}

#[test]
fn apt_installs_ping() {
    let rig = online_rig();
    symlink(Mirror::folder(), rig.path("www/debian")).unwrap();
    let script =
        "set -e; echo 'deb [trusted=yes] http://a.wild.test/debian ./' >/etc/apt/sources.list
        apt-get update; apt-get install --yes iputils-ping
        ping -c1 127.0.0.1; if ping -c1 -W1 11.0.0.1; then echo up; else echo down; fi";
    check(&rig, &format!("--profile dev --image {}", fixture("debian")), 80, script, "down");
}

#[test]
fn pip_installs_a_wheel() {
    let script = format!(
        "python3 -m pip install --disable-pip-version-check --target . -i {SOURCES}/pip pip-listed &&
        python3 -c 'import pip_listed; print(pip_listed.NAME)'"
    );
    check(&rig_with_sources(), "--image host", 443, &script, "pip_listed");
}

#[test]
fn npm_installs_a_package() {
    let script = format!(
        "npm install --no-audit --no-update-notifier --registry {SOURCES}/npm npm-listed &&
        node -p 'require(\"npm-listed\")'"
    );
    let flags = "--image host -e NODE_EXTRA_CA_CERTS=/etc/ssl/certs/ca-certificates.crt";
    check(&rig_with_sources(), flags, 443, &script, "npm-listed");
}

#[test]
fn git_clones() {
    let rig = online_rig();
    rig.shell("git init -q repos/public && git -C repos/public -c user.name=t -c user.email=t@t.test commit -qm first --allow-empty")
        .ok();
    let script = "git clone https://a.wild.test/git/public && git -C public log --format=%s";
    check(&rig, "--image host", 443, script, "first");
}
