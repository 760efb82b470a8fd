//! Repositories, patches, artifacts and copies under `--profile dev`, where files have many owners.

use serde_json::json;

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};

const OTHERS_FILES: &str = "set -e; mkdir out; echo private | tee out/file >old
    chown -R 500:600 out old; chmod 700 out; chmod 600 out/file old";

fn rig_with_repos() -> Rig {
    let rig = Rig::under(RUNTIME).with_repos();
    rig.give_to_caller("work");
    rig
}

#[test]
fn root_uses_git_and_brings_back_other_users_files() {
    let rig = rig_with_repos();
    let flags = "--profile dev --image host --repo work --patch changes --artifact out --out got";
    let script = format!("git status --short; git describe --tags --abbrev=0; {OTHERS_FILES}");
    assert_eq!(rig.sh(flags, &script).ok(), "v1\n");
    let patch = rig.read("changes");
    assert!(patch.contains("-gone\n+private\n") && patch.contains("b/out/file"), "{patch}");
    assert_eq!(rig.read("got/out/file"), "private\n");
}

#[test]
fn the_clone_is_the_users_although_the_images_workspace_is_roots() {
    let rig = rig_with_repos();
    let image = Image::busybox()
        .layer(Layer::new().folder("workspace"))
        .config(json!({"User": "500:501"}))
        .save(&rig.path("image"));
    let flags = format!("--profile dev --image {image} --repo work --patch changes --artifact new");
    let ran = rig.sh(&flags, "echo made >new; stat -c %u . old");
    assert_eq!(ran.artifacts[0].path, "new");
    assert_eq!(ran.ok(), "500\n500\n");
    assert!(rig.read("changes").ends_with("+made\n"));
}

#[test]
fn other_users_files_are_copied_out_and_in_and_patched() {
    let rig = rig_with_repos();
    let session = rig.session("--profile dev");
    session.cli("cp work/. @:").ok();
    session.sh("", OTHERS_FILES).ok();
    session.cli("cp @:out back").ok();
    assert_eq!(rig.read("back/file"), "private\n");
    rig.write("back/file", "changed\n");
    session.cli("cp back/. @:out").ok();
    assert_eq!(session.sh("", "stat -c '%u %a' out out/file").ok(), "500 700\n500 600\n");
    let patch = session.cli("patch @").ok();
    assert!(patch.contains("-gone\n+private\n") && patch.ends_with("+changed\n"), "{patch}");
}
