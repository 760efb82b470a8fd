//! What holds at every provider.

use std::fs;
use std::process::Stdio;

use pinfold::{Outcome, Status, verify};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::far::ProviderRig;
use super::refused;
use crate::rig::{Ran, eventually, outcome, with_input};

macro_rules! contract {
    ($($id:ident: $($part:ident)*;)*) => {$(
        #[test]
        fn $id() {
            let far = ProviderRig::new(stringify!($id));
            for part in [same_evidence, stops, refuses, $($part),*] {
                part(&far);
                far.assert_clean();
            }
        }
    )*};
}

contract! {
    docker: input session steps;
    podman: input session steps;
    apple: input session steps;
    remote: input session steps;
    daytona: input session steps;
    cloudflare: input session steps;
    ci: no_sessions;
    dvm: input no_sessions;
    fleet: input no_sessions;
}

fn same_evidence(far: &ProviderRig) {
    let every_byte = String::from_iter((0..=255).map(|byte| format!("\\{byte:o}")));
    // Past what an outcome keeps, where the far side makes an outcome of its own.
    let size = if ["remote", "ci", "fleet"].contains(&far.id) { 11_000_000 } else { 1_500_000 };
    let long = format!("yes 'é and a line' | head -c {size}");
    for command in [
        vec!["echo", "hello"],
        vec!["sh", "-c", "echo out; echo err >&2; exit 125"],
        vec!["printf", &every_byte],
        vec!["sh", "-c", &long],
        vec!["printf", "[%s]", "", "a b", "'\"$(x)`\\", "--rm", "\n"],
        vec!["sh", "-c", "pwd; kill -9 $$"],
        vec!["no-such-program"],
    ] {
        let run =
            |flags: &str| outcome(far.pinfold(&format!("run --json {flags} --")).args(&command));
        let (here, there) =
            (run(&format!("--provider local --image {}", far.image)), run(&far.flags));
        assert_eq!(
            (&there.evidence, there.status),
            (&here.evidence, here.status),
            "{:?}",
            there.error
        );
        assert!(there.stdout == here.stdout && there.truncated == here.truncated, "{command:?}");
        assert!(here.exit_code != Some(125) || there.stderr == "err\n", "{}", there.stderr);
        assert_eq!(there.provenance.provider, far.id);
        verify(&json!(there).to_string()).unwrap();
    }
    if far.id != "ci" {
        assert_eq!(far.run("-w /workspace/a/b", "touch f && pwd").ok(), "/workspace/a/b\n");
    }
    let value = "a 'b' $c \"d\" #e";
    let mut job = far.job(
        "-e VALUE --idempotency-key once",
        "echo \"$VALUE\"; cat /proc/sys/kernel/random/uuid",
    );
    let first = job.env("VALUE", value).ok();
    assert!(first.starts_with(value), "{first}");
    assert_eq!(job.ok(), first, "a retry runs nothing");

    let listed: Value =
        serde_json::from_str(&far.pinfold(&format!("providers --json --provider {}", far.id)).ok())
            .unwrap();
    let info = &listed[0]["info"];
    assert_eq!(
        (&info["status"], &info["latency"]["measured"]),
        (&json!("Available"), &json!(far.id != "ci")),
        "{info}"
    );
}

fn stops(far: &ProviderRig) {
    // A grace period lasts only while money is left.
    let late = far.run("--timeout 1s --max-cost 100000", "sleep 60");
    assert_eq!((late.status, late.exit_code), (Status::TimedOut, Some(143)), "{late:?}");
    far.assert_clean();
    for signal in [Signal::TERM, Signal::KILL] {
        // Its protocol has no way to find a job again.
        if far.id == "ci" && signal == Signal::KILL {
            continue;
        }
        let mut job = far.job("--result ended.json", "echo up; sleep 60");
        let mut child = job
            .stdout(fs::File::create(far.path("out")).unwrap())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        eventually("the job is running", || {
            far.read("out") == "up\n" || far.id == "ci" && far.sandboxes() > 0
        });
        kill_process(Pid::from_child(&child), signal).unwrap();
        child.wait().unwrap();
        if signal == Signal::TERM {
            let ended: Outcome = serde_json::from_str(&far.read("ended.json")).unwrap();
            assert_eq!(
                (ended.status, ended.exit_code),
                (Status::Cancelled, Some(143)),
                "{ended:?}"
            );
        }
        far.assert_clean();
    }
}

fn refuses(far: &ProviderRig) {
    refused(outcome(&mut far.pinfold(&format!("run --json {}", far.flags))), "no-command");
    far.set_secret("other", "a-long-value");
    let local_only =
        ["-t", "--secret K=other@example.com", "--volume notes", "--inference 127.0.0.1:9"];
    let unsupported = match far.id {
        "fleet" => &local_only[..1],
        // Another Pinfold gives a job a terminal.
        "remote" => &local_only[1..],
        _ => &local_only[..],
    };
    for flags in unsupported {
        assert!(refused(far.run(flags, "true"), "unsupported").contains(far.id));
    }
    let local_image = format!("run --json --provider {} --image {} -- true", far.id, far.busybox());
    refused(outcome(&mut far.pinfold(&local_image)), "unsupported");
}

fn input(far: &ProviderRig) {
    let bytes: Vec<u8> = (0..=255).cycle().take(20_000).collect();
    assert_eq!(with_input(&mut far.job("-i", "cat"), &bytes).stdout, bytes);
    for _ in 0..3 {
        assert_eq!(with_input(&mut far.job("-i", "echo unread"), b"a").ok(), "unread\n");
    }
}

fn no_sessions(far: &ProviderRig) {
    assert!(
        far.pinfold(&format!("session new {}", far.flags))
            .error("unsupported")
            .contains("sessions")
    );
    refused(far.run("--artifact a", "true"), "unsupported");
}

fn session(far: &ProviderRig) {
    let id = far.pinfold(&format!("session new {} -e A=1", far.flags)).ok().trim().to_owned();
    let exec = |flags: &str, script: &str| {
        outcome(far.pinfold(&format!("session exec {id} --json {flags} -- sh -c")).arg(script))
    };
    assert_eq!(
        exec("-e B=2 -w /tmp", "echo $A $B $PWD; sleep 600 >/dev/null 2>&1 &").ok(),
        "1 2 /tmp\n"
    );
    assert_eq!(exec("", "exit 125").evidence[1], "exitCode:125");
    let late = exec("--timeout 1s", "setsid sleep 601 & env -i sleep 602");
    assert_eq!(late.status, Status::TimedOut, "{late:?}");
    assert_eq!(exec("", "ps | grep -o 'sleep 60[0-1]$'").ok(), "sleep 600\n");
    assert_eq!(
        with_input(&mut far.pinfold(&format!("session exec {id} -i -- wc -c")), &[7; 300_000]).ok(),
        "300000\n"
    );

    far.shell("mkdir -p tree/'a b' && cp /bin/busybox 'tree/a b/-x' && ln -s nowhere tree/.link")
        .ok();
    far.pinfold(&format!("session cp tree {id}:copy")).ok();
    far.pinfold(&format!("session cp {id}:copy back")).ok();
    far.shell("diff -r --no-dereference tree back && test -x 'back/a b/-x'").ok();
    with_input(&mut far.pinfold(&format!("session cp - {id}:part")), b"abcdef").ok();
    with_input(&mut far.pinfold(&format!("session cp --offset 2 - {id}:part")), b"XY").ok();
    assert_eq!(far.pinfold(&format!("session cp --offset 1 --length 4 {id}:part -")).ok(), "bXYe");
    far.pinfold(&format!("session exec {id} -- ln part linked")).ok();
    for text in ["longer than before", "short"] {
        with_input(&mut far.pinfold(&format!("session cp - {id}:part")), text.as_bytes()).ok();
        assert_eq!(far.pinfold(&format!("session cp {id}:linked -")).ok(), text);
    }
    far.pinfold(&format!("session cp {id}:absent -")).error("file-not-found");
    with_input(&mut far.pinfold(&format!("session cp - {id}:/bin/new")), b"a").error("file-denied");

    assert!(far.pinfold(&format!("session logs {id} 1")).ok().contains("1 2 /tmp"));
    assert!(far.pinfold("session ls").ok().contains(&id[..12]));
    if far.id != "remote" {
        far.pinfold(&format!("session fork {id}")).error("unsupported");
        far.pinfold(&format!("session new --keep {}", far.flags)).error("unsupported");
    }
    assert_eq!(far.stop(&id).status, Status::Completed);
    far.pinfold(&format!("session exec {id} -- true")).error("session-ended");
}

fn steps(far: &ProviderRig) {
    let commit = "git -c user.name=a -c user.email=a@example.com commit -qm a";
    far.shell(&format!(
        "git init -q repo && cd repo && echo old >f && ln -s f l && git add . && {commit}"
    ))
    .ok();
    let job = json!({"repo": {"url": "./repo", "patch": true}, "commands": ["cat l", "echo new >f"], "artifacts": ["f"]});
    far.write("job.json", job.to_string());
    let run = |flags: &str| outcome(&mut far.pinfold(&format!("run --json -f job.json {flags}")));
    let (here, there) = (run(&format!("--provider local --image {}", far.image)), run(&far.flags));
    assert_eq!(
        (&there.evidence, &there.artifacts, &there.repo),
        (&here.evidence, &here.artifacts, &here.repo),
        "{there:?}"
    );
    assert_eq!(there.ok(), "old\n");
}
