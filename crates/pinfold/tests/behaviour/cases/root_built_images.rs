//! Under `strict`, the job's user owns what an image built by root has in the folders where it works.

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};

const COMMIT: &str = "git add . && git -c user.name=a -c user.email=a@example.com commit -qm a";

/// Makes the image `repos:v1`, which has this machine's Git, and repositories of root's in `/workspace` and `/app`.
fn rig_with_repositories() -> Rig {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--image host --allow-root --writable-root");
    let script = format!(
        "for top in /workspace /app; do
            mkdir -p $top/src && cd $top && echo one >src/file && : >old && git init -q && {COMMIT} || exit
        done"
    );
    session.sh("", &script).ok();
    session.cli("snapshot @ repos:v1").ok();
    drop(session);
    rig
}

#[test]
fn the_user_can_edit_and_commit_to_roots_repository() {
    let rig = rig_with_repositories();
    let script = format!(
        "cd \"$(git rev-parse --show-toplevel)\" && echo two >>src/file && rm old && {COMMIT} \
         && git rev-list --count HEAD && id -u && ! touch /etc/new"
    );
    for flags in ["", "--writable-root", "--writable-root -w /app/src"] {
        assert_eq!(rig.sh(&format!("--image repos:v1 {flags}"), &script).ok(), "2\n1000\n");
    }
}

#[test]
fn git_trusts_a_working_folder_that_stays_read_only() {
    let rig = rig_with_repositories();
    let outcome = rig.sh("--image repos:v1 -w /app/src", "git log --format=%s && ! touch file");
    assert!(outcome.stderr.contains("Read-only"), "{}", outcome.stderr);
    assert_eq!(outcome.ok(), "a\n");
}

#[test]
fn dev_keeps_the_true_owners() {
    let rig = rig_with_repositories();
    let shown = rig.sh("--image repos:v1 --profile dev -u 1000", "stat -c %u . src/file").ok();
    assert_eq!(shown, "0\n0\n");
}

#[test]
fn forks_snapshots_and_later_starts_have_the_edits_and_can_make_more() {
    let rig = rig_with_repositories();
    let script = format!(
        "git status --short && echo three >>src/file && {COMMIT} && ls && git rev-list --count HEAD"
    );
    for flags in ["", "--writable-root"] {
        let session = rig.session(&format!("--image repos:v1 --keep --disk 16M {flags}"));
        // This is over half of the disk, so a fork has room for only one copy.
        let edit = "echo two >>src/file && rm old && head -c 9M /dev/zero >.git/large";
        session.sh("", &format!("{edit} && {COMMIT}")).ok();
        assert_eq!(session.fork().sh("", &script).ok(), "src\n3\n");
        session.cli("snapshot @ edited:v1").ok();
        assert_eq!(rig.sh("--image edited:v1", &script).ok(), "src\n3\n");
        session.stop("");
        session.cli("start @").ok();
        assert_eq!(session.sh("", &script).ok(), "src\n3\n");
    }
}

#[test]
fn each_layer_is_mapped_by_itself_and_the_users_own_files_stay_its_own() {
    let rig = Rig::under(RUNTIME);
    let image = Image::busybox()
        .layer(Layer::new().file("workspace/roots", "").file("root/.profile", ""))
        .layer(Layer::new().owned("workspace/others", "", 0o600, (501, 20)))
        .layer(Layer::new().file("workspace/a", "").file("workspace/b", "").owned(
            "workspace/mine",
            "",
            0o600,
            (1000, 1000),
        ))
        .save(&rig.path("image"));
    let script = "for file in roots others mine ~/.profile; do echo more >>$file || exit; done
        stat -c %u:%g roots others /bin/busybox";
    // The second job uses what the first found out about the layers.
    for _ in 0..2 {
        let shown = rig.sh(&format!("--image {image} -e HOME=/root"), script).ok();
        assert_eq!(shown, "1000:1000\n1000:1000\n0:0\n");
    }
}

#[test]
fn a_link_from_an_earlier_run_cannot_move_a_scratch_folder() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().owned("srv/", "", 0o777, (0, 0)).file("srv/outer/app/file", "");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    rig.write("outside/app/file", "");
    let flags = "--keep --disk 16M --writable-root -w /srv/outer/app";
    let session = rig.session(&format!("--image {image} {flags}"));
    let outside = rig.path("outside");
    session.sh("-w /srv", &format!("mv outer moved && ln -s {} outer", outside.display())).ok();
    session.stop("");
    assert!(session.cli("start @").error("sandbox-failed").contains("no link"));
}

#[test]
fn a_link_from_an_earlier_run_cannot_move_a_volume() {
    let rig = Rig::under(RUNTIME);
    rig.pinfold("volume create v").ok();
    rig.write("outside/volumes/v/file", "");
    let session = rig.session("--profile dev --keep --disk 16M --volume v");
    let swap = format!("mv /mnt /moved && ln -s {} /mnt", rig.path("outside").display());
    session.sh("", &format!("touch /mnt/volumes/v/file && {swap}")).ok();
    session.stop("");
    assert!(session.cli("start @").error("sandbox-failed").contains("no link"));
}

#[test]
fn a_renamed_folder_stays_the_users_in_forks_and_snapshots() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().file("workspace/src/a", "").file("workspace/src/deep/b", "");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let session = rig.session(&format!("--image {image}"));
    session.sh("", "mv src lib").ok();
    let script = "echo more >>lib/a && stat -c %u:%g lib/a lib/deep lib/deep/b";
    assert_eq!(session.fork().sh("", script).ok(), "1000:1000\n".repeat(3));
    session.cli("snapshot @ moved:v1").ok();
    assert_eq!(rig.sh("--image moved:v1", script).ok(), "1000:1000\n".repeat(3));
}

#[test]
fn a_snapshot_keeps_a_scratch_folders_true_owner_and_mode_until_they_are_changed() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().owned("workspace/", "", 0o2770, (33, 33));
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let session = rig.session(&format!("--image {image}"));
    for (change, expected) in [("touch new", "33:33 2770\n"), ("chmod 700 .", "1000:1000 700\n")] {
        session.sh("", change).ok();
        session.cli("snapshot @ kept:v1").ok();
        let shown = rig.sh("--image kept:v1 --profile dev", "stat -c '%u:%g %a' /workspace").ok();
        assert_eq!(shown, expected);
    }
}

#[test]
fn a_system_folder_stays_roots_when_a_job_starts_in_it() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().file("etc/shadow", "").file("usr/src/app/file", "");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    for (folder, file, owners) in [
        ("/etc", "shadow", "0\n0\n"),
        ("/usr", "src", "0\n0\n"),
        ("/usr/src/app", "file", "1000\n1000\n"),
    ] {
        let flags = format!("--image {image} --writable-root -w {folder}");
        assert_eq!(rig.sh(&flags, &format!("stat -c %u . {file}")).ok(), owners, "{folder}");
    }
}
