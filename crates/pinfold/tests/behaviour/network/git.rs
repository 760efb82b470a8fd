//! With `policy.keep_git_local`, the gate denies remote Git on listed hosts too.

use super::{denials, online_rig};
use crate::rig::Ran;

#[test]
fn remote_git_is_refused_wherever_it_can_be_seen() {
    let rig = online_rig();
    let make_repository = "git init -q src && git -C src -c user.name=t -c user.email=t@t.test commit -qm m --allow-empty \
                && git clone -q --bare src www/r.git && git -C www/r.git update-server-info";
    rig.shell(make_repository).ok();
    rig.set_secret("key", "a-long-value");
    let flags = "--allow ok.test:80 --allow ok.test:8080 --allow ok.test:7002 --allow ok.test:7005 --secret KEY=key@api.test";
    // For each server it clones, asks for LFS and fetches a page. Then it tries SSH, and a protocol that is neither.
    let script = "for base in http://ok.test http://ok.test:8080 https://api.test; do
            git clone -q $base/r.git $(mktemp -d) 2>/dev/null && echo cloned
            curl -s -o /dev/null -w '%{http_code} ' $base/r.git/info/lfs/locks; curl -s $base
        done; busybox nc ok.test 7002 </dev/null | grep -c SSH; sleep 1 | busybox nc ok.test 7005";
    assert_eq!(
        rig.sh_with_tools(flags, script).ok(),
        format!("{}1\n11.0.0.1", "cloned\n404 hello\n".repeat(3))
    );

    rig.write("home/config.toml", "[policy]\nkeep_git_local = true");
    let ran = rig.sh_with_tools(flags, script);
    assert_eq!(
        denials(&ran),
        ["api.test:443", "ok.test:80", "ok.test:7002", "ok.test:8080"]
            .map(|destination| format!("{destination} GitRemote -"))
    );
    assert_eq!(ran.ok(), format!("{}0\n11.0.0.1", "403 hello\n".repeat(3)));
    for port in [22, 9418] {
        assert!(
            rig.sh_with_tools(&format!("--allow ok.test:{port}"), "true")
                .error("egress-refused")
                .contains("keep_git_local")
        );
    }
}

#[test]
fn remote_git_is_refused_on_hosts_that_are_not_listed_by_name() {
    let rig = online_rig();
    rig.shell("git init -q --bare repos/public").ok();
    let script = "for port in 80 8080; do
            git ls-remote http://a.wild.test:$port/git/public 2>/dev/null && echo listed; curl -s a.wild.test:$port
        done; busybox nc a.wild.test 7002 </dev/null | grep -c SSH; true";
    let wildcards = "--allow *.wild.test:80 --allow *.wild.test:8080 --allow *.wild.test:7002";
    assert_eq!(rig.sh_with_tools("--internet", script).ok(), "listed\nhello\nlisted\nhello\n1\n");

    rig.write("home/config.toml", "[policy]\nkeep_git_local = true");
    for flags in ["--internet", wildcards] {
        let ran = rig.sh_with_tools(flags, script);
        let expected = [80, 7002, 8080].map(|port| format!("a.wild.test:{port} GitRemote -"));
        assert_eq!(denials(&ran), expected, "{flags}");
        assert_eq!(ran.ok(), "hello\nhello\n0\n", "{flags}");
    }
    let ran = rig.python_with_sockets("--internet", "reach('ok.test', 22); reach('ok.test', 9418)");
    assert_eq!(denials(&ran), ["ok.test:22 GitRemote -", "ok.test:9418 GitRemote -"]);
}
