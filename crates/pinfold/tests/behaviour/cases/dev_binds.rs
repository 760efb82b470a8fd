//! Under `--profile dev`, root leaves no setuid file and no foreign owner in a bind, and is root everywhere else.
//! Most of the checks are in `dev_binds.py`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use super::RUNTIME;
use crate::openat2::run_openat2_cases;
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig};

/// A rig with the folder `out`, which holds `file`.
fn rig_with_folder() -> Rig {
    let rig = Rig::under(RUNTIME);
    rig.write("out/file", "text");
    rig.give_to_caller("out");
    rig
}

/// Runs one class of `dev_binds.py`, and then checks the bind from the host.
fn run_checks(flags: &str, class: &str) {
    let rig = rig_with_folder();
    let flags = format!("--profile dev --image host {flags}");
    rig.exec(&flags, &["python3", "-c", include_str!("dev_binds.py"), class]).ok();
    let owner = fs::metadata(rig.path("out")).unwrap();
    let unwanted = format!(
        "out -type f -perm /6000 -o -type c -o ! -uid {} -o ! -gid {}",
        owner.uid(),
        owner.gid()
    );
    assert_eq!(rig.host("find").args(unwanted.split(' ')).ok(), "");
    assert_eq!(rig.host("/usr/sbin/getcap").args(["-r", "out"]).ok(), "");
}

#[test]
fn root_leaves_no_setuid_file_capability_device_or_foreign_owner() {
    run_checks("--bind out:/out:rw", "Bind");
}

#[test]
fn beside_a_writable_bind_scratch_takes_setuid_files_as_usual() {
    run_checks("--bind out:/out:rw", "Scratch");
}

#[test]
fn a_file_capability_leaves_its_program_runnable() {
    run_checks("--bind out:/out:rw", "Capabilities");
    run_checks("-w /out", "Capabilities");
}

#[test]
fn openat2_works_as_it_does_under_strict() {
    let runtime = if RUNTIME == ROOTLESS { "builtin" } else { RUNTIME };
    let flags = format!("--profile dev --runtime {runtime}");
    run_openat2_cases(&Rig::under(RUNTIME), Rig::pinfold, &flags, "Works");
}

#[test]
fn tar_restores_a_setuid_file_beside_a_bound_workspace() {
    let script = "mkdir /a /b && touch /a/file && chown 1234:60000 /a/file && chmod 6750 /a/file
        tar cf a.tar -C /a file && tar xf a.tar -C /b && stat -c '%u:%g %a' /b/file";
    let rig = rig_with_folder();
    for image in ["", "--image host"] {
        let flags = format!("--profile dev --bind out:/workspace:rw {image}");
        assert_eq!(rig.sh(&flags, script).ok(), "1234:60000 6750\n");
    }
}

#[test]
fn another_owners_files_are_out_of_roots_reach() {
    let rig = rig_with_folder();
    rig.write("out/theirs/file", "secret");
    for (path, mode) in [("out/theirs", 0o755), ("out/theirs/file", 0o600)] {
        chown(rig.path(path), Some(4242), Some(4242)).unwrap();
        fs::set_permissions(rig.path(path), Permissions::from_mode(mode)).unwrap();
    }
    let script = "exec 2>/dev/null; cd /out/theirs
        for attempt in 'cat file' 'rm -f file' 'touch new' 'chmod 777 file' 'chown 0 file' 'ln file ../mine'
        do $attempt && echo $attempt; done; ls";
    assert_eq!(rig.sh("--profile dev --bind out:/out:rw", script).ok(), "file\n");
}

#[test]
fn a_setuid_program_in_a_bind_gains_nothing_and_a_write_clears_its_bit() {
    let rig = rig_with_folder();
    rig.host("cp").args(["/usr/bin/id", "out/id"]).ok();
    rig.give_to_caller("out");
    fs::set_permissions(rig.path("out/id"), Permissions::from_mode(0o4755)).unwrap();
    let script = "setpriv --reuid 600 /out/id -u && echo >>/out/id";
    assert_eq!(rig.sh("--profile dev --image host --bind out:/out:rw", script).ok(), "600\n");
    assert_eq!(fs::metadata(rig.path("out/id")).unwrap().mode(), 0o100755);
}

#[test]
fn a_user_who_is_not_root_acts_as_the_owner() {
    let rig = rig_with_folder();
    fs::set_permissions(rig.path("out/file"), Permissions::from_mode(0o600)).unwrap();
    let script = "stat -c %u:%g /ro/file; cat /ro/file >/rw/copy; ! touch /ro/new";
    let flags = "--profile dev -u 500:501 --bind out:/ro --bind out:/rw:rw";
    assert_eq!(rig.sh(flags, script).ok(), "500:501\n");
    let owner = |name| fs::metadata(rig.path(name)).map(|data| (data.uid(), data.gid())).unwrap();
    assert_eq!((rig.read("out/copy"), owner("out/copy")), ("text".to_owned(), owner("out")));
}

#[test]
fn a_single_file_can_be_written_but_not_given_away() {
    let rig = rig_with_folder();
    let script =
        "echo new >/file; echo more >>/file; ! chown 5 /file && ! chmod u+s /file && cat /file";
    assert_eq!(rig.sh("--profile dev --bind out/file:/file:rw", script).ok(), "new\nmore\n");
    assert_eq!(rig.read("out/file"), "new\nmore\n");
}

#[test]
fn a_single_socket_can_be_used_but_not_given_away() {
    let rig = rig_with_folder();
    let _listener = std::os::unix::net::UnixListener::bind(rig.path("out/socket")).unwrap();
    rig.give_to_caller("out");
    let script = "import os, socket
socket.socket(socket.AF_UNIX).connect('/socket')
exit(os.system('chown 5 /socket') == 0)";
    rig.python("--profile dev --bind out/socket:/socket:rw", script).ok();
}

#[test]
fn binds_nest() {
    let rig = rig_with_folder();
    rig.write("out/deep/kept/file", "kept");
    rig.write("other/file", "other");
    rig.give_to_caller("out");
    rig.give_to_caller("other");
    let flags = "--profile dev --bind out:/out:rw --bind out/deep/kept:/out/deep/kept \
        --bind other:/out/new/other:rw --bind other/file:/out/new/file:rw";
    let script = "cd /out; ! touch deep/kept/file && ! mv deep/kept moved && echo ' too' >>new/file
        cat deep/kept/file new/other/file";
    assert_eq!(rig.sh(flags, script).ok(), "keptother too\n");
}

#[test]
fn the_state_folder_stays_hidden() {
    let rig = rig_with_folder();
    let script = "cd /all; cat out/file; ls -A home; ! mv home moved && ! chmod 777 home";
    assert_eq!(rig.sh("--profile dev --bind .:/all:rw", script).ok(), "text");
}
