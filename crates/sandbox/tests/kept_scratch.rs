//! Kept scratch, with real sandboxes and real mounts. These tests need root.
//!
//! Some run this program again, to have a supervisor that can be killed or that is an ordinary user.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child};
use std::time::{Duration, Instant};
use std::{env, thread};

use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{
    Cgroup, CgroupLimits, Hierarchies, Ids, KeptScratch, Mount, NodeKind, Passthrough, Plan,
    ProcessExit, ProcessTree, Runtime, Sandbox, SandboxCommand, SandboxEvent, ScratchAccess,
    ScratchDir, ScratchError, ScratchKind, SkeletonNode, Stdio, User,
};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
const LIMIT_BYTES: u64 = 16 * MIB;
const NOBODY: u32 = 65_534;
/// Set when this program runs again for one test. It names the folder to work in.
const CHILD_FOLDER_VARIABLE: &str = "KEPT_SCRATCH_TEST_FOLDER";

/// A sandbox with the host's `/usr`. `/workspace` is plain scratch, and `/home` is an overlay on scratch.
fn plan(scratch: ScratchKind) -> Plan {
    let folder = |path: &str| SkeletonNode {
        path: path.into(),
        kind: NodeKind::Folder,
        mode: 0o755,
        owner: (0, 0),
    };
    let link = |name: &str| SkeletonNode {
        kind: NodeKind::Link(format!("usr/{name}").into()),
        ..folder(&format!("/{name}"))
    };
    let folders = ["/dev", "/proc", "/sys", "/tmp", "/usr", "/home", "/workspace"].map(folder);
    Plan {
        runtime: Runtime::Builtin,
        profile: Default::default(),
        ids: Ids::detect().unwrap(),
        user: User { uid: 1000, gid: 1000, groups: Vec::new() },
        hostname: "sandbox".into(),
        layers: Vec::new(),
        skeleton: folders.into_iter().chain(["bin", "lib", "lib64"].map(link)).collect(),
        writable_root: false,
        user_owns_top: true,
        scratch,
        scratch_bytes: LIMIT_BYTES,
        scratch_dirs: vec![
            scratch_dir("/workspace", ScratchAccess::User),
            ScratchDir { keep_contents: true, ..scratch_dir("/home", ScratchAccess::User) },
        ],
        shm_bytes: MIB,
        mounts: vec![Mount {
            source: "/usr".into(),
            target: "/usr".into(),
            is_folder: true,
            writable: false,
            acts_as: None,
        }],
        fuse_mounts: Vec::new(),
        covers: Vec::new(),
        private_mounts: Vec::new(),
        new_folder: None,
        passthrough: Passthrough::default(),
        process_limit: None,
        allows_any_file_size: false,
        lend_scratch: true,
        seed: None,
    }
}

fn scratch_dir(path: &str, access: ScratchAccess) -> ScratchDir {
    ScratchDir { path: path.into(), access, keep_contents: false, layers: Vec::new() }
}

fn temporary_folder() -> TempDir {
    tempfile::tempdir_in("/var/tmp").unwrap()
}

struct Running {
    sandbox: Sandbox,
    cgroup: Cgroup,
}

impl Running {
    fn try_start(plan: &Plan) -> Result<Self> {
        // No cgroup is made, so a killed supervisor leaves none behind.
        let no_cgroups: Hierarchies =
            serde_json::from_str(r#"{"unified": false, "parents": [], "group_pids": null}"#)
                .unwrap();
        let limits = CgroupLimits { cpu_millicores: 0, memory_bytes: 0, pids: 0 };
        let cgroup = Cgroup::create(&no_cgroups, "unused", &limits)?;
        let sandbox = Sandbox::launch(plan, &cgroup, &mut |_, _| Ok(()))?;
        Ok(Self { sandbox, cgroup })
    }

    fn start(plan: &Plan) -> Self {
        Self::try_start(plan).unwrap()
    }

    /// Gives the event that ended the script, and what it printed.
    fn try_shell(&mut self, script: &str) -> (SandboxEvent, String) {
        let (mut reader, writer) = io::pipe().unwrap();
        let null = File::open("/dev/null").unwrap();
        let command = SandboxCommand {
            paths: &["/bin/sh".into()],
            arguments: &["sh".into(), "-ec".into(), script.into()],
            variables: &["PATH=/bin".into()],
            working_dir: "/",
            home: "/",
            user: None,
        };
        let stdio = Stdio::Descriptors([null.as_fd(), writer.as_fd(), writer.as_fd()]);
        self.sandbox.spawn(&command, stdio, ProcessTree::default()).unwrap().unwrap();
        drop(writer);
        let mut output = String::new();
        reader.read_to_string(&mut output).unwrap();
        loop {
            match self.sandbox.next_event() {
                (SandboxEvent::Empty, _) => {}
                (event, _) => return (event, output),
            }
        }
    }

    fn shell(&mut self, script: &str) -> String {
        let (event, output) = self.try_shell(script);
        assert!(
            matches!(event, SandboxEvent::Ended(_, ProcessExit::Exited(0))),
            "{event:?}: {output}"
        );
        output
    }

    fn stop(self) {
        assert!(!self.sandbox.lost_scratch_data());
        self.sandbox.finish(&self.cgroup);
    }
}

fn run(plan: &Plan, script: &str) -> String {
    let mut running = Running::start(plan);
    let output = running.shell(script);
    running.stop();
    output
}

fn wait_until(what: &str, is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

fn assert_passes_e2fsck(scratch: &Path) {
    wait_until("the disk is unmounted", || !KeptScratch::at(scratch).is_in_use());
    let check =
        process::Command::new("e2fsck").arg("-fn").arg(scratch.join("disk")).output().unwrap();
    let report = String::from_utf8_lossy(&check.stdout);
    assert!(check.status.success() && !report.contains('?'), "{report}");
}

fn assert_in_use(error: Error) {
    assert_eq!(error.code, code::SCRATCH_FAILED);
    assert!(matches!(error.find_source(), Some(ScratchError::InUse(_))), "{error}");
}

/// A command that runs only the test `name`, with [`child_folder`] set.
fn rerun(program: &Path, name: &str, folder: &Path) -> process::Command {
    let mut command = process::Command::new(program);
    command.args(["--exact", name, "--nocapture"]).env(CHILD_FOLDER_VARIABLE, folder);
    command
}

fn child_folder() -> Option<PathBuf> {
    env::var_os(CHILD_FOLDER_VARIABLE).map(PathBuf::from)
}

/// Runs the test `name` again as `nobody`, in which `body` gets a folder of its own.
fn as_ordinary_user(name: &str, body: fn(&Path)) {
    if let Some(folder) = child_folder() {
        body(&folder);
        return fs::write(folder.join("passed"), "").unwrap();
    }
    let folder = temporary_folder();
    chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
    // The build folder may be closed to other users. `cp` writes the copy, so that no fork of this process can hold
    // it open for writing when it is executed.
    let program = folder.path().join("tests");
    let copied =
        process::Command::new("cp").arg(env::current_exe().unwrap()).arg(&program).status();
    assert!(copied.unwrap().success());
    let mut command = rerun(&program, name, folder.path());
    let output = command.uid(NOBODY).gid(NOBODY).current_dir("/").output().unwrap();
    assert!(folder.path().join("passed").exists(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn assert_files_survive_a_stop(kind: fn(PathBuf) -> ScratchKind, folder: &Path) {
    let plain = plan(kind(folder.join("plain")));
    run(&plain, "echo one >/workspace/a; echo two >/home/b");
    assert_eq!(run(&plain, "cat /workspace/a /home/b; rm /home/b"), "one\ntwo\n");
    assert_eq!(run(&plain, "ls /home /workspace"), "/home:\n\n/workspace:\na\n");

    // Scratch from before `/tmp` was part of it gains that folder, and keeps it.
    let mut with_tmp = plain;
    with_tmp.scratch_dirs.push(scratch_dir("/tmp", ScratchAccess::Everyone));
    assert_eq!(run(&with_tmp, "cp /workspace/a /tmp; stat -c %a /tmp"), "1777\n");
    assert_eq!(run(&with_tmp, "cat /tmp/a"), "one\n");

    let writable = Plan {
        writable_root: true,
        scratch_dirs: Vec::new(),
        ..plan(kind(folder.join("writable")))
    };
    run(&writable, "mkdir /opt; echo three >/opt/c; rmdir /home");
    assert_eq!(run(&writable, "cat /opt/c; test ! -e /home"), "three\n");
}

#[test]
fn files_on_a_disk_survive_a_stop() {
    let folder = temporary_folder();
    assert_files_survive_a_stop(ScratchKind::KeptDisk, folder.path());
    assert_passes_e2fsck(&folder.path().join("plain"));
    assert_passes_e2fsck(&folder.path().join("writable"));
}

#[test]
fn an_ordinary_users_files_survive_a_stop() {
    as_ordinary_user("an_ordinary_users_files_survive_a_stop", |folder| {
        assert_files_survive_a_stop(ScratchKind::KeptFolder, folder);
    });
}

/// The supervisor that a test kills. It writes a file without syncing it, says so, and waits.
fn be_killed(plan: &Plan) {
    let mut running = Running::start(plan);
    running.shell("echo unsynced >/home/a; sleep 600 >/dev/null 2>&1 &");
    io::stdout().write_all(b"\nready\n").unwrap();
    io::stdin().read_line(&mut String::new()).unwrap();
}

fn start_supervisor(name: &str, scratch: &Path) -> Child {
    let mut command = rerun(&env::current_exe().unwrap(), name, scratch);
    let mut child =
        command.stdin(process::Stdio::piped()).stdout(process::Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "ready"));
    child
}

fn assert_files_survive_a_killed_supervisor(name: &str, kind: fn(PathBuf) -> ScratchKind) {
    if let Some(scratch) = child_folder() {
        return be_killed(&plan(kind(scratch)));
    }
    let folder = temporary_folder();
    let plan = plan(kind(folder.path().into()));
    let mut supervisor = start_supervisor(name, folder.path());
    assert_in_use(Running::try_start(&plan).err().unwrap());
    assert_in_use(KeptScratch::at(folder.path()).remove().unwrap_err());

    supervisor.kill().unwrap();
    supervisor.wait().unwrap();
    assert_eq!(run(&plan, "cat /home/a"), "unsynced\n");
    if matches!(plan.scratch, ScratchKind::KeptDisk(_)) {
        assert_passes_e2fsck(folder.path());
    }
}

#[test]
fn a_disk_survives_a_killed_supervisor() {
    assert_files_survive_a_killed_supervisor(
        "a_disk_survives_a_killed_supervisor",
        ScratchKind::KeptDisk,
    );
}

#[test]
fn a_folder_survives_a_killed_supervisor() {
    assert_files_survive_a_killed_supervisor(
        "a_folder_survives_a_killed_supervisor",
        ScratchKind::KeptFolder,
    );
}

#[test]
fn a_start_waits_until_the_last_mount_has_gone() {
    let folder = temporary_folder();
    let plan = plan(ScratchKind::KeptDisk(folder.path().into()));
    let running = Running::start(&plan);
    let keeps_it_mounted = running.sandbox.scratch().unwrap().try_clone_to_owned().unwrap();
    running.stop();
    assert!(KeptScratch::at(folder.path()).is_in_use());

    let second_start = thread::spawn(move || run(&plan, "echo started"));
    thread::sleep(Duration::from_millis(500));
    assert!(!second_start.is_finished());
    drop(keeps_it_mounted);
    assert_eq!(second_start.join().unwrap(), "started\n");
}

/// A copy of the image holds what has reached it, and nothing that the sandbox's filesystem still caches.
#[test]
fn what_was_synced_survives_a_power_cut() {
    let folder = temporary_folder();
    let (before, after) = (folder.path().join("before"), folder.path().join("after"));
    let mut running = Running::start(&plan(ScratchKind::KeptDisk(before.clone())));
    running.shell(
        "for top in /workspace /home; do
            mkdir -p $top/d/e; echo synced >$top/d/e/draft; mv $top/d/e/draft $top/d/e/file; sync $top/d/e/file
        done
        for n in $(seq 100); do mkdir /workspace/$n; echo $n >/workspace/$n/file; done",
    );
    let copied = process::Command::new("cp").arg("-a").args([&before, &after]).status();
    assert!(copied.unwrap().success());
    running.stop();

    let restored = plan(ScratchKind::KeptDisk(after.clone()));
    assert_eq!(run(&restored, "cat /workspace/d/e/file /home/d/e/file"), "synced\nsynced\n");
    assert_passes_e2fsck(&after);
}

#[test]
fn a_disk_keeps_its_hard_limit_and_gives_room_back() {
    let folder = temporary_folder();
    let scratch = KeptScratch::at(folder.path().join("scratch"));
    assert_eq!((scratch.size_limit(), scratch.bytes_on_disk()), (Ok(None), Ok(0)));
    let plan = plan(ScratchKind::KeptDisk(folder.path().join("scratch")));
    run(&plan, "head -c 10M /dev/urandom >/workspace/a");
    assert!(run(&plan, "! head -c 10M /dev/urandom >/home/b").contains("No space left"));
    assert_eq!(scratch.size_limit(), Ok(Some(LIMIT_BYTES)));
    let full_bytes = scratch.bytes_on_disk().unwrap();
    assert!((13 * MIB..=LIMIT_BYTES + 5 * MIB).contains(&full_bytes), "{full_bytes}");

    run(&plan, "rm /workspace/a /home/b");
    wait_until("the room is given back", || scratch.bytes_on_disk().unwrap() < 5 * MIB);
    scratch.remove().unwrap();
    assert!(!folder.path().join("scratch").exists());
}

#[test]
fn a_watched_limit_kills_the_sandbox_which_can_then_clean_up() {
    as_ordinary_user("a_watched_limit_kills_the_sandbox_which_can_then_clean_up", |folder| {
        let plan = plan(ScratchKind::KeptFolder(folder.join("scratch")));
        let mut running = Running::start(&plan);
        assert_eq!(running.sandbox.scratch_limit_error(), None);
        let script = "mkdir /home/d; exec 3>/home/d/a; chmod 0 /home/d; head -c 10M /dev/urandom | tee /home/b >&3; sleep 30";
        assert_eq!(running.try_shell(script).0, SandboxEvent::Lost);
        assert_eq!(running.sandbox.scratch_limit_error().unwrap().code, code::DISK_FULL);
        assert!(running.sandbox.scratch_usage().unwrap().used_bytes > LIMIT_BYTES);
        running.stop();

        let script = "stat -c %a /home/d; sleep 1; chmod 700 /home/d; rm -r /home/d";
        assert_eq!(run(&plan, script), "0\n");
    });
}

#[test]
fn an_ordinary_user_measures_and_removes_locked_and_deep_folders() {
    as_ordinary_user("an_ordinary_user_measures_and_removes_locked_and_deep_folders", |folder| {
        let outside = folder.join("outside");
        fs::create_dir(&outside).unwrap();
        fs::write(outside.join("file"), vec![1; 8 * MIB as usize]).unwrap();
        let path = folder.join("scratch");
        let script = format!(
            "cd /workspace; ln -s {} link; mkdir -p a/b c $(printf 'deep/%.0s' $(seq 1500)); touch c/file
            head -c 2M /dev/urandom >a/b/file; ln a/b/file a/same; chmod 0 a/b a; chmod 500 c",
            outside.display()
        );
        run(&plan(ScratchKind::KeptFolder(path.clone())), &script);

        let scratch = KeptScratch::at(&path);
        let deep_folders_bytes = 1500 * 4096;
        let measured = scratch.bytes_on_disk().unwrap();
        assert!((2 * MIB..3 * MIB + deep_folders_bytes).contains(&measured), "{measured}");
        assert_eq!(fs::metadata(path.join("files/0/a")).unwrap().permissions().mode() & 0o777, 0);
        scratch.remove().unwrap();
        assert!(!path.exists() && outside.join("file").exists());
    });
}

#[test]
fn a_seed_is_copied_once_and_an_unfinished_first_start_is_made_again() {
    let folder = temporary_folder();
    let layer = folder.path().join("layer");
    fs::create_dir_all(layer.join("workspace")).unwrap();
    fs::write(layer.join("workspace/seeded"), "").unwrap();
    let scratch = folder.path().join("scratch");
    let plan = Plan { seed: Some(layer), ..plan(ScratchKind::KeptDisk(scratch.clone())) };
    run(&plan, "mv /workspace/seeded /workspace/moved");
    assert_eq!(run(&plan, "ls /workspace"), "moved\n");

    fs::remove_file(scratch.join("manifest.json")).unwrap();
    assert_eq!(run(&plan, "ls /workspace"), "seeded\n");
}

#[test]
fn another_layout_or_a_later_format_is_refused() {
    let folder = temporary_folder();
    let plan = plan(ScratchKind::KeptDisk(folder.path().into()));
    run(&plan, "true");
    let error = Running::try_start(&Plan { writable_root: true, ..plan.clone() }).err().unwrap();
    assert_eq!(error.code, code::SCRATCH_FAILED);
    assert!(matches!(error.find_source(), Some(ScratchError::LayoutChanged { .. })));

    fs::write(folder.path().join("manifest.json"), r#"{"version": 2}"#).unwrap();
    assert_eq!(Running::try_start(&plan).err().unwrap().code, code::STATE_UNREADABLE);
    KeptScratch::at(folder.path()).remove().unwrap();
}

#[test]
fn a_plan_launches_after_a_trip_through_json() {
    let sent = serde_json::to_string(&plan(ScratchKind::Memory)).unwrap();
    let mut running = Running::start(&serde_json::from_str(&sent).unwrap());
    assert!(running.sandbox.take_network().is_some());
    assert_eq!(running.shell("id -u"), "1000\n");
    running.stop();
}

#[test]
fn a_traced_launch_shows_each_step_with_its_time() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_span_events(tracing_subscriber::fmt::format::FmtSpan::CLOSE)
        .with_writer(log.reopen().unwrap())
        .finish();
    // Every test's launch is then traced. A subscriber for one thread would race with the others for each call site.
    tracing::subscriber::set_global_default(subscriber).unwrap();
    let folder = temporary_folder();
    run(&plan(ScratchKind::Disk(folder.path().into())), "true # not-for-the-log");

    let text = fs::read_to_string(&log).unwrap();
    for span in ["create_cgroups", "clone", "scratch_disk", "wait_for_init", "teardown"] {
        assert!(
            text.lines().any(|line| line.contains(span) && line.contains("time.busy")),
            "{span}: {text}"
        );
    }
    assert!(text.contains("launcher: switch to the image's root time="), "{text}");
    assert!(!text.contains("not-for-the-log"), "{text}");
}
