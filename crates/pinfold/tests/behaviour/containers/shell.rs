//! The mount, from bash.

use std::fs;

use super::Mount;
use crate::agents::site;
use crate::rig::Ran;
use crate::server::site::REPOSITORY;

#[test]
fn the_manuals_shell_session_works_as_written() {
    let site = site("");
    let _mount = Mount::of(&site, "--agent ada");
    let manual = fs::read_to_string(format!("{REPOSITORY}/docs/containers.md")).unwrap();
    let script = manual.split("```bash\n").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(site.shell(&format!("set -eo pipefail\n{script}")).ok(), "42\n0\nHELLO\n");
}

#[test]
fn ordinary_tools_work_on_the_mount() {
    let site = site("");
    let mount = Mount::of(&site, "--agent ada --owner 4321");
    let script = r#"set -eo pipefail; cd containers
        echo '{"kind": "interactive"}' >new; s=sessions/$(ls sessions)
        until grep -q running $s/status; do sleep 0.05; done
        echo one >$s/files/d%2Fa; echo two >>$s/files/d%2Fa; cp $s/files/d%2Fa $s/files/b; cat $s/files/b
        echo 'sleep 99' >$s/exec/new
        timeout 0.3 cat $s/exec/1/output || echo interrupted
        timeout -s KILL 0.3 cat $s/output || echo killed
        ! echo '{"kind": "other"}' 2>/dev/null >new; jq -r .code error
        ! echo {} 2>/dev/null >policy; ! cat auth/token 2>/dev/null
        find . -type f | sed "s|$s|S|" | LC_ALL=C sort | xargs"#;
    let run = |uid: &str, script| {
        site.host("setpriv").args(["--reuid", uid, "bash", "-c", script]).output().unwrap()
    };
    let files = "./S/ctl ./S/exec/1/outcome ./S/exec/1/output ./S/exec/1/result ./S/exec/1/status ./S/exec/new \
                 ./S/files/b ./S/files/d%2Fa ./S/outcome ./S/output ./S/patch ./S/result ./S/status ./S/usage \
                 ./auth/challenge ./auth/credits ./auth/status ./auth/token ./error ./new ./policy \
                 ./providers/local/health ./providers/local/images ./providers/local/info ./usage";
    assert_eq!(
        run("4321", script).ok(),
        format!("one\ntwo\ninterrupted\nkilled\ninvalid-job\n{files}\n")
    );
    assert!(!run("4322", "cat containers/policy").status.success());

    // It leaves even while it is in use.
    let _held = fs::File::open(site.path("containers/sessions")).unwrap();
    drop(mount);
    assert_eq!(site.path("containers").read_dir().unwrap().count(), 0);
    site.pinfold("mount home").error("mount-failed");
}
