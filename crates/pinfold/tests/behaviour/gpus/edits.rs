//! CDI's nodes, mounts, variables and hooks, and the edits that are refused.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::{T4, ZERO};
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, outcome};

/// A CDI mount of one of the rig's files.
fn mount(rig: &Rig, name: &str, target: &str, options: &[&str]) -> Value {
    json!({"hostPath": rig.path(name), "containerPath": target, "options": options})
}

/// Two cards. Their specification has a library and a hook for both, and another hook for the first.
fn with_driver() -> Rig {
    let rig = Rig::with_cards(&[T4, T4]);
    rig.script("hook", include_str!("hook"));
    rig.script("library", "#!/bin/sh\necho driver\n");
    let hook = |stage, link| json!([{"hookName": stage, "path": rig.path("hook"), "args": ["hook", link], "env": ["FROM=spec"]}]);
    rig.edit_spec(|spec| {
        spec["containerEdits"]["mounts"] =
            json!([mount(&rig, "library", "/usr/lib/libfake.so.9", &["ro", "nosuid", "bind"])]);
        spec["containerEdits"]["hooks"] = hook("createContainer", "libfake.so");
        spec["devices"][1]["containerEdits"]["hooks"] = hook("createRuntime", "early");
    });
    rig
}

#[test]
fn hooks_run_once_each_and_change_a_root_that_the_job_cannot() {
    let rig = with_driver();
    let host = fs::read_link("/proc/self/ns/mnt").unwrap();
    let script = "/usr/lib/libfake.so; readlink /dev/early; cat /etc/ld.so.cache /etc/hooks; readlink /proc/self/ns/mnt
                  for at in / /etc /usr /dev; do touch $at/new 2>&1 | grep -c Read-only; done; touch /workspace/new";
    // The digits say which of `/`, `/etc`, `/usr` and `/dev` are read-only.
    for (flags, read_only) in [("", "1111"), ("--image host", "1111"), ("--writable-root", "0001")]
    {
        let flags = format!("--gpus 2 -e JOBS=leaked --allow-root -u 0 {flags}");
        let output = rig.sh(&flags, script).ok();
        let lines: Vec<_> = output.lines().collect();
        let early = format!("early spec {}", host.display());
        let late = format!("libfake.so spec {}", lines[5]);
        assert_eq!(lines[..5], ["driver", "nvidia0", "cache", &early, &late], "{flags}");
        assert_eq!(lines[6..].concat(), read_only, "{flags}");
    }
    assert!(!Path::new("/usr/lib/libfake.so.9").exists());
}

#[test]
fn a_session_has_the_driver_and_can_be_saved() {
    let rig = with_driver();
    for flags in ["--gpus 1", "--gpus 1 --writable-root"] {
        let session = rig.session(flags);
        assert_eq!(session.sh("", "/usr/lib/libfake.so").ok(), "driver\n");
        assert!(session.cli("snapshot @").ok().contains("sha256:"));
        session.stop("");
    }
}

#[test]
fn an_images_links_lead_neither_a_mount_nor_a_hook_to_the_init() {
    let rig = with_driver();
    let run = |name, link, target| {
        let image = Image::busybox().layer(Layer::new().symlink(link, target));
        rig.sh(&format!("--gpus 1 --image {}", image.save(&rig.path(name))), "true")
    };
    let message = run("mounted", "usr/lib/libfake.so.9", "/dev/.init").error("image-invalid");
    assert!(message.contains("links to /dev/.init"), "{message}");
    assert!(run("hooked", "etc/hooks", "../dev/.init").error("gpu-failed").contains("Read-only"));
}

#[test]
fn a_hook_that_fails_or_hangs_stops_the_job() {
    let rig = Rig::with_cards(&[T4]);
    for (script, message) in [("echo no ldconfig >&2; exit 3", "no ldconfig"), ("sleep 99", "1 s")]
    {
        let hook = json!({"hookName": "createContainer", "path": "/bin/sh", "args": ["sh", "-c", script], "timeout": 1});
        rig.edit_spec(|spec| spec["containerEdits"]["hooks"] = json!([hook]));
        let refused = rig.sh("--gpus 1", "echo ran");
        assert_eq!(refused.stdout, "");
        assert!(refused.error("gpu-failed").contains(message));
        assert_eq!(rig.gpu_states(), ["free"]);
    }
}

#[test]
fn permissions_groups_and_mount_options_hold() {
    let rig = Rig::with_cards(&[T4]);
    rig.script("tool", "#!/bin/sh\n");
    rig.write("shared/file", "");
    rig.set_mode("shared/file", 0o666);
    let mut read_only = rig.node("read-only", ZERO);
    read_only["permissions"] = json!("r");
    let mut grouped = rig.node("grouped", ZERO);
    grouped["uid"] = json!(0);
    grouped["gid"] = json!(44);
    grouped["fileMode"] = json!(0o660);
    let mounts = [
        mount(&rig, "tool", "/opt/tool", &["noexec"]),
        mount(&rig, "shared", "/opt/ro", &["ro"]),
        mount(&rig, "shared", "/opt/rw", &["rbind"]),
    ];
    rig.edit_spec(|spec| {
        spec["containerEdits"] = json!({
            "deviceNodes": [read_only, grouped], "additionalGids": [44], "mounts": mounts, "env": ["A=spec", "B=spec"],
        });
    });
    let script = "echo $A $B; stat -c '%u:%g %a' /dev/grouped
                  for try in ': >/dev/grouped' ': </dev/read-only' ': >/opt/rw/file' ': >/dev/read-only' \
                      'chmod 666 /dev/read-only' /opt/tool ': >/opt/ro/file'; do sh -c \"$try\" && printf y || printf n; done";
    assert_eq!(rig.sh("--gpus 1 -e B=job", script).ok(), "spec job\n0:44 660\nyyynnnn");
}

#[test]
fn an_edit_that_cannot_be_honoured_is_refused() {
    let rig = Rig::with_cards(&[T4]);
    let node = |field: &str, value: Value| {
        let mut node = rig.node("extra", ZERO);
        node[field] = value;
        json!({"deviceNodes": [node]})
    };
    let hook = |stage, path| json!({"hooks": [{"hookName": stage, "path": path}]});
    let bind = |name, target, option| json!({"mounts": [mount(&rig, name, target, &[option])]});
    for (edits, message) in [
        (json!({"intelRdt": {"closID": "a"}}), "intelRdt"),
        (json!({"netDevices": [{"hostInterfaceName": "a", "name": "b"}]}), "netDevices"),
        (json!({"sysctls": []}), "unknown field `sysctls`"),
        (json!({"env": ["A"]}), "NAME=VALUE"),
        (json!({"env": ["COWBOY_TASK_ID=1"]}), "reserved"),
        (json!({"additionalGids": [70000]}), "group 70000"),
        (hook("poststop", "/bin/true"), "hook at poststop"),
        (hook("createContainer", "/missing"), "/missing cannot be run"),
        (node("path", json!("/dev/../etc/a")), "cannot be put at"),
        (node("hostPath", json!(rig.path("query"))), "not a character device"),
        (node("major", json!(195)), "other numbers"),
        (bind("query", "/proc/a", "ro"), "not in a place"),
        (bind("query", "/a", "suid"), "option suid"),
        (bind("missing", "/a", "ro"), "No such file"),
    ] {
        rig.edit_spec(|spec| spec["containerEdits"] = edits);
        let refusal = rig.sh("--gpus 1", "true").error("gpu-unavailable");
        assert!(refusal.contains(message), "{refusal}");
    }
}

#[test]
fn an_ordinary_user_gets_nodes_that_it_can_open_and_no_hooks() {
    let rig = Rig::with_cards(&[T4]);
    let run = || outcome(&mut rig.pinfold_as_user("run --json --gpus 1 -- head -c2 /dev/nvidia0"));
    rig.host("chown").args(["-R", "54321", "home", "calls"]).ok();
    assert!(run().error("gpu-unavailable").contains("a reset needs root"));
    rig.configure_gpus("clear = ['sh', '-c', 'echo reset >>@calls']");
    assert!(run().error("gpu-unavailable").contains("Permission denied"));
    for name in ["dev/nvidia0", "dev/nvidiactl"] {
        rig.set_mode(name, 0o666);
    }
    assert_eq!(run().ok(), "\0\0");
    assert_eq!(rig.resets().len(), 1);
    let hooks = json!([{"hookName": "createContainer", "path": "/bin/true"}]);
    rig.edit_spec(|spec| spec["containerEdits"]["hooks"] = hooks);
    assert!(run().error("gpu-unavailable").contains("as root"));
}
