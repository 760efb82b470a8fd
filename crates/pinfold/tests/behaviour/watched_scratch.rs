//! Without root, the operator's scratch is a folder on disk whose size Pinfold watches.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use pinfold::Outcome;
use pinfold_model::Guard;
use rustix::process::Signal;

use crate::rig::rootless::{ROOTLESS, UID};
use crate::rig::{Ran, Rig, eventually, outcome};

/// Leaves a folder that only a subordinate id can enter, with 10 MB in it.
const WRITE_AS_ANOTHER_USER: &str =
    "mkdir -m 700 /d && head -c 10000000 /dev/zero >/d/a && chown -R 500:500 /d";

const AGENT_SETTINGS: &str = "[agents.ada]\npowers = ['host_image']\n";

fn scratch_folders(rig: &Rig) -> Vec<PathBuf> {
    let entries = fs::read_dir(rig.path("home/scratch")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

/// Runs a shell line as root, with the state folder on a mount that `set_up` makes at `home`.
fn with_state_on(rig: &Rig, set_up: &str, line: &str) -> Outcome {
    let script = format!("mkdir home && {set_up} && chown {UID} home && {line}");
    let mut command = rig.host("unshare");
    outcome(command.args(["--mount", "bash", "-c", &script]).env("PINFOLD", rig.program()))
}

#[test]
fn scratch_is_on_disk_and_the_outcome_says_that_its_limit_is_only_watched() {
    let rig = Rig::under(ROOTLESS);
    let outcome = rig.sh("--disk 2G", "head -c 8000000 /dev/zero >/tmp/a && stat -fc %T . /tmp");
    assert_eq!(outcome.provenance.limits.unwrap().scratch_disk_mib, 2048);
    assert!(outcome.provenance.unenforced.contains(&Guard::Disk));
    assert!(!outcome.ok().contains("tmpfs"));
    assert_eq!(scratch_folders(&rig), [] as [PathBuf; 0]);
}

#[test]
fn a_job_that_passes_its_limit_fails_even_if_it_exits_at_once() {
    let rig = Rig::under(ROOTLESS);
    for script in ["head -c 700000 /dev/zero | tee a >b", "seq 300 | xargs touch"] {
        let outcome = rig.sh("--disk 1M", script);
        assert_ne!(outcome.exit_status(), 0);
        assert!(outcome.error("disk-full").contains("--disk"));
    }
}

#[test]
fn a_session_that_passes_its_limit_fails_even_if_it_is_stopped_at_once() {
    let rig = Rig::under(ROOTLESS);
    let session = rig.session("--disk 1M");
    session.sh("", "head -c 700000 /dev/zero | tee a >b");
    session.stop("").error("disk-full");
    assert_eq!(scratch_folders(&rig), [] as [PathBuf; 0]);
}

#[test]
fn no_file_grows_past_the_limit() {
    let rig = Rig::under(ROOTLESS);
    let script = "! truncate -s 9M a && ! (ulimit -f unlimited)";
    rig.sh("--disk 8M", script).ok();
}

#[test]
fn a_command_that_dies_of_the_limit_on_each_file_is_told_why() {
    let rig = Rig::under(ROOTLESS);
    for script in ["exec truncate -s 9M a", "truncate -s 9M a; exit $?"] {
        let outcome = rig.sh("--disk 8M", script);
        assert_eq!(outcome.exit_status(), 153);
        let error = outcome.error("disk-full");
        assert!(error.contains("SIGXFSZ") && error.contains("--disk"), "{error}");
    }
    assert_eq!(Rig::new().sh("", "exit 153").error, None);
}

#[test]
fn dotnet_is_told_to_make_no_huge_file_only_where_each_file_is_limited() {
    let rig = Rig::under(ROOTLESS);
    rig.write("out/file", "");
    rig.give_to_caller("out");
    let value = |flags| rig.sh(flags, "echo $DOTNET_EnableWriteXorExecute").ok();
    assert_eq!(value(""), "0\n");
    assert_eq!(value("-e DOTNET_EnableWriteXorExecute=1"), "1\n");
    assert_eq!(value("--bind out:/out:rw"), "\n");
}

#[test]
fn a_locked_folder_is_measured_without_a_change_to_its_mode() {
    let rig = Rig::under(ROOTLESS);
    let script = "mkdir d; exec 3>d/a; chmod 0 d; stat -c %z d; sleep 1; stat -c %z d
        head -c 6000000 /dev/zero | tee b >&3; sleep 20";
    let outcome = rig.sh("--image host --disk 8M", script);
    let change_times: Vec<_> = outcome.stdout.lines().collect();
    assert_eq!(change_times[0], change_times[1]);
    outcome.error("disk-full");
}

#[test]
fn an_upload_past_the_limit_says_that_the_disk_is_full() {
    let rig = Rig::under(ROOTLESS);
    rig.write("large", vec![1; 3 << 20]);
    let session = rig.session("--disk 1M");
    session.cli("cp large @:large").error("disk-full");
}

#[test]
fn a_file_in_a_bind_may_be_larger_than_the_limit() {
    let rig = Rig::under(ROOTLESS);
    rig.write("out/file", "");
    rig.give_to_caller("out");
    rig.sh("--disk 1M --bind out:/out:rw", "head -c 3000000 /dev/zero >/out/file").ok();
}

#[test]
fn much_space_cannot_be_taken_in_one_call() {
    let script = "
import ctypes, errno, fcntl, os, struct
libc = ctypes.CDLL(None, use_errno=True)
file = os.open('file', os.O_CREAT | os.O_RDWR)
KEEP_SIZE, PUNCH_HOLE = 1, 2
for mode, size in (0, 1 << 20), (KEEP_SIZE | PUNCH_HOLE, 1 << 26), (KEEP_SIZE, 1 << 26), (KEEP_SIZE, (1 << 32) + 1):
    failed = libc.fallocate(file, mode, ctypes.c_long(0), ctypes.c_long(size))
    print(ctypes.get_errno() == errno.EOPNOTSUPP if failed else 'done')
FS_IOC_RESVSP64 = 0x4030582a
try: fcntl.ioctl(file, FS_IOC_RESVSP64, struct.pack('hhqq24x', 0, 0, 0, 1 << 26))
except PermissionError: print('refused')";
    assert_eq!(Rig::under(ROOTLESS).python("", script).ok(), "done\ndone\nTrue\nTrue\nrefused\n");
}

#[test]
fn deleted_files_count_while_they_are_open() {
    let rig = Rig::under(ROOTLESS);
    let script = "exec 3>a 4>/tmp/b; rm a /tmp/b
        head -c 6000000 /dev/zero >&3; head -c 6000000 /dev/zero >&4; sleep 20";
    for flags in ["", "--profile dev -u 500"] {
        rig.sh(&format!("--disk 8M {flags}"), script).error("disk-full");
    }
}

#[test]
fn a_job_that_writes_is_killed_before_the_hosts_disk_is_full() {
    assert_killed_only_for_writing("touch ready");
}

#[test]
fn an_idle_job_that_hides_its_counters_survives_a_full_host_disk() {
    // This is `PR_SET_DUMPABLE`, as `ssh-agent` calls it.
    let hide = "import ctypes, os, signal; ctypes.CDLL(None).prctl(4, 0); os.mkdir(\\\"ready\\\"); signal.pause()";
    assert_killed_only_for_writing(&format!("python3 -c \"{hide}\" & true"));
}

#[test]
fn an_idle_job_survives_a_full_host_disk_when_an_earlier_writer_exits() {
    // The writer is an orphan, so no process of the job inherits its counters.
    let writer =
        "echo >ready; until [ $(df --output=avail . | tail -1) -lt 2000 ]; do sleep 0.1; done";
    assert_killed_only_for_writing(&format!("( ({writer}; sleep 0.5) & )"));
}

/// `start` begins the job, and must make `ready`.
fn assert_killed_only_for_writing(start: &str) {
    let rig = Rig::under(ROOTLESS);
    let set_up = "truncate -s 64M disk && mkfs.ext4 -qF -m 0 disk && mount -o loop disk home";
    // The job is idle while something else takes all but 1 MiB, and lives to say so.
    let filler = "until [ -e home/scratch/*/0/ready ]; do sleep 0.1; done
        fallocate -l $(($(df --output=avail home | tail -1) - 1024))K home/filler; sleep 1; echo";
    let job =
        format!("{start}; read; echo alive; for n in $(seq 100); do echo >$n; sleep 0.1; done");
    let line = format!("{{ {filler}; }} | $PINFOLD run --json -i -- bash -c '{job}'");
    let outcome = with_state_on(&rig, set_up, &line);
    assert_eq!(outcome.stdout, "alive\n");
    assert!(outcome.error("scratch-failed").contains("free space"));
}

#[test]
fn a_state_folder_that_cannot_hold_an_overlay_gives_scratch_in_memory() {
    let rig = Rig::under(ROOTLESS);
    let set_up = "mkdir l u w && mount -t overlay -o lowerdir=l,upperdir=u,workdir=w none home";
    let line = "$PINFOLD run --json --profile dev -- sh -c 'touch /new' 2>warnings";
    let outcome = with_state_on(&rig, set_up, line);
    assert!(outcome.provenance.enforced.contains(&Guard::Disk));
    outcome.ok();
    assert!(rig.read("warnings").contains("of memory, not disk: the state folder's filesystem"));
}

#[test]
fn an_agent_gets_a_hard_limit() {
    let rig = Rig::under(ROOTLESS);
    rig.pinfold("image ls").ok();
    rig.write("home/config.toml", AGENT_SETTINGS);
    rig.give_to_caller("home");
    let outcome = rig.sh("--agent ada --image host --disk 8M", "head -c 9000000 /dev/zero >a");
    assert!(outcome.stderr.contains("No space left"), "{outcome:?}");
    assert!(outcome.provenance.enforced.contains(&Guard::Disk));
}

#[test]
fn an_agent_is_refused_rather_than_given_less_than_it_named() {
    let rig = Rig::new();
    rig.write("config.toml", AGENT_SETTINGS);
    let run = "pinfold image ls; cp config.toml disk/home
        pinfold run --agent ada --image host --disk 1G -- true";
    assert!(rig.on_own_disk("64M", run).error("limit-unenforceable").contains("no room"));
}

#[test]
fn the_files_of_subordinate_ids_are_counted_and_removed() {
    let rig = Rig::under(ROOTLESS);
    let script = format!("{WRITE_AS_ANOTHER_USER} && head -c 10000000 /dev/zero >/b");
    rig.sh("--profile dev --disk 32M", &script).ok();
    rig.sh("--profile dev --disk 16M", &script).error("disk-full");
    assert_eq!(scratch_folders(&rig), [] as [PathBuf; 0]);
}

#[test]
fn a_kept_session_with_such_files_starts_again_and_can_be_removed() {
    let rig = Rig::under(ROOTLESS);
    let session = rig.session("--profile dev --keep --disk 32M");
    session.sh("", WRITE_AS_ANOTHER_USER).ok();
    session.stop("");
    session.cli("start @").ok();
    assert_eq!(session.sh("", "stat -c %u /d/a").ok(), "500\n");
    session.cli("rm @").ok();
    assert!(!session.folder().exists());
}

#[test]
fn the_folder_is_private_and_is_swept_after_a_crash() {
    let rig = Rig::under(ROOTLESS);
    let session = rig.session("--profile dev");
    session.sh("", &format!("{WRITE_AS_ANOTHER_USER} && chmod 777 /")).ok();
    rig.pinfold("image ls").ok();
    let [folder] = &scratch_folders(&rig)[..] else { panic!("a live session was swept") };
    assert_eq!(fs::metadata(folder).unwrap().mode() & 0o777, 0o700);

    session.signal_supervisor(Signal::KILL);
    eventually("the folder is swept", || {
        rig.pinfold("image ls").ok();
        !folder.exists()
    });
}

#[test]
fn doctor_tries_the_dev_profile_and_gives_the_cure() {
    let rig = Rig::under(ROOTLESS);
    let dev_check = || {
        let report: serde_json::Value =
            serde_json::from_str(&rig.pinfold("doctor --json").ok()).unwrap();
        let mut checks = report["checks"].as_array().unwrap().iter();
        checks.find(|check| check["name"] == "dev").unwrap().clone()
    };
    assert_eq!(dev_check()["verdict"], "ok");
    rig.write("user/subuid", "");
    let check = dev_check();
    assert_eq!(check["verdict"], "missing");
    assert!(check["hint"].as_str().unwrap().contains("usermod --add-subuids"), "{check}");
}
