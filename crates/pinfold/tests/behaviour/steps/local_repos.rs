//! `--repo` on linked worktrees, submodules and subfolders, and the tags that a clone sees.

use crate::rig::{Ran, Rig};

const ADD_SUBMODULE: &str =
    "git -c protocol.file.allow=always submodule add -q ../repos/public sub; git commit -qm sub";

#[test]
fn a_linked_worktree_comes_with_its_own_branch_and_edits() {
    let rig = Rig::new().with_repos();
    let make = format!(
        "set -e; cd work; {ADD_SUBMODULE}; git worktree add -q -b side ../linked%41; echo main >old
         cd ../linked*; git -c protocol.file.allow=always submodule -q update --init
         git commit -q --allow-empty -m side; echo edited >old"
    );
    rig.shell(&make).ok();
    let script = "git branch --show-current; git log -1 --format=%s; cat old; echo more >>old";
    let flags = "--image host --repo linked%41 --patch changes";
    assert_eq!(rig.sh(flags, script).ok(), "side\nside\nedited\n");
    assert_eq!(rig.shell("cd linked*; git apply ../changes; cat old").ok(), "edited\nmore\n");
    assert_eq!(rig.sh("--repo linked%41#v1", "cat src/main.rs").ok(), "one\n");
}

#[test]
fn a_worktree_of_a_bare_repository_comes_with_its_edits() {
    let rig = Rig::new().with_repos();
    rig.shell(
        "git -C repos/public worktree add -q --detach ../../linked v1; echo edited >linked/old",
    )
    .ok();
    assert_eq!(rig.sh("--repo linked", "cat src/main.rs old").ok(), "one\nedited\n");
}

#[test]
fn a_submodule_is_a_repository_of_its_own() {
    let rig = Rig::new().with_repos();
    let make = format!(
        "set -e; cd work; {ADD_SUBMODULE}; git -C sub checkout -q --detach; echo edited >sub/old"
    );
    rig.shell(&make).ok();
    let script = "test ! -e .gitmodules && cat old && git describe --tags --abbrev=0";
    assert_eq!(rig.sh("--image host --repo work/sub", script).ok(), "edited\nv1\n");
}

#[test]
fn a_subfolder_is_where_the_job_starts_and_its_patch_applies_there() {
    let rig = Rig::new().with_repos();
    rig.write("work/src/main.rs", "edited\n");
    let script = "pwd; cat main.rs ../old; echo more >>main.rs";
    let ran = rig.sh("--repo work/src --patch changes --artifact main.rs", script);
    assert_eq!(ran.artifacts[0].path, "main.rs");
    assert_eq!(ran.ok(), "/workspace/src\nedited\ngone\n");
    assert_eq!(
        rig.shell("cd work/src; git apply ../../changes; cat main.rs").ok(),
        "edited\nmore\n"
    );

    let session = rig.session("--repo work/target --subdir kept");
    assert_eq!(session.fork().sh("", "pwd").ok(), "/workspace/target/kept\n");
}

#[test]
fn a_folder_that_git_does_not_track_brings_no_repository_above_it() {
    let rig = Rig::new().with_repos();
    rig.write("work/project/file", "");
    assert!(rig.sh("--repo work/project", "true").error("clone-failed").contains("Git tracks"));
}

#[test]
fn a_pointer_to_another_repository_is_not_followed() {
    let rig = Rig::new().with_repos();
    let make = r#"set -e; git -C work worktree add -q ../linked; mkdir file link copy; git init -q common
        echo "gitdir: $PWD/work/.git" >file/.git; ln -s ../work/.git link/.git; cp linked/.git copy
        echo "$PWD/work/.git" >common/.git/commondir"#;
    rig.shell(make).ok();
    for folder in ["file", "link", "copy", "common"] {
        let said = rig.sh(&format!("--repo {folder}#main"), "true").error("clone-failed");
        assert!(said.contains("as a working tree"), "{folder}: {said}");
    }
}

#[test]
fn an_agent_without_the_power_learns_nothing_of_a_path() {
    let rig = Rig::new().with_repos();
    rig.shell("git -C work worktree add -q ../linked").ok();
    rig.write("home/config.toml", "[agents.ada]\npowers = ['host_image']");
    let refusals = ["linked", "work/src", "missing"].map(|path| {
        rig.sh(&format!("--image host --agent ada --repo {path}"), "true").error("policy-denied")
    });
    assert!(refusals.iter().all(|refusal| *refusal == refusals[0]), "{refusals:?}");
}

#[test]
fn git_describe_says_what_it_does_in_the_source() {
    let rig = Rig::new().with_repos();
    let make = "set -e; cd work; commits() { for n in $(seq $1); do git commit -q --allow-empty -m $2$n; done; }
        commits 100 early; git tag -am v2 v2; git checkout -qb side; commits 40 side
        git checkout -q main; commits 2 main; git tag light; git merge -q --no-ff -m merge side";
    rig.shell(make).ok();
    let describe = "git describe --abbrev=12; git describe --abbrev=12 --tags";
    let expected = rig.shell(&format!("cd work; {describe}")).ok();
    assert_eq!(rig.sh("--image host --repo work", describe).ok(), expected);
}

#[test]
fn history_that_would_crowd_the_disk_stays_behind_with_a_warning() {
    let rig = Rig::new().with_repos();
    let make = "set -e; cd work; head -c 9M /dev/urandom >big; git add big; git commit -qm add
        git rm -q big; git commit -qm remove";
    rig.shell(make).ok();
    let script = ["sh", "-c", "git log --format=%s; git fsck"];
    let ran = rig.command("--image host --disk 16M --repo work", &script).output().unwrap();
    assert!(String::from_utf8_lossy(&ran.stderr).contains("`git describe` will find no tag"));
    assert_eq!(ran.ok(), "remove\n");
}
