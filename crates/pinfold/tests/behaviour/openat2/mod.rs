//! Beside a writable bind, the init makes a job's `openat2` calls for it, so that none creates a setuid file.
//! The checks are in `checks.py`. `cases/isolation.rs` runs the same checks under each runtime.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::process::Command;

use crate::rig::{Ran, Rig, outcome};

/// Runs these cases of `checks.py` in a job with a writable bind, which must then hold no setuid file.
/// `pinfold` makes the command, and so chooses the user.
pub(crate) fn run_openat2_cases(
    rig: &Rig,
    pinfold: fn(&Rig, &str) -> Command,
    flags: &str,
    cases: &str,
) {
    rig.write("out/checks.py", include_str!("checks.py"));
    let arguments =
        format!("run --json {flags} --bind out:/out:rw -- python3 /out/checks.py {cases}");
    let mut job = pinfold(rig, &arguments);
    let owner = fs::metadata(rig.path("")).unwrap();
    chown(rig.path("out"), Some(owner.uid()), Some(owner.gid())).unwrap();
    outcome(&mut job).ok();
    assert_eq!(rig.host("find").args(["out", "-perm", "/6000"]).ok(), "");
}

#[test]
fn an_ordinary_users_job_has_openat2_and_can_make_no_setuid_file() {
    run_openat2_cases(&Rig::new(), Rig::pinfold_as_user, "", "Works Guards");
}

#[test]
fn every_command_of_a_session_has_openat2() {
    let rig = Rig::new();
    rig.write("out/checks.py", include_str!("checks.py"));
    let session = rig.session("--image host --bind out:/out:rw");
    for cases in ["Works", "Guards", "Works"] {
        session.sh("", &format!("python3 /out/checks.py {cases}")).ok();
    }
    session.cli("cp @:/out/checks.py -").ok();
}

#[test]
fn under_dev_root_cannot_take_over_a_helper() {
    let rig = Rig::new();
    rig.write("out/file", "");
    let arguments = ["python3", "-c", include_str!("../cases/dev_binds.py"), "Helpers"];
    rig.exec("--profile dev --image host --bind out:/out:rw", &arguments).ok();
}

/// Runs its arguments under a filter that has a listener, as some container runtimes do.
const WITH_A_LISTENER: &str = "
import ctypes as c, os, struct, subprocess, sys
allow = c.create_string_buffer(struct.pack('HBBI', 6, 0, 0, 0x7FFF0000))
program = struct.pack('HP', 1, c.addressof(allow))
seccomp = 317 if os.uname().machine == 'x86_64' else 277
assert c.CDLL(None).syscall(seccomp, 1, 8, program) >= 0
exit(subprocess.call(sys.argv[1:]))";

#[test]
fn with_no_broker_what_it_would_check_is_refused() {
    let rig = Rig::new();
    rig.write("out/file", "");
    let run = |flags: &str, script| {
        let mut python = rig.host("python3");
        python.args(["-c", WITH_A_LISTENER]).arg(rig.program());
        python.args(format!("run --json --image host {flags} -- sh -c").split(' ')).arg(script);
        outcome(&mut python)
    };
    let script = "cd /out; touch file; chmod u+s file; echo $?; setcap cap_chown+ep file; echo $?";
    assert_eq!(run("--profile dev --bind out:/out:rw", script).ok(), "1\n1\n");
    assert_eq!(run("--profile dev -w /out", script).ok(), "0\n0\n");
    let strict = run("--profile strict", "chroot / true");
    assert!(strict.stderr.contains("Operation not permitted"), "{}", strict.stderr);
}

#[test]
fn at_the_process_limit_openat2_tells_its_caller_to_fall_back() {
    run_openat2_cases(&Rig::new(), Rig::pinfold, "--pids 1", "AtTheProcessLimit");
}
