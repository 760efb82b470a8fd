//! A volume under `--profile dev`, where there are several users but the volume stores no owners.

use super::RUNTIME;
use crate::rig::volume::MOUNT;
use crate::rig::{Ran, Rig};

#[test]
fn root_can_unpack_and_copy_its_own_files() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let script = "set -e; mkdir -p /a/d && echo text >/a/d/f && chmod 640 /a/d/f
        tar cf - -C / a | tar xf -; cp -a /a b; stat -c '%u:%g %a' a/d/f b/d/f";
    let outcome = rig.in_volume(" --profile dev", script);
    assert_eq!(outcome.stderr, "");
    assert_eq!(outcome.ok(), "0:0 640\n0:0 640\n");
    assert_eq!(rig.get("b/d/f"), "text\n");
}

#[test]
fn an_owner_that_would_not_be_stored_is_refused() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let script = "touch f; ! chown 600 f && ! chgrp 600 f && stat -c %u:%g f";
    assert_eq!(rig.in_volume(" --profile dev", script).ok(), "0:0\n");
}

#[test]
fn root_and_the_jobs_user_share_it_and_others_get_what_the_modes_allow() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let session = rig.session(&format!("--profile dev -u 500 --volume v -w {MOUNT}"));
    session.sh("", "echo user >private; chmod 600 private").ok();
    session.sh("-u 0", "echo root >>private; echo root >public").ok();
    assert_eq!(session.sh("", "echo user >>public; cat private").ok(), "user\nroot\n");
    let other = "! cat private && ! touch new && ! tee public && cat public";
    assert_eq!(session.sh("-u 600", other).ok(), "root\nuser\n");
}

#[test]
fn a_setuid_program_there_gains_nothing() {
    let rig = Rig::under(RUNTIME).with_volume(0);
    let script = format!(
        "for path in /id {MOUNT}/id; do
            cp /usr/bin/id $path; chmod 4755 $path; setpriv --reuid 600 $path -u
        done"
    );
    assert_eq!(rig.in_volume(" --profile dev --image host", &script).ok(), "0\n600\n");
}
