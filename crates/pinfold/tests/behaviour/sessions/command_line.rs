//! `pinfold session`, and the Rust API's example.

use std::fs;

use pinfold::{Exec, ImageRef, Job, RunOptions, SessionSpec, SessionState, Status};

use crate::rig::{Ran, Rig, binary, eventually, outcome};

#[test]
fn a_first_command_runs_in_the_background_and_holds_none_of_the_callers_streams() {
    let rig = Rig::new();
    rig.write("job.toml", "command = ['sh', '-c', 'echo first; exec sleep 99']\n[resources]\nmax_duration_sec = '8h'\n");
    let line = format!("{} session new -f job.toml --json 7>&1 | cat", binary().display());
    let info: pinfold::SessionInfo = serde_json::from_str(&rig.shell(&line).ok()).unwrap();
    let logged = || rig.pinfold(&format!("session logs {}", info.id)).ok();
    eventually("it runs", || logged() == "first\n");
    rig.pinfold(&format!("session rm {}", info.id)).ok();
    assert_eq!(info.limits.max_duration_ms, 8 * 3_600_000);
}

#[test]
fn what_cannot_start_says_why_and_leaves_nothing() {
    let rig = Rig::new();
    for (words, code) in [
        ("new --timeout 25h", "limit-out-of-range"),
        ("new --idle-timeout 0", "limit-out-of-range"),
        ("new -u nobody-at-all", "unknown-user"),
        ("new --bind missing:/x", "io"),
        ("new -w /proc/none -- true", "invalid-job"),
        ("new -w /proc/none", "invalid-job"),
        ("exec ../jobs -- true", "session-not-found"),
    ] {
        let output = rig.pinfold(&format!("session {words}")).output().unwrap();
        assert_eq!(output.status.code(), Some(125), "{words}");
        output.error(code);
    }
    assert_eq!(rig.pinfold("session ls --all --json").ok(), "[]\n");
    assert_eq!(fs::read_dir(rig.path("home/jobs")).unwrap().count(), 0);

    let session = rig.session("");
    for (words, status) in [
        ("-- nothing", 127),
        ("-- /workspace", 126),
        ("-e COWBOY_X=1 -- true", 125),
        ("--timeout 0 -- true", 125),
    ] {
        assert_eq!(
            outcome(&mut session.cli(&format!("exec @ --json {words}"))).exit_status(),
            status
        );
    }
    session.cli("exec @ --result r.json -- true").ok();
    rig.pinfold("verify r.json").ok();
}

#[test]
fn the_operators_idle_timeout_is_the_default_and_the_most() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[sessions]\nidle_timeout = '10m'\nkeep_ended = '1s'\n");
    rig.pinfold("session new --idle-timeout 11m").error("limit-out-of-range");
    let session = rig.session("");
    assert_eq!(session.info().idle_timeout_ms, Some(600_000));
    session.stop("");
    eventually("its record expires", || session.cli("ls --all --json").ok() == "[]\n");
}

#[test]
fn a_host_session_forks_and_its_snapshot_stays_on_the_host() {
    let rig = Rig::new();
    rig.write("shared/file", "bound\n");
    let session = rig.session("--image host --bind shared:/shared");
    session.sh("", "echo own >file").ok();
    assert_eq!(
        session.fork().sh("", "python3 -c 'print(1)'; cat file /shared/file").ok(),
        "1\nown\nbound\n"
    );
    let image = session.cli("snapshot @").ok();
    assert_eq!(
        rig.sh(&format!("--image {image}"), "python3 -c 'print(1)'; cat file").ok(),
        "1\nown\n"
    );
}

#[test]
fn a_snapshot_of_the_host_image_needs_the_same_power_as_the_image() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[agents.alice]\npowers = ['host_image']\n");
    let options = RunOptions { agent: Some("alice".into()), ..RunOptions::default() };
    let spec = SessionSpec { options: options.clone(), ..SessionSpec::default() };
    let session = rig.library().engine().start_session(&spec, &|_| {}).unwrap();
    let image = session.snapshot(None);
    session.remove().unwrap();
    let job = Exec::new(["true"])
        .within(&Job { image: ImageRef::Cached(image.unwrap().digest), ..Job::default() });
    let run = || rig.library().engine().run(&job, &options, Default::default());
    run().ok();
    rig.write("home/config.toml", "");
    run().error("policy-denied");
}

#[test]
fn other_tools_accept_a_snapshot_of_a_writable_root() {
    let rig = Rig::new();
    let session = rig.session("--writable-root --allow-root");
    session.sh("", "rm /bin/vi; mkdir /opt; echo new >/opt/file; ln /opt/file /opt/twin").ok();
    session.cli("snapshot @ --output snapshot.tar").ok();
    let line = "skopeo copy --quiet oci-archive:snapshot.tar oci:layout:x && umoci unpack --image layout:x bundle >&2 && \
                cd bundle/rootfs && test -e bin/sh -a ! -L bin/vi && stat -c '%u %h' opt/file && cat opt/twin";
    assert_eq!(rig.shell(line).ok(), "0 2\nnew\n");
    assert_eq!(
        Rig::new()
            .sh(
                &format!("--image oci-archive:{}", rig.path("snapshot.tar").display()),
                "cat /opt/file"
            )
            .ok(),
        "new\n"
    );
}

#[test]
fn a_session_from_the_library_is_the_command_lines_too() {
    let rig = Rig::new();
    let session = rig.library().start_session(&Job::default()).unwrap();
    let written = session.run(&Exec::shell("echo shared >file"));
    let read = rig.pinfold(&format!("session cp {}:file -", session.id())).output();
    assert_eq!(session.stop(false).unwrap().status, Status::Completed);
    assert_eq!((written.unwrap().ok(), read.unwrap().ok()), (String::new(), "shared\n".into()));
    assert_eq!(session.info().unwrap().state, SessionState::Ended);
}

#[test]
fn the_example_works_with_no_pinfold_on_the_path() {
    let rig = Rig::new();
    let printed =
        rig.host(binary().with_file_name("examples/session")).env("PATH", "/nowhere").ok();
    assert_eq!(
        printed,
        "round 1\nround 2\nround 3\nlines in the session: 3\nlines in the fork: 4\n"
    );
}

#[test]
fn a_mistake_in_the_settings_does_not_keep_a_session_from_being_stopped() {
    let rig = Rig::new();
    let session = rig.session("");
    rig.write("home/config.toml", "[sessions]\nbogus = 1\n");
    assert_eq!(session.info().state, SessionState::Running);
    assert_eq!(session.stop("").status, Status::Completed);
    session.cli("rm missing @").error("session-not-found");
    assert!(!session.folder().exists());
}

#[test]
fn a_cancel_during_a_pause_takes_effect_at_the_thaw() {
    let rig = Rig::new();
    let session = rig.session("");
    let command = session.start("", "ready; exec sleep 99");
    session.cli("pause @").ok();
    session.cli(&format!("kill @ {command}")).ok();
    session.cli("resume @").ok();
    assert_eq!(session.wait(&command).status, Status::Cancelled);
}

#[test]
fn a_killed_copy_leaves_no_draft() {
    let rig = Rig::new();
    let session = rig.session("");
    let mut copy = session.cli("cp - @:file").stdin(std::process::Stdio::piped()).spawn().unwrap();
    eventually("it has a draft", || session.sh("", "ls -A").ok().starts_with(".pinfold-"));
    copy.kill().and_then(|()| copy.wait()).unwrap();
    eventually("the draft goes", || session.sh("", "ls -A").ok().is_empty());
}

#[test]
fn sessions_have_a_task_id_that_their_commands_see_and_that_finds_them() {
    let rig = Rig::new();
    let (session, other) = (rig.session("--task-id fix-42"), rig.session(""));
    let script = "echo $CYNODE_TASK_ID $CYNODE_JOB_ID";
    assert_eq!(session.sh("", script).ok(), format!("fix-42 {}\n", session.id));
    assert_eq!((session.info().task_id.as_deref(), other.info().task_id), (Some("fix-42"), None));
    let listed = session.cli("ls --task-id fix-42").ok();
    assert!(listed.contains(&session.id) && !listed.contains(&other.id));
    rig.pinfold("session new --task-id").arg("a\nb").error("invalid-job");
}

/// A supervisor touches its folder in this way during the final sync of its volumes.
#[test]
fn stop_does_not_kill_a_silent_supervisor_that_shows_it_is_at_work() {
    let rig = Rig::new();
    let session = rig.session("");
    let pid = session.supervisor();
    let at_work = format!(
        "for n in $(seq 16); do touch {}; sleep 0.5; done; kill -CONT {pid}",
        session.folder().display()
    );
    let stop = format!("kill -STOP {pid}; ({at_work}) >/dev/null 2>&1 & session stop $ID; wait");
    session.host(&stop).ok();
    session.stop("").ok();
}
