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
fn at_the_process_limit_openat2_tells_its_caller_to_fall_back() {
    run_openat2_cases(&Rig::new(), Rig::pinfold, "--pids 1", "AtTheProcessLimit");
}
