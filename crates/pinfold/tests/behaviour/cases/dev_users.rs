//! A dev session's files, as each of its users. They run at another Pinfold too.

use pinfold::Profile;

use super::RUNTIME;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, with_input};

fn session_with_users(rig: &Rig) -> Session<'_> {
    let session = rig.session("--profile dev");
    let script = "echo 'app:x:500:501::/srv:/bin/sh' >>/etc/passwd
        mkdir /srv && chown 500 /srv && mkdir -m 700 /private && echo hidden >/private/file";
    session.sh("", script).ok();
    session
}

#[test]
fn files_have_the_rights_and_the_owner_of_the_chosen_user() {
    let rig = Rig::under(RUNTIME);
    let session = session_with_users(&rig);
    rig.write("note", "text");
    session.cli("cp -u app note @:/srv/new/note").ok();
    session.cli("cp note @:/srv/roots").ok();
    let owners = session.sh("", "stat -c %u:%g /srv/new /srv/new/note /srv/roots").ok();
    assert_eq!(owners, "500:501\n500:501\n0:0\n");
    session.cli("cp -u app note @:/etc/note").error("file-denied");
    session.cli("cp -u app @:/private/file -").error("file-denied");
    assert_eq!(session.cli("cp -u root @:/private/file -").ok(), "hidden\n");
    session.cli("cp -u nobody @:/etc/passwd -").error("unknown-user");
}

#[test]
fn a_shell_and_a_command_run_as_the_chosen_user() {
    let rig = Rig::under(RUNTIME);
    let session = session_with_users(&rig);
    assert_eq!(with_input(&mut session.cli("shell @ -u app"), b"id -u").ok(), "500\n");
    let outcome = session.sh("-u app", "echo $HOME");
    assert_eq!(outcome.profile, Some(Profile::Dev));
    assert_eq!(outcome.ok(), "/srv\n");
}

#[test]
fn a_strict_session_refuses_another_user_its_files() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    assert!(
        session.cli("cp -u root @:/etc/passwd -").error("unsupported").contains("--profile dev")
    );
    session.command("-u root", "true").error("unsupported");
    session.cli("cp -u sandbox @:/etc/passwd -").ok();
}

#[test]
fn a_fork_is_a_dev_session_with_the_same_users() {
    let rig = Rig::under(RUNTIME);
    let session = session_with_users(&rig);
    let fork = session.fork();
    assert_eq!(fork.info().profile, Profile::Dev);
    assert_eq!(fork.sh("-u app", "touch /srv/file && id -u").ok(), "500\n");
    assert_eq!(fork.stop("--now").profile, Some(Profile::Dev));
}
