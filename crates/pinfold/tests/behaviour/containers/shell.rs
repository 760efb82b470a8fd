//! The mount, from bash.

use std::fs;

use serde_json::json;

use super::{Mount, Tree};
use crate::agents::{Identity, agents_rig};
use crate::rig::Ran;
use crate::server::harness::REPOSITORY;

/// Runs `script` with `$S` a running session and `$F` its files. `run` runs a line in the session.
/// `why` runs a command that fails on the mount, and prints its errno's text and the code in `error`.
#[track_caller]
fn in_a_session(script: &str) -> String {
    let rig = agents_rig("");
    let mount = Mount::of(&rig, "--agent ada");
    let session = mount.submit(json!({"kind": "interactive"}));
    mount.await_status(&session, "running");
    let start = r#"set -eo pipefail; export LC_ALL=C F=$S/files
        run() { { echo "$1" >&3; id=$(jq -r .exec_id <&3); } 3<>$S/exec/new; jq -j .data $S/exec/$id/output; }
        why() { { "$@" 2>&1 || true; } | sed 's/.*: //'; jq -r .code containers/error; }"#;
    rig.shell(&format!("export S={}\n{start}\n{script}", &session[1..])).ok()
}

#[test]
fn appends_lose_nothing() {
    let script = r#"(echo one; sleep .3; ls -l $F >/dev/null; echo two) | cat >>$F/log
        exec 4>>$F/log; echo three >&4; run 'echo job >>log'; echo four >&4; xargs <$F/log
        for i in $(seq 20); do echo $i >>$F/par & done
        run 'for i in $(seq 50); do echo $i >>par; sleep .005; done'; wait; wc -l <$F/par"#;
    assert_eq!(in_a_session(script), "one two three job four\n70\n");
}

#[test]
fn copies_are_whole_and_fsync_saves() {
    let script = r#"echo abcdef >$F/a; python3 -c 'if True:
        import os, shutil
        for name in "status", "usage", "files/a?offset=2&len=3", "files/a%2F/chunks/0", "files/a%2F/meta":
            path = os.environ["S"] + "/" + name
            shutil.copyfile(path, "copy")
            assert open("copy").read() == open(path).read() != "", name
        path = os.environ["F"] + "/b"
        file = os.open(path, os.O_WRONLY | os.O_CREAT)
        os.write(file, b"saved")
        print(os.fstat(file).st_size)
        os.fsync(file)
        print(open(path).read())'
        echo 'echo ran' >tool; chmod 555 tool; cp -p tool $F/tool; run 'stat -c %a tool; cat tool'"#;
    assert_eq!(in_a_session(script), "5\nsaved\n555\necho ran\n");
}

#[test]
fn a_write_in_place_keeps_what_others_wrote_meanwhile() {
    let script = r#"echo ........ >$F/f; exec 4<>$F/f 5<>$F/f
        run 'echo job >>f'; printf aaaa >&4; printf b >&5; exec 4>&- 5>&-
        printf c | dd of=$F/f%2F/chunks/0 bs=1 seek=6 conv=notrunc status=none; xargs <$F/f
        exec 4<>$F/f; run 'echo replaced >f'; python3 -c 'import os; os.ftruncate(4, 3)'; cat $F/f"#;
    assert_eq!(in_a_session(script), "baaa..c. job\nrep");
}

#[test]
fn a_copy_of_a_stream_is_whole() {
    let script = r#"run 'seq 30000' >/dev/null; python3 -c 'if True:
        import os, shutil
        path = os.environ["S"] + "/exec/1/output"
        shutil.copyfile(path, "copy")'
        jq -j .data copy | wc -l"#;
    assert_eq!(in_a_session(script), "30000\n");
}

#[test]
fn a_file_is_still_a_file_while_others_read_its_parts() {
    let script = r#"echo text >$F/a; exec 4<$F/a
        for _ in $(seq 20); do cat $F/a/meta; done >metas & for _ in $(seq 20); do cat $F/a; done | uniq -c | xargs
        wait $!; jq .size_bytes metas | uniq -c | xargs; cat <&4; cd $F; ls a/chunks; cat a/chunks/0; stat -c %F a"#;
    assert_eq!(in_a_session(script), "20 text\n20 5\ntext\n0\ntext\nregular file\n");
}

#[test]
fn a_script_from_several_processes_is_one_command() {
    let script = r#"(echo 'cd /tmp'; /bin/echo x >/dev/null; /bin/echo pwd) >$S/exec/new
        jq -j .data $S/exec/1/output; ls $S/exec"#;
    assert_eq!(in_a_session(script), "/tmp\n1\nnew\n");
}

#[test]
fn what_the_mount_refuses_has_a_fitting_errno() {
    let script = r#"run 'mkdir d; touch a'; why cat $F/d; why rm $F/a; why mkdir $F/e
        why eval "echo '{\"kind\": \"interactive\",}' >containers/new"
        run 'seq 9999 | xargs touch'; ls -f $F | grep -cv '^[.]'; touch $F/b; why ls $F"#;
    let expected = "Is a directory\nfile-conflict\nOperation not supported\nunsupported\n\
                    Operation not supported\nunsupported\nInvalid argument\ninvalid-job\n\
                    10000\nInvalid argument\nlimit-out-of-range\n";
    assert_eq!(in_a_session(script), expected);
}

#[test]
fn open_files_hold_only_so_much_of_the_mounts_memory() {
    let script = r#"run 'head -c 10M /dev/zero >big; echo kept >small'
        for _ in $(seq 25); do exec {last}<$F/big; done; why cat $F/big | tr -d '\0'
        why dd if=/dev/zero of=$F/small bs=7M count=1 conv=notrunc status=none; head -c 9 $F/small
        exec {last}<&-; for _ in $(seq 50); do wc -c <$F/big 2>/dev/null && break; sleep .1; done"#;
    let expected = "Resource temporarily unavailable\ntoo-many-requests\n\
                    No space left on device\ndisk-full\nkept\n10485760\n";
    assert_eq!(in_a_session(script), expected);
}

#[test]
fn the_manuals_shell_session_works_as_written() {
    let rig = agents_rig("");
    let _mount = Mount::of(&rig, "--agent ada");
    let manual = fs::read_to_string(format!("{REPOSITORY}/docs/containers.md")).unwrap();
    let script = manual.split("```bash\n").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(rig.shell(&format!("set -eo pipefail\n{script}")).ok(), "42\n0\nHELLO\n");
}

#[test]
fn the_manuals_login_works_as_written() {
    let rig = agents_rig(&format!("auth.pubkey = '{}'", Identity::new(1).pubkey()));
    rig.set_secret("ada.nostr_key", &"01".repeat(32));
    let mount = Mount::of(&rig, "--agent ada");
    let manual = fs::read_to_string(format!("{REPOSITORY}/docs/containers.md")).unwrap();
    let call = manual.lines().find(|line| line.starts_with("call()")).unwrap();
    let script = manual.split("```bash\n").nth(2).unwrap().split("```").next().unwrap();
    rig.shell(&format!("set -eo pipefail; cd containers\n{call}\n{script}")).ok();
    assert_eq!(mount.json("auth/status")["authenticated"], true);
}

#[test]
fn ordinary_tools_work_on_the_mount() {
    let rig = agents_rig("");
    let mount = Mount::of(&rig, "--agent ada --owner 4321");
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
        rig.host("setpriv").args(["--reuid", uid, "bash", "-c", script]).output().unwrap()
    };
    let files = "./S/ctl ./S/exec/1/outcome ./S/exec/1/output ./S/exec/1/result ./S/exec/1/status ./S/exec/new \
                 ./S/files/b ./S/files/d%2Fa ./S/outcome ./S/output ./S/patch ./S/result ./S/status ./S/usage \
                 ./auth/challenge ./auth/credits ./auth/status ./auth/token ./error ./identity/pubkey ./identity/sign ./new ./policy \
                 ./providers/local/health ./providers/local/images ./providers/local/info ./usage";
    assert_eq!(
        run("4321", script).ok(),
        format!("one\ntwo\ninterrupted\nkilled\ninvalid-job\n{files}\n")
    );
    assert!(!run("4322", "cat containers/policy").status.success());

    // It leaves even while it is in use.
    let _held = fs::File::open(rig.path("containers/sessions")).unwrap();
    drop(mount);
    assert_eq!(rig.path("containers").read_dir().unwrap().count(), 0);
    rig.pinfold("mount home").error("mount-failed");
}

#[test]
fn an_agent_that_is_made_read_only_changes_no_file_of_its_session() {
    let rig = agents_rig("");
    let mount = Mount::of(&rig, "--agent ada");
    let session = mount.submit(json!({"kind": "interactive"}));
    mount.await_status(&session, "running");
    let shell = |line: &str| rig.shell(&format!("cd {}/files; {line}", &session[1..])).ok();
    shell("echo old >f");
    drop(mount);
    rig.write("home/ada.yaml", "mounts: {/containers: {type: containers, access: read_only}}");
    rig.configure("mount = 'ada.yaml'");
    let _mount = Mount::of(&rig, "--agent ada");
    assert_eq!(shell("echo new >>f; : >g; chmod 0 f; ls; cat f"), "f\nold\n");
    rig.pinfold(&format!("session rm {}", session.rsplit('/').next().unwrap())).ok();
}
