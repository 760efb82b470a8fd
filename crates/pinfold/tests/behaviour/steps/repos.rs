//! Real Git servers in a closed namespace, and jobs whose image has no Git.

use std::process::{Child, Stdio};

use serde_json::json;

use crate::rig::{Ran, Rig, eventually};
use crate::server::site::Site;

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
        rig.host("unshare")
            .args(["--mount", "sh", "-c", serve])
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("sshd listens", || rig.path("sshd.pid").exists());
    rig.set_secret("deploy", rig.read("user").trim_end());

    let flags =
        format!("--repo git@ok.test:{} --repo-secret deploy", rig.path("repos/private").display());
    assert!(rig.sh(&flags, "true").error("clone-failed").contains("known_hosts"));
    rig.write("home/known_hosts", format!("ok.test {}", rig.read("host.pub")));
    let seen =
        rig.sh(&flags, &format!("cat src/main.rs; ({ALL_IT_SEES}) 2>&1 | tr -d '\\0'; true")).ok();
    assert!(seen.starts_with("two\n") && !seen.contains(rig.read("user").lines().nth(2).unwrap()));
}

#[test]
fn a_patch_has_all_that_the_job_changed_and_nothing_ignored() {
    let site = Site(Rig::new().with_repos());
    let change = r"echo three >src/main.rs; rm old; mkdir -p 'new dir'; printf '\0\1\2' >'new dir/:bin'; chmod -x tool
                   ln -sfn target link; echo changed >target/kept/file";
    let noise = r#"truncate -s 100G target/huge; echo '* filter=x' >.git/attributes
                   printf '[core]\nfsmonitor = "touch planted"\n' >>.git/config"#;
    for more in ["", r"printf 'th\351\n' >latin"] {
        site.sh("--repo work --patch changes", &format!("{change}; {noise}\n{more}")).ok();
        let compare = format!(
            "set -e; rm -rf a b; git clone -q work a; git clone -q work b; git -C a apply ../changes
             (cd b; {change}\n{more}); diff -r --no-dereference -x .git a b; test ! -x a/tool"
        );
        site.shell(&compare).ok();
    }
    assert_eq!(site.sh("--repo work --patch changes", "true").repo.unwrap().patch.unwrap(), "");
    site.sh("--repo work --patch changes", "rm -r .git").error("patch-failed");
    assert!(!site.path("changes").exists());

    // What a session has committed counts too.
    site.write("home/config.toml", "[agents.ada]\npowers = ['host_image', 'local_repos']");
    let server = site.serve();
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
    let patch = site.pinfold(&format!("session patch {id}")).ok();
    assert!(patch.ends_with("-gone\n+four\n"), "{patch}");
    assert_eq!(ada.get(&format!("/v1/sessions/{id}/patch")).text(200), patch);
}
