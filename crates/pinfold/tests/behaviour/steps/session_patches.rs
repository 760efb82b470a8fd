//! `session patch` in a session that did not clone its repository itself.

use crate::rig::{Ran, Rig};

const COMMIT: &str = "git -c user.name=t -c user.email=t@t.test commit -q";

#[test]
fn a_copied_repository_has_a_patch_from_its_commit_at_the_time() {
    let rig = Rig::new().with_repos();
    for (source, folder, prepare) in
        [("work/.", ".", "true"), ("work", "work", "git -C work gc -q")]
    {
        rig.shell(prepare).ok();
        let session = rig.session("--image host");
        session.cli(&format!("cp {source} @:/workspace")).ok();
        assert_eq!(session.cli("patch @").ok(), "");
        session.sh("", &format!("cd {folder}; echo four >old; {COMMIT} -am m; echo new >new")).ok();
        rig.write("changes", session.cli("patch @").ok());
        let applied =
            "cd work; git apply --numstat --check --apply ../changes; git apply -R ../changes";
        assert_eq!(rig.shell(applied).ok(), "1\t0\tnew\n1\t1\told\n");
    }
}

#[test]
fn a_fork_and_a_snapshot_have_the_patch_of_their_parent() {
    let rig = Rig::new().with_repos();
    rig.write("work/tool", "not committed");
    for profile in ["strict", "dev"] {
        let session = rig.session(&format!("--profile {profile} --image host --repo work"));
        session.sh("", &format!("echo four >old; {COMMIT} -am m")).ok();
        let patch = session.cli("patch @").ok();
        assert!(patch.ends_with("-gone\n+four\n") && !patch.contains("tool"), "{patch}");
        assert_eq!(session.fork().cli("patch @").ok(), patch);
        let image = session.cli("snapshot @").ok();
        let restored = rig.session(&format!("--profile {profile} --image {image}"));
        assert_eq!(restored.cli("patch @").ok(), patch);
    }
}

#[test]
fn a_repository_that_a_command_made_has_a_patch_from_its_head() {
    let rig = Rig::new();
    let session = rig.session("--image host");
    session.sh("", "git init -q; echo one >file").ok();
    assert!(session.cli("patch @").ok().ends_with("@@ -0,0 +1 @@\n+one\n"));
    session.sh("", &format!("git add file; {COMMIT} -m m; echo two >file")).ok();
    assert!(session.cli("patch @").ok().ends_with("-one\n+two\n"));
}

#[test]
fn a_session_without_one_clear_repository_is_told_what_to_do() {
    let rig = Rig::new().with_repos();
    let session = rig.session("");
    assert!(session.cli("patch @").error("file-not-found").contains("no repository"));
    rig.shell("git -C work worktree add -q ../linked").ok();
    session.cli("cp linked @:").ok();
    assert!(session.cli("patch @").error("patch-failed").contains("linked worktree"));
    session.cli("cp work @:a").ok();
    session.cli("cp work @:b").ok();
    assert!(session.cli("patch @").error("patch-failed").contains("/workspace/a and /workspace/b"));
}
