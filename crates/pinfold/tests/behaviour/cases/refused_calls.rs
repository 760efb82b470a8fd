//! Under `strict`, a command that fails after a call that only `dev` allows is told so.

use pinfold::Status;

use super::RUNTIME;
use crate::rig::{Ran, Rig};

const CHROOT: &str = "chroot / true 2>/dev/null";

#[test]
fn a_failed_job_names_the_calls_and_the_dev_profile() {
    let script = "
import ctypes, errno, os
libc = ctypes.CDLL(None, use_errno=True)
for call in [libc.ptrace, libc.process_vm_readv]:
    print(call(0, 0, 0, 0, 0, 0), errno.errorcode[ctypes.get_errno()])
exit(3)";
    let outcome = Rig::under(RUNTIME).python("", script);
    assert_eq!((outcome.status, outcome.exit_code), (Status::Failed, Some(3)));
    assert_eq!(outcome.stdout, "-1 EPERM\n-1 EPERM\n");
    let text = outcome.error("syscall-refused");
    assert!(text.contains("refused ptrace and process_vm_readv\n"), "{text}");
    assert!(text.contains("--profile dev"), "{text}");
}

#[test]
fn a_sanitized_program_is_explained_on_the_command_line() {
    let rig = Rig::under(RUNTIME);
    rig.write("in/main.c", "int main(void) {}");
    rig.host("gcc").args(["-fsanitize=address", "-o", "in/main", "in/main.c"]).ok();
    let output = rig.command("--image host --bind in:/in:rw", &["/in/main"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(output.error("syscall-refused").contains("refused ptrace"));
}

#[test]
fn only_a_failure_after_a_refusal_is_explained() {
    let rig = Rig::under(RUNTIME);
    for (flags, script) in [
        ("", format!("{CHROOT}; true")),
        ("", "echo ptrace: Operation not permitted >&2; false".to_owned()),
        ("--profile dev", format!("{CHROOT}; false")),
    ] {
        assert_eq!(rig.sh(flags, &script).error, None, "{script}");
    }
}

#[test]
fn a_daemons_refusal_explains_its_job() {
    let script = "mkfifo done
        (setsid sh -c 'until grep -q PPid:.1$ /proc/$$/status; do :; done; chroot / true; : >done' &)
        cat done; false";
    assert!(Rig::under(RUNTIME).sh("", script).error("syscall-refused").contains("chroot"));
}

#[test]
fn in_a_session_only_the_command_that_was_refused_is_told() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    let refused = session.start("", &format!("mkfifo go; setsid {CHROOT}; ready; cat go; false"));
    assert_eq!(session.sh("", ": >go; false").error, None);
    assert!(session.wait(&refused).error("syscall-refused").contains("chroot"));
    assert_eq!(session.sh("", "false").error, None);
    session.command("", CHROOT).error("syscall-refused");
}

#[test]
fn the_last_step_of_a_job_is_explained_too() {
    let rig = Rig::under(RUNTIME);
    let job = serde_json::json!({"image": rig.busybox(), "commands": ["true", CHROOT]});
    rig.write("job.json", job.to_string());
    let mut run = rig.pinfold(&format!("run --runtime {RUNTIME} --json -f job.json"));
    crate::rig::outcome(&mut run).error("syscall-refused");
}
