//! Each provider either gives the dev profile and a chosen user, or refuses them.

use pinfold::{Profile, Status};
use pinfold_model::Guard;

use super::far::ProviderRig;
use super::refused;
use crate::rig::{Ran, outcome, with_input};

fn gives_dev(rig: &ProviderRig) {
    let script = "id -u; grep -E 'Cap(Eff|Bnd)|NoNewPrivs' /proc/self/status | xargs
        touch /etc/new && chown 500:501 /etc/new && stat -c %u:%g /etc/new; ! mount -t tmpfs a /tmp";
    let here = rig.sh(&format!("--provider local --image {} --profile dev", rig.image), script);
    let there = rig.run("--profile dev", script);
    assert_eq!((&there.stdout, &there.evidence), (&here.stdout, &here.evidence), "{there:?}");
    assert_eq!(there.receipt.as_ref().unwrap().profile, Some(Profile::Dev));
    there.ok();
    assert_eq!(rig.run("--profile dev -u 500:501", "echo $(id -u) $(id -g)").ok(), "500 501\n");
}

fn engine_gives_dev_and_its_users(rig: &ProviderRig) {
    gives_dev(rig);
    assert_eq!(rig.run("--profile dev --timeout 30d", "true").provenance.unenforced, [Guard::Disk]);
    rig.write("shared/f", "bound");
    assert!(
        refused(rig.run("--profile dev --bind shared:/data:rw", "true"), "limit-unenforceable")
            .contains("setuid")
    );

    let new = |flags: &str| {
        rig.pinfold(&format!("session new {} {flags}", rig.flags)).ok().trim().to_owned()
    };
    let strict = new("");
    rig.pinfold(&format!("session exec {strict} -u 0 -- id -u")).error("unsupported");
    rig.pinfold(&format!("session cp -u 0 {strict}:/bin/sh -")).error("unsupported");
    rig.stop(&strict);

    let id = new("--profile dev");
    let exec = |flags: &str, script: &str| {
        let mut command = rig.pinfold(&format!("session exec {id} {flags} -- sh -c"));
        command.arg(script);
        command
    };
    exec(
        "",
        "echo app:x:500:501::/srv:/bin/sh >>/etc/passwd; ! grep ' /tmp .*nosuid' /proc/mounts",
    )
    .ok();
    let typed = with_input(&mut exec("-i -u app", "cat; echo $(id -u) $HOME"), b"typed\n");
    assert_eq!(typed.ok(), "typed\n500 /srv\n");
    rig.pinfold(&format!("session cp -u app shared/f {id}:/tmp/f")).ok();
    assert_eq!(exec("", "stat -c %u:%g /tmp/f").ok(), "500:501\n");
    rig.pinfold(&format!("session cp -u app shared/f {id}:/etc/f")).error("file-denied");
    let slow =
        outcome(&mut exec("--json -u app --timeout 2s", "setsid sleep 1001 & exec sleep 1002"));
    assert_eq!(slow.status, Status::TimedOut);
    exec("", "! ps | grep 'sleep 100[12]'").ok();
    assert_eq!(rig.stop(&id).profile, Some(Profile::Dev));
    rig.assert_clean();
}

#[test]
fn docker_gives_dev_and_its_users() {
    engine_gives_dev_and_its_users(&ProviderRig::new("docker"));
}

#[test]
fn podman_gives_dev_and_its_users() {
    engine_gives_dev_and_its_users(&ProviderRig::new("podman"));
}

#[test]
fn another_pinfold_gives_dev() {
    gives_dev(&ProviderRig::new("remote"));
}

#[test]
fn a_fleet_gives_dev_only_where_a_runner_allows_root() {
    let rig = ProviderRig::bare("fleet");
    rig.add_settings("");
    let fleet = rig.dev_fleet("--runners 1");
    let error = rig.run("--profile dev", "true").error("policy-denied");
    assert!(error.contains("`allow_root`") && error.contains("[agents.fleet.policy]"), "{error}");
    drop(fleet);
    rig.add_settings("[agents.fleet.policy]\nallow_root = true");
    let _fleet = rig.dev_fleet("--runners 1");
    gives_dev(&rig);
    assert_eq!(rig.run("--profile dev", "true").provenance.limits.unwrap().memory_mib, 2048);
}

#[test]
fn a_provider_that_cannot_give_dev_or_a_user_refuses_them() {
    for id in ["apple", "ci", "daytona", "cloudflare", "dvm"] {
        let rig = ProviderRig::new(id);
        assert!(
            refused(rig.run("--profile dev", "true"), "unsupported").contains("dev profile"),
            "{id}"
        );
        if !["ci", "dvm"].contains(&id) {
            let session = rig.pinfold(&format!("session new {}", rig.flags)).ok().trim().to_owned();
            rig.pinfold(&format!("session exec {session} -u root -- true")).error("unsupported");
            rig.pinfold(&format!("session cp -u root {session}:/bin/sh -")).error("unsupported");
            rig.stop(&session);
        }
    }
}
