//! `ADD` of a URL, which is fetched under the network rules of the build's `RUN` steps.

use std::process::Stdio;

use pinfold_model::Digest;
use rustix::process::{Pid, Signal, kill_process};

use super::rootless_rig;
use crate::rig::{Ran, Rig, eventually};

/// Redirects to whatever follows it.
const REDIRECT: &str = "http://ok.test/app/redirect?";

fn online() -> Rig {
    Rig::new().online().with_busybox()
}

fn add(url: &str) -> String {
    format!("FROM busybox\nADD {url} /file\n")
}

#[test]
fn a_file_gets_the_name_in_its_url_and_the_servers_time() {
    let rig = online();
    rig.write("www/a b.txt", "contents\n");
    rig.host("touch").args(["-d", "@1000000000", "www/a b.txt"]).ok();
    let built = rig.build("", "FROM busybox\nADD https://ok.test/a%20b.txt?version=1 /into/\n");
    assert_eq!(
        built.sh("cd /into; stat -c '%n %a %u:%g %Y' *; cat *"),
        "a b.txt 600 0:0 1000000000\ncontents\n"
    );
}

#[test]
fn an_ordinary_user_adds_a_url() {
    assert_eq!(rootless_rig().build("", &add("http://ok.test/")).sh("cat /file"), "hello\n");
}

#[test]
fn the_outcome_has_the_traffic() {
    let rig = online();
    let built = rig.build("--allow ok.test", &add("https://ok.test/"));
    let [outcome] = &built.steps[1].outcomes[..] else { panic!("{:?}", built.steps) };
    let [used] = &outcome.network.allowed[..] else { panic!("{outcome:?}") };
    assert_eq!((&*used.host.to_string(), used.port, used.connections), ("ok.test", 443, 1));
    assert!(used.bytes_sent > 0 && used.bytes_received > 0);
    assert_eq!(outcome.usage.egress_bytes, Some(used.bytes_sent));
}

#[test]
fn a_changed_file_is_added_again() {
    let rig = online();
    let dockerfile = add("http://ok.test/index.html") + "RUN cp /file /copy\n";
    rig.build("", &dockerfile);
    assert!(rig.build("", &dockerfile).cached().contains(&"RUN cp /file /copy"));
    rig.write("www/index.html", "changed\n");
    assert_eq!(rig.build("", &dockerfile).sh("cat /copy"), "changed\n");
}

#[test]
fn a_file_must_match_its_checksum() {
    let rig = online();
    let with_checksum_of = |text| add(&format!("--checksum={} http://ok.test/", Digest::of(text)));
    let refusal = rig.try_build("", &with_checksum_of("other\n")).error("digest-mismatch");
    assert!(refusal.contains(&Digest::of("hello\n").to_string()), "{refusal}");
    assert_eq!(rig.build("", &with_checksum_of("hello\n")).sh("cat /file"), "hello\n");
}

#[test]
fn a_compressed_reply_is_saved_as_it_came() {
    let rig = online();
    let built = rig.build("", &add("http://ok.test/app/compressed"));
    assert_eq!(built.sh("head -c 2 /file | xxd -p"), "1f8b\n");
}

#[test]
fn only_what_the_rules_allow_is_fetched() {
    let rig = online();
    for (flags, url, cure) in [
        ("--network none", "https://ok.test/", "--allow ok.test"),
        ("--allow ok.test", "https://other.test/", "--allow other.test"),
        ("--allow ok.test", "http://ok.test/", "--allow ok.test:80"),
        ("--allow *.wild.test", "https://notwild.test/", "--allow notwild.test"),
        ("--deny other.test", "https://other.test/", "deny rules"),
        ("--deny 11.0.0.0/24", "https://ok.test/", "deny rules"),
        ("--deny ok.test", "http://11.0.0.1/", "deny rules"),
    ] {
        let refusal = rig.try_build(flags, &add(url)).error("egress-refused");
        assert!(refusal.contains(cure) && refusal.contains("Dockerfile:2"), "{refusal}");
    }
    assert_eq!(rig.read("web.log"), "");
    rig.build("--allow *.wild.test", &add("https://a.wild.test/"));
}

#[test]
fn a_private_address_needs_allowing() {
    let rig = online();
    for host in ["private.test", "10.0.0.1", "own.test", "loopback.test", "localhost"] {
        rig.try_build("", &add(&format!("http://{host}/"))).error("egress-refused");
    }
    assert_eq!(rig.read("web.log"), "");
    rig.build("--allow-private 10.0.0.1/32", &add("http://private.test/"));
}

#[test]
fn each_redirect_is_checked_again() {
    let rig = online();
    let to_other = add(&format!("{REDIRECT}https://other.test/"));
    let refusal = rig.try_build("--allow ok.test:80", &to_other).error("egress-refused");
    assert!(refusal.contains("other.test was denied"), "{refusal}");
    rig.try_build("", &add(&format!("{REDIRECT}http://private.test/"))).error("egress-refused");
    assert!(rig.read("web.log").lines().all(|line| line.starts_with("http ok.test ")));
    assert_eq!(rig.build("", &to_other).sh("cat /file"), "hello\n");
}

#[test]
fn a_download_that_fails_says_why() {
    let rig = online();
    for (url, cause) in [
        ("http://ok.test/absent", "404"),
        ("http://absent.test/", "cannot reach absent.test:80"),
        ("https://impostor.test/", "certificate"),
        ("http://ok.test:7003/short", "cut short"),
        ("http://ok.test/app/redirect?", "redirected more than"),
        ("http://ok.test/app/redirect?file:///etc/passwd", "not a usable"),
    ] {
        let failure = rig.try_build("", &add(url)).error("download-failed");
        assert!(failure.contains(cause), "{failure}");
    }
}

#[test]
fn a_login_goes_only_to_its_own_host() {
    let rig = online();
    let sent = |path: &str| {
        rig.build("", &add(&format!("https://me:a%40b@ok.test{path}"))).sh("cat /file")
    };
    assert_eq!(sent("/app/redirect?/echo"), "Basic bWU6YUBi \n");
    assert_eq!(sent("/app/redirect?https://other.test/echo"), " \n");
}

#[test]
fn a_login_and_a_query_are_never_shown_or_kept() {
    let rig = online();
    let dockerfile =
        |path| add(&format!("https://me:hidden-word@ok.test/{path}?token=hidden-token"));
    for path in ["index.html", "absent"] {
        let mut command = rig.build_command("--json", &dockerfile(path));
        let output = command.env("PINFOLD_LOG", "trace").output().unwrap();
        let shown = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(
            shown.contains(&format!("ok.test/{path}")) && !shown.contains("hidden-"),
            "{shown}"
        );
    }
    let found = rig.host("grep").args(["-rl", "hidden-", "home"]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&found.stdout), "");
}

#[test]
fn a_file_past_the_disk_limit_is_refused() {
    let rig = online();
    rig.host("cp").args(["--sparse=always", "www/large", "www/file"]).ok();
    // The second server announces no length.
    for url in ["http://ok.test/large", "http://ok.test:7003/file"] {
        rig.try_build("--disk 16M", &add(url)).error("disk-full");
    }
}

#[test]
fn a_download_has_the_builds_time_limit() {
    // The server takes ten seconds over this file.
    online().try_build("--timeout 1s", &add("http://ok.test:7003/slow")).error("timed-out");
}

#[test]
fn an_interrupt_ends_a_download() {
    let rig = online();
    let mut command = rig.build_command("", &add("http://ok.test:7003/never"));
    let build = command.stderr(Stdio::piped()).spawn().unwrap();
    let connections = || rig.outside("ss").args(["-Htn", "sport = 7003"]).ok();
    eventually("the request", || !connections().is_empty());
    kill_process(Pid::from_child(&build), Signal::INT).unwrap();
    build.wait_with_output().unwrap().error("cancelled");
}

#[test]
fn a_policy_that_keeps_git_local_covers_downloads() {
    let rig = online();
    rig.write("home/config.toml", "[policy]\nkeep_git_local = true");
    rig.write("www/repo/info/refs", "");
    rig.try_build("", &add("http://ok.test/repo/info/refs")).error("egress-refused");
}

#[test]
fn a_file_that_holds_a_gate_secret_is_refused() {
    let rig = online();
    rig.set_secret("key", "sk-7f3a9c1e5b2d");
    rig.write("www/keys", "key=sk-7f3a9c1e5b2d\n");
    let build = rig.try_build("--secret KEY=key@api.test", &add("https://api.test/keys"));
    assert!(build.error("egress-refused").contains("a secret's value"));
}

#[test]
fn the_files_of_one_add_share_its_disk_limit() {
    let rig = online();
    rig.write("www/part", vec![1; 9 << 20]);
    rig.build("--disk 16M", &add("http://ok.test/part"));
    let dockerfile = "FROM busybox\nADD http://ok.test/part http://ok.test/part /into/\n";
    rig.try_build("--disk 16M", dockerfile).error("disk-full");
}

#[test]
fn what_a_build_receives_never_fills_the_disk() {
    let rig = online();
    for file in ["www/part", "context/part"] {
        rig.write(file, vec![1; 9 << 20]);
    }
    rig.write_context(&[("Dockerfile", &add("http://ok.test/part"))]);
    rig.host("tar").args(["-C", "context", "-cf", "context.tar", "."]).ok();
    for context in ["context", "- <context.tar"] {
        let script = format!(
            "mount -t tmpfs -o size=8M,mode=700 x home/images/tmp && exec \"$0\" image build {context}"
        );
        let mut build = rig.host("unshare");
        build.args(["-m", "sh", "-c", &script]).arg(rig.program());
        let printed = build.error("io");
        assert!(printed.contains("the disk is nearly full"), "{printed}");
    }
}

#[test]
fn a_download_does_not_reserve_a_whole_day_of_its_budget() {
    let rig = online();
    // A day of one core would cost 86,400.
    let policy = "policy.max_cpus = 1\npolicy.max_execution_time_secs = 86400\npolicy.allowed_hosts = ['ok.test:80']";
    rig.configure(&format!("{policy}\nbudget.per_day_usd = 20000\n[prices]\ncpu_per_core_sec = 1"));
    rig.build("--agent ada", &add("http://ok.test/"));
}
