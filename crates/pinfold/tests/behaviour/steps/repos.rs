//! Real Git servers in a closed namespace, and jobs whose image has no Git.

use std::process::{Child, Stdio};

use pinfold::{Attachment, Control, Notice, Order, Outcome, RunOptions};
use serde_json::json;

use crate::rig::{Ran, Rig, eventually};
use crate::server::harness::ServerRig;

const PUBLIC: &str = "https://ok.test/git/public";
/// Everything that the job can read, but the image.
const ALL_IT_SEES: &str = "env; cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline; find /workspace /tmp /home /etc -type f | xargs cat";

struct Sshd(Child);

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_ref_and_a_folder_are_checked_out_for_a_job_with_no_network() {
    let rig = Rig::new().with_repos().online();
    rig.write("home/config.toml", "[policy]\nkeep_git_local = true");
    let first = rig.host("git").args(["-C", "work", "rev-parse", "v1"]).ok();
    for (git_ref, text) in
        [("", "two"), ("#main", "two"), ("#v1", "one"), (&format!("#{}", &first[..9]), "one")]
    {
        let ran = rig.sh(
            &format!("--repo {PUBLIC}{git_ref} --subdir src"),
            "cat ../link/main.rs; ../tool; nslookup ok.test >&2 || pwd",
        );
        assert_eq!(ran.repo.as_ref().unwrap().commit == first.trim(), text == "one");
        assert_eq!(ran.ok(), format!("{text}\ntool\n/workspace/src\n"));
    }
    let status = "git status --short && git branch --show-current";
    assert_eq!(rig.sh("--image host --repo work", status).ok(), "main\n");
    for (flags, words) in [
        (format!("--repo {PUBLIC}#missing"), "missing"),
        (format!("--repo {PUBLIC} --subdir missing"), "no folder missing"),
        ("--repo http://private.test/git/public".to_owned(), "allow_private"),
    ] {
        assert!(rig.sh(&flags, "true").error("clone-failed").contains(words), "{flags}");
    }
    assert!(
        rig.sh("--image host --agent ada --repo work", "true")
            .error("policy-denied")
            .contains("powers")
    );
}

#[test]
fn a_clone_reaches_only_its_own_host() {
    let rig = Rig::new().with_repos().online();
    let refused = rig
        .sh("--repo https://ok.test/moved/public --allow other.test", "true")
        .error("clone-failed");
    assert!(refused.contains("other.test was denied"), "{refused}");
}

#[test]
fn a_token_logs_in_and_is_nowhere_in_the_job() {
    let rig = Rig::new().with_repos().online();
    let flags = "--image host --agent ada --repo https://api.test/git/private --repo-secret git";
    rig.set_secret("git", "a-wrong-token");
    rig.configure("secrets = ['git@other.test']");
    assert!(rig.sh(flags, "true").error("policy-denied").contains("`secrets`"));
    rig.configure("secrets = ['git@api.test']");
    assert!(!rig.sh(flags, "true").error("clone-failed").contains("a-wrong-token"));
    rig.set_secret("git", "the-true-token");
    let seen = rig.sh(flags, &format!("({ALL_IT_SEES}) 2>&1 | tr -d '\\0'; true")).ok();
    assert!(seen.contains("url = https://api.test/git/private"));
    assert!(!seen.contains("the-true-token") && !seen.contains("pinfold-secret"));
}

#[test]
fn a_key_logs_in_to_a_known_host_and_is_nowhere_in_the_job() {
    let rig = Rig::new().with_repos().online();
    rig.write(
        "passwd",
        "git:*:0:0::/:/bin/sh\nroot:*:0:0::/:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n",
    );
    rig.shell("for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done").ok();
    let serve = "mount --bind passwd /etc/passwd && mount -t tmpfs run /run && mkdir /run/sshd && exec /usr/sbin/sshd -D -f /dev/null \
                 -h $PWD/host -o AuthorizedKeysFile=$PWD/user.pub -o StrictModes=no -o PidFile=$PWD/sshd.pid";
    let _sshd = Sshd(
        rig.outside("unshare")
            .args(["--mount", "sh", "-c", serve])
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("sshd listens", || rig.path("sshd.pid").exists());
    rig.set_secret("deploy", rig.read("user").trim_end());

    let flags =
        format!("--repo git@ok.test:{} --repo-secret deploy", rig.path("repos/private").display());
    let unknown = rig.sh(&flags, "true").error("clone-failed");
    assert!(unknown.contains("known_hosts"), "{unknown}");
    rig.write("home/known_hosts", format!("ok.test {}", rig.read("host.pub")));
    let seen =
        rig.sh(&flags, &format!("cat src/main.rs; ({ALL_IT_SEES}) 2>&1 | tr -d '\\0'; true")).ok();
    assert!(seen.starts_with("two\n") && !seen.contains(rig.read("user").lines().nth(2).unwrap()));
}

#[test]
fn a_patch_has_all_that_the_job_changed_and_nothing_ignored() {
    let server_rig = ServerRig(Rig::new().with_repos());
    let change = r"echo three >src/main.rs; rm old; mkdir -p 'new dir'; printf '\0\1\2' >'new dir/:bin'; chmod -x tool
                   ln -sfn target link; echo changed >target/kept/file";
    let noise = r#"truncate -s 100G target/huge; echo '* filter=x' >.git/attributes
                   printf '[core]\nfsmonitor = "touch planted"\n' >>.git/config"#;
    for more in ["", r"printf 'th\351\n' >latin"] {
        server_rig.sh("--repo work --patch changes", &format!("{change}; {noise}\n{more}")).ok();
        let compare = format!(
            "set -e; rm -rf a b; git clone -q work a; git clone -q work b; git -C a apply ../changes
             (cd b; {change}\n{more}); diff -r --no-dereference -x .git a b; test ! -x a/tool"
        );
        server_rig.shell(&compare).ok();
    }
    assert_eq!(
        server_rig.sh("--repo work --patch changes", "true").repo.unwrap().patch.unwrap(),
        ""
    );
    server_rig.sh("--repo work --patch changes", "rm -r .git").error("patch-failed");
    assert!(!server_rig.path("changes").exists());

    // What a session has committed counts too.
    server_rig.write("home/config.toml", "[agents.ada]\npowers = ['host_image', 'local_repos']");
    let server = server_rig.serve();
    let ada = server.client("ada");
    let id = ada.post("/v1/sessions", json!({"repo": {"url": "work"}})).json(201)["id"]
        .as_str()
        .unwrap()
        .to_owned();
    ada.exec(
        &format!("/v1/sessions/{id}"),
        "echo four >old; git -c user.name=t -c user.email=t@t.test commit -qam m",
    )
    .ok();
    let patch = server_rig.pinfold(&format!("session patch {id}")).ok();
    assert!(patch.ends_with("-gone\n+four\n"), "{patch}");
    assert_eq!(ada.get(&format!("/v1/sessions/{id}/patch")).text(200), patch);
}

#[test]
fn a_patch_outlasts_read_only_files_and_git_housekeeping() {
    let rig = Rig::new().with_repos();
    let flags = "--image host --repo work --patch changes";
    let script = "set -e; echo x >src/.gitignore; chmod 444 src/.gitignore; echo four >old
        git -c user.name=t -c user.email=t@t.test commit -qa --amend -m m
        git remote remove origin; git tag | xargs -r git tag -d
        git reflog expire --expire=now --all; git gc -q --prune=now";
    rig.sh(flags, script).ok();
    let patch = rig.read("changes");
    assert!(patch.contains("-gone\n+four\n") && patch.contains("b/src/.gitignore"), "{patch}");
    assert!(rig.sh(flags, "chmod 000 old").error("patch-failed").contains("check their modes"));
}

const COMMIT: &str = "git -c user.name=t -c user.email=t@t.test commit -q";

#[test]
fn a_patch_has_the_ignored_files_that_the_job_tracked() {
    let rig = Rig::new().with_repos();
    let script = format!(
        "set -e; echo '*.lock' >>.gitignore; echo new | tee a.lock b.lock target/new target/staged >target/noise
         git add -f a.lock target/new; {COMMIT} -m m; git add -f target/staged"
    );
    rig.sh("--image host --repo work --patch changes", &script).ok();
    let applied = "cd work; git apply --index ../changes; git diff --cached --name-only";
    assert_eq!(rig.shell(applied).ok(), ".gitignore\na.lock\ntarget/new\ntarget/staged\n");
}

#[test]
fn changes_in_a_submodule_fail_the_patch_by_name() {
    let rig = Rig::new().with_repos();
    rig.shell("cd work; git -c protocol.file.allow=always submodule add -q ../repos/public sub; git commit -qm sub").ok();
    let flags = "--image host --repo work --bind repos:/mnt/repos --patch changes";
    let fetch = "set -e; git config --global safe.directory '*'; git -c protocol.file.allow=always submodule -q update --init";
    rig.sh(flags, &format!("{fetch}; echo ignored >sub/target/new; echo four >old")).ok();
    let patch = rig.read("changes");
    assert!(patch.ends_with("-gone\n+four\n") && !patch.contains("sub"), "{patch}");
    for (script, named) in [
        ("echo new >sub/new".to_owned(), "submodules: sub/new"),
        (format!("{fetch}; echo four >sub/old; rm sub/tool"), "submodules: sub/old, sub/tool"),
        (format!("{fetch}; git -C sub checkout -q v1; git add sub"), "submodules: sub"),
    ] {
        let said = rig.sh(flags, &script).error("patch-failed");
        assert!(said.contains(named), "{said}");
    }
}

#[test]
fn edits_that_git_was_told_to_overlook_reach_the_job() {
    let rig = Rig::new().with_repos();
    let hide = "set -e; cd work; git update-index --assume-unchanged old; git update-index --skip-worktree src/main.rs
                echo edited | tee old src/main.rs";
    rig.shell(hide).ok();
    assert_eq!(rig.sh("--repo work", "cat old src/main.rs").ok(), "edited\nedited\n");
}

#[test]
fn what_a_sparse_checkout_leaves_out_is_not_taken_for_removed() {
    let rig = Rig::new().with_repos();
    let narrow = "set -e; cd work; git sparse-checkout set --sparse-index target; test ! -e src; echo edited >old";
    rig.shell(narrow).ok();
    assert_eq!(rig.sh("--repo work", "cat old src/main.rs").ok(), "edited\ntwo\n");
}

#[test]
fn a_local_repository_needs_its_filters_only_for_files_that_changed() {
    let rig = Rig::new().with_repos();
    // An index that is later than the files lets Git trust their times.
    let filter = r"set -e; cd work; mkdir -p .git/info; printf 'tool filter=own\nold filter=lfs\n' >.git/info/attributes
        touch -d '1 hour ago' tool; git update-index -q --refresh; echo edited >old
        for name in own lfs; do git config filter.$name.clean absent; git config filter.$name.required true; done";
    rig.shell(filter).ok();
    assert_eq!(rig.sh("--repo work", "cat old; ./tool").ok(), "edited\ntool\n");
    rig.write("work/tool", "edited too");
    let refusal = rig.sh("--repo work", "true");
    assert!(refusal.error.as_ref().unwrap().hint.contains("PATH#HEAD"));
    assert!(refusal.error("clone-failed").contains("filter 'own'"));
}

#[test]
fn a_job_starts_in_a_folder_that_is_on_disk_whatever_was_committed() {
    let rig = Rig::new().with_repos();
    rig.shell("git -C work mv src moved").ok();
    assert_eq!(rig.sh("--repo work --subdir moved", "cat main.rs").ok(), "two\n");
    assert!(rig.sh("--repo work --subdir src", "true").error("clone-failed").contains("no folder"));
}

#[test]
fn a_local_repository_comes_as_it_is_on_disk_and_its_patch_applies_there() {
    let rig = Rig::new().with_repos();
    let edit = "cd work; echo edited >src/main.rs; rm old; echo staged >added; git add added; chmod -x tool
                echo private >notes.txt; echo built >target/ignored; git status --short";
    let status = rig.shell(edit).ok();
    let look =
        "cat src/main.rs added; ls . target | xargs; test ! -x tool && echo more >>src/main.rs";
    let ran = rig
        .command("--repo work --patch changes --result outcome", &["sh", "-c", look])
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&ran.stderr)
            .contains("stay behind, unless you `git add` them: notes.txt\n")
    );
    assert_eq!(ran.ok(), "edited\nstaged\n.: added latin link src target tool target: kept\n");
    let report = serde_json::from_str::<Outcome>(&rig.read("outcome")).unwrap().repo.unwrap();
    assert!(report.tree.is_some() && report.untracked == ["notes.txt"], "{report:?}");

    assert_eq!(rig.shell("git -C work status --short").ok(), status);
    assert_eq!(rig.shell("cd work; git apply ../changes; cat src/main.rs").ok(), "edited\nmore\n");
    let committed = rig.sh("--repo work#HEAD", "cat src/main.rs");
    assert_eq!(committed.repo.as_ref().unwrap().tree, None);
    assert_eq!(committed.ok(), "two\n");
}

#[test]
fn a_local_folder_that_cannot_be_cloned_is_refused_with_a_hint() {
    let rig = Rig::new().with_repos();
    let make = "set -e; git clone -q --shared work shared
                git init -q empty; mkdir plain";
    rig.shell(make).ok();
    for (folder, cause, cure) in [
        ("shared", "borrows objects", "git repack -a"),
        ("empty", "no commits", "commit something"),
        ("plain", "not a Git repository", "a folder in one"),
    ] {
        let said = rig.sh(&format!("--repo {folder}"), "true").error("clone-failed");
        assert!(said.contains(cause) && said.contains(cure), "{said}");
    }
    rig.shell("cd shared && git repack -qa && rm .git/objects/info/alternates").ok();
    for cured in ["shared", "work/.git#main"] {
        assert_eq!(rig.sh(&format!("--repo {cured}"), "cat old").ok(), "gone\n");
    }
}

/// Runs a job that must never be said to start. Its image is fetched between the clone and the copy.
fn interrupted_before_the_copy(rig: &Rig, interrupt: impl Fn(&Control) + Sync) -> Outcome {
    let job =
        json!({"image": rig.busybox(), "command": ["true"], "repo": {"url": rig.path("work")}});
    let control = Control::default();
    let notify = |notice| match notice {
        Notice::Fetching { .. } => interrupt(&control),
        _ => assert_ne!(notice, Notice::Starting),
    };
    let attachment =
        Attachment { control: control.clone(), notify: &notify, ..Attachment::default() };
    rig.library().engine().run(
        &serde_json::from_value(job).unwrap(),
        &RunOptions::default(),
        attachment,
    )
}

#[test]
fn a_cancel_stops_the_copy_which_is_still_part_of_the_clone() {
    let rig = Rig::new().with_repos();
    let ended = interrupted_before_the_copy(&rig, |control| control.send(Order::Cancel(15)));
    assert!(ended.error("cancelled").contains("cannot clone"));
}

#[test]
fn a_clone_that_runs_out_of_time_before_it_is_copied_names_its_timeout() {
    let rig = Rig::new().with_repos();
    rig.write("home/config.toml", "[repos]\ntimeout = '3s'");
    let sessions = rig.path("home/sessions");
    let ended = interrupted_before_the_copy(&rig, |_| {
        eventually("the Git sandbox ends", || {
            sessions
                .read_dir()
                .unwrap()
                .flatten()
                .any(|entry| entry.path().join("outcome.json").exists())
        });
    });
    assert!(ended.error("clone-failed").contains("`timeout` under [repos]"));
}
