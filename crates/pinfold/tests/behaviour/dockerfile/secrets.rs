//! A build secret is in no layer, cache, log or outcome.

use super::{rig, rootless_rig};
use crate::rig::{Ran, Rig};

const VALUE: &str = "hunter2-and-then-some";
const FLAG: &str = "--secret id=token,src=token";
const MOUNT: &str = "--mount=type=secret,id=token,target=/token";

fn with_secret(rig: Rig) -> Rig {
    rig.write("token", format!("{VALUE}\n"));
    rig
}

#[track_caller]
fn assert_value_is_not_stored(rig: &Rig) {
    let found = rig.host("grep").args(["-rlF", VALUE, "home"]).output().unwrap();
    assert_eq!((found.status.code(), &*found.stdout), (Some(1), &b""[..]), "{found:?}");
}

#[test]
fn a_printed_secret_is_masked_in_progress_errors_and_outcomes() {
    let rig = with_secret(rig());
    let step =
        format!("RUN {MOUNT} --mount=type=secret,id=token,env=T cat /token; echo $T >&2; exit 1");
    let output = rig.try_build(&format!("--json {FLAG}"), &format!("FROM busybox\n{step}\n"));
    for printed in [output.stdout, output.stderr] {
        let printed = String::from_utf8(printed).unwrap();
        assert!(!printed.contains(VALUE), "{printed}");
        assert!(printed.matches(&"*".repeat(VALUE.len())).count() >= 2, "{printed}");
    }
}

#[test]
fn a_step_that_leaves_a_secret_in_its_layer_or_a_cache_fails() {
    for rig in [rig(), rootless_rig()].map(with_secret) {
        for step in ["cp /token /kept", "--mount=type=cache,target=/cache cp /token /cache/kept"] {
            let dockerfile = format!("FROM busybox\nRUN {MOUNT} {step}\n");
            let printed = rig.try_build(FLAG, &dockerfile).error("secret-in-layer");
            assert!(printed.contains("Dockerfile:2") && printed.contains("kept"), "{printed}");
            assert_value_is_not_stored(&rig);
        }
    }
}

#[test]
fn a_secrets_own_file_can_be_mounted_with_the_context_but_not_copied() {
    let rig = rig();
    rig.write_context(&[("token", VALUE)]);
    let flag = "--secret id=token,src=context/token";
    let printed = rig.try_build(flag, "FROM busybox\nCOPY . /app\n").error("secret-in-layer");
    assert!(printed.contains("/app/token") && printed.contains(".dockerignore"), "{printed}");
    rig.build(flag, "FROM busybox\nRUN --mount=target=/source test -s /source/token\n");
    assert_value_is_not_stored(&rig);
}

#[test]
fn a_step_is_keyed_by_having_a_secret_and_not_by_its_value() {
    let rig = with_secret(rig());
    let dockerfile = &format!("FROM busybox\nRUN {MOUNT} ls /token >/seen; true\n");
    assert_eq!(rig.build("", dockerfile).sh("cat /seen"), "");
    assert_eq!(rig.build(FLAG, dockerfile).sh("cat /seen"), "/token\n");
    rig.write("token", "another-value");
    assert_eq!(rig.build(FLAG, dockerfile).executed(), [""; 0]);
}

#[test]
fn a_required_secret_that_is_missing_is_named_with_its_line() {
    let dockerfile = format!("FROM busybox\nRUN {MOUNT},required true\n");
    let printed = rig().try_build("", &dockerfile).error("secret-not-found");
    assert!(printed.contains("Dockerfile:2") && printed.contains("--secret id=token"), "{printed}");
}

#[test]
fn an_image_that_was_built_with_a_secret_is_not_for_every_agent() {
    let rig = with_secret(rig());
    let run_as_agent = |flags: &str, step: &str| {
        let digest = rig.build(flags, &format!("FROM busybox\nRUN {step}\n")).digest;
        rig.sh(&format!("--agent ada --image {digest}"), "true")
    };
    run_as_agent("", "touch /public").ok();
    run_as_agent(FLAG, &format!("{MOUNT} touch /unlocked")).error("image-not-found");
}

#[test]
fn a_secret_that_is_read_from_the_mounted_context_is_masked_and_kept_out() {
    let rig = rig();
    rig.write_context(&[("token", VALUE)]);
    let dockerfile = "FROM busybox\nRUN --mount=target=/source tee /kept </source/token\n";
    let output = rig.try_build("--secret id=token,src=context/token", dockerfile);
    assert!(!String::from_utf8_lossy(&output.stderr).contains(VALUE), "{output:?}");
    output.error("secret-in-layer");
    assert_value_is_not_stored(&rig);
}

#[test]
fn a_copy_that_was_cached_before_its_file_became_a_secret_is_refused() {
    let rig = rig();
    rig.write_context(&[("token", VALUE)]);
    let dockerfile = "FROM busybox\nCOPY . /app\n";
    rig.build("", dockerfile);
    rig.try_build("--secret id=token,src=context/token", dockerfile).error("secret-in-layer");
}

#[test]
fn a_build_with_no_secret_does_not_get_the_caches_of_one_that_had_some() {
    let rig = with_secret(rig());
    let step =
        |script: &str| format!("FROM busybox\nRUN --mount=type=cache,target=/cache {script}\n");
    rig.build(FLAG, &step("touch /cache/unlocked"));
    rig.build(FLAG, &step("test -e /cache/unlocked"));
    rig.build("", &step("test ! -e /cache/unlocked"));
}
