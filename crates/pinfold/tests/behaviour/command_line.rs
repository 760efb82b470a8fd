//! Flags, job files and `pinfold image`.

use serde_json::Value;

use crate::rig::{Ran, Rig, outcome};

#[test]
fn the_first_command_needs_no_image() {
    let output = Rig::new().pinfold("run -- echo hello").output().unwrap();
    assert_eq!(output.stderr, b"");
    assert_eq!(output.ok(), "hello\n");
}

#[test]
fn flags_override_the_file_which_overrides_the_class() {
    let rig = Rig::new();
    let text = "\u{FEFF}command: [sh, -c, echo $A $B]\r\nresource_class: medium\r\nenv: {A: é, B: file}\r\nresources:\r\n  memory_mib: 100\r\n  pids: 50\r\n";
    rig.write("job.yaml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let ran = outcome(&mut rig.pinfold("run --json -f job.yaml --pids 60 --timeout 2m -e B=flag"));
    let limits = ran.provenance.limits.unwrap();
    assert_eq!(
        (limits.cpu_millicores, limits.memory_mib, limits.pids, limits.max_duration_ms),
        (2000, 100, 60, 120_000)
    );
    assert_eq!(ran.ok(), "é flag\n");
}

#[test]
fn variables_come_from_files_and_the_shell_as_text() {
    let rig = Rig::new();
    rig.write("vars", "\u{FEFF}# note\r\nexport A=\"a b\" # it's \"A\"\r\n\r\nB=$(id)=#x # B\r\n");
    let mut command =
        rig.command("--json --env-file vars -e C", &["sh", "-c", "echo \"$A|$B|$C\""]);
    let ran = outcome(command.env("C", "hunter2"));
    assert!(!serde_json::to_string(&ran).unwrap().replace(r"|hunter2\n", "").contains("hunter2"));
    assert_eq!(ran.ok(), "a b|$(id)=#x|hunter2\n");
    rig.write("vars", "A=1\nhunter2\n");
    let error = rig.sh("--env-file vars", "true").error("invalid-job");
    assert!(error.contains("line 2") && !error.contains("hunter2"));
}

#[test]
fn a_quoted_variable_can_span_lines() {
    let rig = Rig::new();
    rig.write("vars", "KEY=\"-----BEGIN-----\r\n# a=b\r\n\r\n-----END-----\"\r\nNEXT='1\r\n2'\r\n");
    let (script, whole) = ("echo \"$KEY|$NEXT\"", "-----BEGIN-----\n# a=b\n\n-----END-----|1\n2\n");
    assert_eq!(rig.sh("--env-file vars", script).ok(), whole);
    assert_eq!(rig.session("").sh("--env-file vars", script).ok(), whole);
}

#[test]
fn dockers_habits_are_answered_with_pinfolds_way() {
    let rig = Rig::new();
    for (line, status, words) in [
        ("run python:3.13 python3", 127, "name it with --image"),
        ("run -it alpine sh", 127, "--image"),
        ("run -v a:b true", 125, "--bind"),
        ("run --volume ./a:/b true", 125, "--bind"),
        ("run --rm -it python:3.13", 125, "--rm is not needed"),
        ("run -itd true", 125, "`pinfold session new`"),
        ("run --entrypoint=sh", 125, "after `--`"),
        ("run -m512m true", 125, "--memory"),
        ("session new -d", 125, "not needed"),
        ("session new --cap-add SYS_PTRACE", 125, "--profile dev"),
        ("session new python:3.13 sleep 9", 125, "--image python:3.13"),
        ("session ps", 2, "`pinfold session ls`"),
        ("--verbose exec -it a sh", 2, "`pinfold session exec"),
        ("run --memroy 1G true", 125, "--memory"),
    ] {
        let output = rig.pinfold(line).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains(words) && output.status.code() == Some(status), "{line}: {output:?}");
    }
    assert_eq!(rig.pinfold("session ls --all --json").ok(), "[]\n");
}

#[test]
fn bad_input_is_refused_with_its_cause_and_cure() {
    let rig = Rig::new();
    rig.write("typo.json", "{\n\"comand\": []}");
    for (flags, code, words) in [
        (
            "-f typo.json",
            "invalid-job",
            "line 2, field `comand`: unknown field `comand`\ndid you mean `command`?",
        ),
        ("-f /dev/zero", "invalid-job", "larger than 1 MiB"),
        ("-f missing.toml", "io", "missing.toml"),
        ("--memory lots", "invalid-job", "--memory: \"lots\" is not a size"),
        ("--memory 512", "limit-out-of-range", "give a unit"),
        ("--timeout 3h", "limit-out-of-range", "7200 s"),
        ("--class huge", "invalid-job", "gpu-large"),
        ("--class gpu-small --gpu-memory 9000G", "gpu-unavailable", "needs 1 GPU"),
        ("--repo ext::x", "invalid-job", "--repo"),
        ("--max-cost 0.5", "invalid-job", "0.50usd"),
        ("--provider cloud", "provider-not-found", "local"),
        ("--image oci:missing", "image-not-found", "missing"),
        ("--result missing/r.json", "io", "missing/r.json"),
    ] {
        let refused = outcome(&mut rig.pinfold(&format!("run --json {flags} -- echo ran")));
        assert_eq!((refused.exit_status(), &*refused.stdout), (125, ""), "{flags}");
        let text = refused.error(code);
        assert!(text.contains(words), "{text}");
    }
    assert_eq!(
        rig.pinfold("run --no-such-flag -- true").output().unwrap().status.code(),
        Some(125)
    );
    rig.pinfold("run").error("no-command");
}

#[test]
fn messages_cannot_drive_the_terminal() {
    let text = Rig::new().pinfold("run -f \x1b[2J").error("io");
    assert!(!text.contains('\x1b'));
}

#[test]
fn images_are_listed_pinned_and_never_removed_while_in_use() {
    let rig = Rig::new();
    let listed =
        || serde_json::from_str::<Vec<Value>>(&rig.pinfold("image ls --json").ok()).unwrap();
    let mut job = rig.start("", "ready; cat; ls /bin/sh");
    let digest = listed()[0]["digest"].as_str().unwrap().to_owned();
    assert!(rig.pinfold("image ls").ok().contains("in use"));
    rig.pinfold(&format!("image rm {digest}")).error("image-in-use");
    assert!(rig.pinfold("image prune").ok().starts_with("removed 0"));
    job.outcome().ok();

    rig.pinfold(&format!("image pin {}", &digest[7..19])).ok();
    rig.pinfold("image prune").ok();
    rig.pinfold(&format!("image rm {digest}")).error("image-pinned");
    rig.exec(&format!("--image {digest}"), &["true"]).ok();
    rig.pinfold(&format!("image pin --remove {digest}")).ok();
    rig.pinfold(&format!("image rm {digest}")).ok();
    assert!(listed().is_empty());
}

#[test]
fn a_bare_path_loads_whatever_form_it_has() {
    let rig = Rig::new();
    for (form, file) in [("docker-archive", "d.tar"), ("oci-archive", "o.tar")] {
        rig.host("skopeo").args(["copy", "-q", rig.busybox(), &format!("{form}:{file}")]).ok();
    }
    for path in ["busybox", "d.tar", "o.tar"] {
        let digest = rig.pinfold(&format!("image load {path}")).ok();
        assert_eq!(rig.sh(&format!("--image {digest}"), "echo loaded").ok(), "loaded\n");
    }
    rig.pinfold("image load python").error("image-not-found");
}
