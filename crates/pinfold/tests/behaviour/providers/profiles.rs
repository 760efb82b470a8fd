//! Each provider either gives the dev profile and a chosen user, or refuses them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

use pinfold::{Profile, Status};
use pinfold_model::Guard;

use super::far::ProviderRig;
use super::refused;
use super::remote_sessions::{new_session, sessions_there};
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
    assert_eq!(
        rig.run("--profile dev --timeout 30d", "true").provenance.unenforced,
        [Guard::Disk, Guard::Filesystem]
    );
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
fn an_agent_needs_a_waiver_to_be_the_hosts_root_in_an_engine() {
    let rig = ProviderRig::new("docker");
    let run = |waived: &str| {
        rig.add_settings(&format!(
            "waive = [{waived}]\n[agents.ada.policy]\nallowed_images = ['*']"
        ));
        rig.run("--agent ada --profile dev", "true")
    };
    let refusal = refused(run("'disk'"), "limit-unenforceable");
    assert!(refusal.contains("filesystem") && refusal.contains("host's uid 0"), "{refusal}");
    let ran = run("'disk', 'filesystem'");
    assert_eq!(ran.provenance.unenforced, [Guard::Disk, Guard::Filesystem]);
    ran.ok();
}

#[test]
fn a_default_dev_lifetime_is_lowered_to_the_providers() {
    let rig = ProviderRig::new("remote");
    rig.add_settings("max_time_secs = 100");
    let session = new_session(&rig, "--profile dev");
    assert_eq!(session.info().unwrap().limits.max_duration_ms, 100_000);
    // The other server gets 30 seconds more, so that the end is decided here.
    assert_eq!(sessions_there(&rig)[0].limits.max_duration_ms, 130_000);
    session.remove().unwrap();
}

#[test]
fn a_default_dev_session_takes_only_a_share_of_the_other_servers_budget() {
    let mut rig = ProviderRig::bare("remote");
    // A day of its two cores would cost 172.8 dollars.
    let url =
        rig.serve_under("budget.per_day_usd = '40usd'\n[prices]\ncpu_per_core_sec = 1000", "");
    rig.set_table(&format!("url = '{url}'"));
    let session = new_session(&rig, "--profile dev");
    assert_eq!(sessions_there(&rig)[0].limits.max_duration_ms, 86_400_000);
    session.remove().unwrap();
    rig.pinfold(&format!("session new {} --profile dev --timeout 24h", rig.flags))
        .error("budget-exceeded");
}

#[test]
fn a_server_that_is_too_old_for_dev_is_named_for_an_upgrade() {
    let mut rig = ProviderRig::bare("remote");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.set_table(&format!("url = 'http://{}'", listener.local_addr().unwrap()));
    rig.set_secret("remote", "key-3f9a");
    // Answers one request as release 0.1.0 answers `/v1/policy`.
    let server = thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        BufReader::new(&client).lines().map(Result::unwrap).find(String::is_empty).unwrap();
        let body = r#"{"max_execution_time_secs": 600}"#;
        write!(client, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    let refusal = refused(rig.run("--profile dev", "true"), "unsupported");
    assert!(refusal.contains("upgrade Pinfold"), "{refusal}");
    server.join().unwrap();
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

    rig.add_settings(
        "[agents.fleet.policy]\nallow_root = true\n[providers.fleet]\n\
         max_cpu_cores = 1\nmax_memory_mb = 256\nmax_disk_mb = 512\nmax_time_secs = 100",
    );
    let capped = rig.run("--profile dev", "true").provenance.limits.unwrap();
    assert_eq!((capped.cpu_millicores, capped.memory_mib), (1000, 256));
    assert_eq!((capped.scratch_disk_mib, capped.max_duration_ms), (512, 100_000));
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
