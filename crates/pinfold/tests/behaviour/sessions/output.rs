//! A command's log, and clients that are slow, absent or cut off.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use pinfold::{Exec, Output, Status, Until};
use pinfold_model::Digest;
use rustix::process::{Pid, Signal, kill_process};

use crate::rig::{Ran, Rig, eventually};

const TIMEOUT: Duration = Duration::from_secs(30);

fn small_logs() -> Rig {
    let rig = Rig::new();
    rig.write("home/config.toml", "[sessions]\nlog_size = '256K'\n");
    rig
}

#[test]
fn a_reader_that_returns_gets_everything_once_beside_one_that_never_reads() {
    let rig = Rig::new();
    let session = rig.session("");
    let script = "for n in $(seq 0 19); do seq ${n}0001 $((n + 1))0000; sleep 0.05; done";
    let mut stuck = session.command("", script).stdout(Stdio::piped()).spawn().unwrap();
    eventually("it starts", || session.handle().command("1").is_ok());
    let (mut text, mut at, mut returns) = (Vec::new(), 0, 0);
    let outcome = loop {
        returns += 1;
        match session
            .handle()
            .output("1", at, Until::Ended)
            .unwrap()
            .next(TIMEOUT)
            .unwrap()
            .unwrap()
        {
            Output::Data { bytes, cursor, .. } => (text, at) = ([text, bytes].concat(), cursor),
            Output::End(outcome) => break outcome.unwrap(),
            gap => panic!("{gap:?}"),
        }
    };
    assert!(returns > 10 && stuck.try_wait().unwrap().is_none());
    assert!(
        str::from_utf8(&text)
            .unwrap()
            .lines()
            .map(|line| line.parse::<u32>().unwrap())
            .eq(1..=200_000)
    );
    assert_eq!(outcome.evidence[2], format!("stdoutSha256:{}", Digest::of(&text)));
    assert_eq!(stuck.wait_with_output().unwrap().stdout, text);
}

#[test]
fn ten_megabytes_reach_a_slow_reader_whole() {
    let rig = Rig::new();
    let session = rig.session("");
    let line = "head -c 10000000 /dev/urandom >data; for n in $(seq 20); do \
                session exec -i $ID -- cat <data | (sleep 0.1; dd bs=4096 status=none) | cmp - data || exit; done";
    session.host(line).ok();
}

#[test]
fn the_client_that_started_a_command_gets_every_byte_however_slowly_it_reads() {
    let rig = small_logs();
    let session = rig.session("");
    for flags in ["", "-t"] {
        let line =
            format!("session exec $ID {flags} -- head -c 9000000 /dev/zero | (sleep 1; wc -c)");
        assert_eq!(session.host(&line).ok(), "9000000\n");
    }
    let used = rig.host("du").args(["-sb", "--exclude=*.jsonl"]).arg(session.folder()).ok();
    assert!(used.split('\t').next().unwrap().parse::<u64>().unwrap() < 1200 << 10, "{used}");
}

#[test]
fn a_background_process_cannot_push_out_what_the_starter_has_yet_to_read() {
    let rig = small_logs();
    let session = rig.session("");
    let line = "session exec $ID -- sh -c 'seq 20000; yes >&2 &' 2>/dev/null | (sleep 1; wc -l)";
    assert_eq!(session.host(line).ok(), "20000\n");
}

#[test]
fn the_handle_that_started_a_command_may_open_its_reader_late() {
    let rig = small_logs();
    let session = rig.session("");
    let handle = session.handle();
    let command = handle.start(&Exec::shell("seq 500000")).unwrap();
    assert!(session.handle().wait(&command.id, Duration::from_secs(1)).unwrap().is_none());
    let (mut reader, mut count) = (handle.output(&command.id, 0, Until::Ended).unwrap(), 0);
    while let Some(Output::Data { bytes, .. }) = reader.next(TIMEOUT).unwrap() {
        count += bytes.len();
    }
    assert_eq!(count, 3_388_895);
}

#[test]
fn a_starter_that_leaves_releases_its_command() {
    let rig = small_logs();
    let session = rig.session("");
    let mut client = session.command("", "seq 500000").stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(client.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    assert!(session.handle().wait("1", Duration::from_secs(1)).unwrap().is_none());
    client.kill().unwrap();
    client.wait().unwrap();
    assert_eq!(session.wait("1").status, Status::Completed);
}

#[test]
fn a_starter_that_never_reads_holds_its_command_only_for_a_while() {
    let rig = small_logs();
    let session = rig.session("");
    let handle = session.handle();
    let command = handle.start(&Exec::shell("seq 500000")).unwrap();
    eventually("it ends", || handle.outcome(&command.id).unwrap().is_some());
}

#[test]
fn a_command_that_waits_for_its_starter_still_times_out() {
    let rig = small_logs();
    let session = rig.session("");
    let handle = session.handle();
    let command = handle.start(&Exec { timeout_ms: Some(500), ..Exec::new(["yes"]) }).unwrap();
    let _unread = handle.output(&command.id, 0, Until::Ended).unwrap();
    assert_eq!(session.wait(&command.id).status, Status::TimedOut);
}

#[test]
fn output_that_has_left_the_log_is_a_gap_and_never_a_success() {
    let rig = small_logs();
    let session = rig.session("");
    let command = session.start("-i", "ready; read go; seq 500000");
    let mut slow = session.cli("attach @ 1");
    let mut slow = slow.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    BufReader::new(slow.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    session.handle().close_input(&command).unwrap();
    eventually("the command is not held up", || {
        session.handle().outcome("1").is_ok_and(|outcome| outcome.is_some())
    });
    let output = slow.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(125));
    output.error("output-lost");

    let lines = session.cli("logs @ 1 --json").ok();
    let gap: serde_json::Value = serde_json::from_str(lines.lines().next().unwrap()).unwrap();
    let kept = session.cli(&format!("logs @ 1 --cursor {}", gap["cursor"])).ok();
    assert_eq!(gap["lost_bytes"].as_u64().unwrap() + kept.len() as u64, 3_388_901);
    assert!(kept.ends_with("\n500000\n") && kept.len() <= 256 << 10);
}

#[test]
fn a_sessions_logs_are_bounded_together() {
    let rig = small_logs();
    let session = rig.session("");
    let mut slow = session.command("", "seq 30000").stdout(Stdio::piped()).spawn().unwrap();
    let handle = session.handle();
    eventually("it is being read", || {
        rustix::io::ioctl_fionread(slow.stdout.as_mut().unwrap()).unwrap() > 0
    });
    (0..30).for_each(|_| drop(handle.run(&Exec::shell("seq 10000")).unwrap().ok()));
    let used = rig.host("du").args(["-sb", "--exclude=*.jsonl"]).arg(session.folder()).ok();
    assert!(used.split('\t').next().unwrap().parse::<u64>().unwrap() < 1200 << 10, "{used}");
    assert!(session.cli("logs @ 2 --json").ok().contains(r#""lost_bytes":48894"#));
    assert_eq!(handle.outcome("2").unwrap().unwrap().ok().len(), 48_894);
    assert_eq!(slow.wait_with_output().unwrap().ok().lines().count(), 30_000);
}

#[test]
fn a_command_outlives_its_client_and_its_outcome_outlives_the_session() {
    let rig = Rig::new();
    let session = rig.session("");
    let script = "echo started; until [ -e go ]; do sleep 0.05; done; echo ended; exit 4";
    let mut client = session.command("", script).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(client.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
    client.kill().unwrap();
    client.wait().unwrap();
    assert_eq!(session.handle().wait("1", Duration::from_millis(500)), Ok(None));
    session.sh("", "touch go").ok();
    let rest = session.cli("attach @ 1 --cursor 8").output().unwrap();
    assert_eq!((rest.status.code(), &rest.stdout[..]), (Some(4), &b"ended\n"[..]));
    session.stop("");
    assert_eq!(session.wait("1").exit_code, Some(4));
    assert_eq!(session.cli("logs @ --follow").ok(), "started\nended\n");
    session.cli("rm @").ok();
    assert!(!fs::exists(session.folder()).unwrap());
}

#[test]
fn a_stream_that_is_cut_is_an_error() {
    let rig = Rig::new();
    let session = rig.session("");
    let mut client = session
        .command("", "echo started; sleep 99")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(client.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    session.signal_supervisor(Signal::KILL);
    let output = client.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(125));
    output.error("session-lost");
}

#[test]
fn a_signal_to_exec_or_a_closed_pipe_ends_the_command() {
    let rig = Rig::new();
    let session = rig.session("");
    let mut client = session
        .command("", "setsid sleep 99 & echo started; wait")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(client.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    kill_process(Pid::from_child(&client), Signal::TERM).unwrap();
    assert_eq!(
        (client.wait().unwrap().code(), session.wait("1").status),
        (Some(143), Status::Cancelled)
    );
    assert_eq!(
        session
            .host(
                "session exec $ID -- sh -c 'while echo y; do sleep 0.01; done' | head -1; echo $?"
            )
            .ok(),
        "y\n141\n"
    );
    assert!(session.processes("sleep").is_empty());
    let ignoring = "session exec $ID -- sh -c 'trap \"\" PIPE; while echo y; do sleep 0.01; done; exit 3' | head -1; echo $?";
    assert_eq!(session.host(ignoring).ok(), "y\n3\n");
}
