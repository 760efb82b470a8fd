//! Commands in a session: what lasts between them, and how each ends on its own.

use std::thread;

use pinfold::{Status, verify};

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, eventually, with_input};

#[test]
fn files_and_background_processes_last_between_commands() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    let server =
        "echo kept >file; echo kept >/tmp/file; (while echo tick; do sleep 0.05; done) & echo hi";
    assert!(session.sh("--timeout 20s", server).ok().contains("hi\n"));
    assert_eq!(session.sh("", "cat file /tmp/file").ok(), "kept\nkept\n");
    let ticks = || session.cli("logs @ 1").ok().matches("tick").count();
    let before = ticks();
    eventually("the server goes on logging", || ticks() > before + 5);
    assert_eq!(session.command("", "sleep 600 & echo hi").ok(), "hi\n");
    assert_eq!(session.processes("sleep 600").len(), 1);
}

#[test]
fn a_timeout_ends_the_whole_tree_and_nothing_else() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    let server = session.start("", "ready; exec sleep 700");
    session.sh("", "setsid sleep 701 >/dev/null 2>&1 &").ok();
    let late = session.sh("--timeout 2s", "(setsid sleep 99 &); setsid sleep 99 & sleep 99 | cat");
    assert_eq!((late.status, late.exit_status()), (Status::TimedOut, 124));
    assert_eq!(session.processes("sleep"), ["sleep 700", "sleep 701"]);

    session.cli(&format!("kill @ {server}")).ok();
    let cancelled = session.wait(&server);
    assert_eq!((cancelled.status, cancelled.signal), (Status::Cancelled, Some(15)));
    session.cli("kill @ 2").ok();
    eventually("a finished command's daemon is ended", || session.processes("sleep").is_empty());
    assert_eq!(session.wait("2").status, Status::Completed);
}

#[test]
fn a_second_cancel_kills_a_fork_bomb_that_ignores_the_first() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--pids 40");
    let bomb = session.start("", "trap '' TERM; ready; f() { while :; do (f &) ; sleep 1; done; }; f 2>/dev/null & exec sleep 99");
    (0..2).for_each(|_| drop(session.cli(&format!("kill @ {bomb}")).ok()));
    let outcome = session.wait(&bomb);
    assert_eq!((outcome.status, outcome.signal), (Status::Cancelled, Some(9)));
    assert_eq!(session.sh("", "set -- /proc/[0-9]*; echo $#").ok(), "2\n");
}

#[test]
fn an_oom_kill_is_one_commands_alone() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--memory 64M");
    let bystander = session.start("-i", "ready; cat; exit 137");
    for _ in 0..3 {
        let hog = session.sh("", "dd if=/dev/zero of=/dev/null bs=256M count=1");
        assert!(hog.error("out-of-memory").contains("64 MiB"));
        session.sh("", "true").ok();
    }
    session.cli(&format!("attach -i @ {bystander}")).output().unwrap();
    assert_eq!(session.wait(&bystander).status, Status::Failed);
    let whole = session.stop("");
    assert_eq!(
        (whole.status, whole.receipt.unwrap().cgroup_snapshot["oom_kill"]),
        (Status::Completed, 3)
    );
}

#[test]
fn commands_run_at_once_each_with_its_own_input_and_outcome() {
    let rig = Rig::under(RUNTIME);
    let session = &rig.session("");
    thread::scope(|scope| {
        for n in 0..8 {
            // None can end before all have started.
            let script = format!(
                "touch {n}; until [ $(ls | wc -l) = 8 ]; do sleep 0.1; done; cat; exit {n}"
            );
            let mut command = session.command("-i --json --timeout 60s", &script);
            scope.spawn(move || {
                let json = String::from_utf8(
                    with_input(&mut command, format!("input {n}").as_bytes()).stdout,
                )
                .unwrap();
                verify(&json).unwrap();
                let outcome: pinfold::Outcome = serde_json::from_str(&json).unwrap();
                assert_eq!((outcome.exit_code, outcome.stdout), (Some(n), format!("input {n}")));
            });
        }
    });
    let listed = session.handle().commands().unwrap();
    assert!(listed.iter().map(|command| command.id.parse::<u32>().unwrap()).eq(1..=8));
}

#[test]
fn a_signal_reaches_one_command() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    let [first, second] = [(); 2]
        .map(|()| session.start("", "trap 'exit 7' USR1; ready; while :; do sleep 0.1; done"));
    session.cli(&format!("kill @ {first} --signal usr1")).ok();
    let outcome = session.wait(&first);
    assert_eq!((outcome.status, outcome.exit_code), (Status::Failed, Some(7)));
    assert_eq!(session.handle().outcome(&second), Ok(None));
    session.cli(&format!("kill @ {first} -s 10")).error("command-ended");
    session.cli(&format!("kill @ {second} -s 99")).error("invalid-signal");
    session.cli("kill @ 9").error("no-such-command");
}

#[test]
fn a_command_sees_what_a_job_would() {
    let rig = Rig::under(RUNTIME);
    let accounts = Layer::new()
        .file("etc/passwd", "app:x:500:500::/home/app:/bin/sh\n")
        .file("etc/group", "app:x:500:\nextra:x:600:app\n");
    let image = Image::busybox()
        .layer(accounts)
        .config(serde_json::json!({"User": "app"}))
        .save(&rig.path("app"));
    let flags = format!("--image {image} -e A=session -e B=session -w /workspace/sub");
    let script = "id; echo $HOME $A $B; pwd; mkdir -p ~/.cache; echo a >/dev/stdout; echo b >/dev/stderr; cat /dev/stdin; \
                  grep -E '^(CapEff|Seccomp|NoNewPrivs|SigBlk):' /proc/self/status; ls /proc/self/fd";
    let (job, session) = (rig.sh(&flags, script), rig.session(&flags));
    let command = session.sh("", script);
    assert_eq!((&command.evidence, &command.stderr), (&job.evidence, &job.stderr), "{command:?}");
    assert_eq!(
        session.sh("-e B=own -e HOME=/tmp/h -w /tmp", "echo $A $B $HOME $PWD").ok(),
        "session own /tmp/h /tmp\n"
    );
    assert_eq!(
        session.sh("-t", "echo a >/dev/stdout; echo b >/dev/stderr; cat /dev/stdin").ok(),
        "a\r\nb\r\n"
    );
}

#[test]
fn the_limits_hold_for_all_commands_together() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--pids 10 --disk 8M --memory 64M");
    session.sh("", "dd if=/dev/zero of=a bs=1M count=5").ok();
    assert!(session.sh("", "dd if=/dev/zero of=b bs=1M count=5").stderr.contains("No space left"));
    let holder = session.start("", "for n in 1 2 3 4 5; do sleep 99 & done; ready; wait");
    let forks =
        session.sh("", "for n in 1 2 3 4 5 6 7 8; do sleep 99 >/dev/null 2>&1 & echo $n; done");
    assert_eq!(forks.stdout.lines().last(), Some("3"));
    session.cli(&format!("kill @ {holder}")).ok();
    session.wait(&holder);
    assert_eq!(
        session.sh("", "kill -STOP 1; kill -KILL 1; kill -KILL -1; exit 5").exit_code,
        Some(5)
    );
    session.sh("", "true").ok();
}
