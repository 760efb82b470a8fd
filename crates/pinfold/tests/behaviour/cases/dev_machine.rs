//! Under `--profile dev`, the inside of a sandbox is an ordinary Linux machine.

use serde_json::json;

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};

const ADD_USER: &str = "echo 'app:x:500:501::/srv:/bin/sh' >>/etc/passwd
    printf 'app:x:501:\nextra:x:600:app\n' >>/etc/group";

#[test]
fn root_is_the_default_user_and_may_write_anywhere() {
    let script =
        "id -u; echo $HOME; mkdir /opt /run && touch /etc/new /bin/new /dev/log && echo ok";
    let outcome = Rig::under(RUNTIME).sh("--profile dev", script);
    let limits = outcome.provenance.limits.unwrap();
    assert_eq!((limits.cpu_millicores, limits.memory_mib), (2000, 2048));
    assert_eq!(outcome.ok(), "0\n/root\nok\n");
}

#[test]
fn the_images_user_is_the_default_and_has_no_capabilities() {
    let rig = Rig::under(RUNTIME);
    let image = Image::busybox().config(json!({"User": "500:501"})).save(&rig.path("image"));
    let script = "id -u; id -G; grep CapEff /proc/self/status; touch /etc/new || touch new ~/new";
    assert_eq!(
        rig.sh(&format!("--profile dev --image {image}"), script).ok(),
        "500\n501\nCapEff:\t0000000000000000\n"
    );
}

#[test]
fn an_entrypoint_can_change_owners_and_then_drop_root() {
    let rig = Rig::under(RUNTIME);
    let entrypoint = "#!/bin/sh -e\nchown -R app:app /srv\nexec su app -c \"$1\"\n";
    let layer = Layer::new()
        .folder("etc")
        .file("etc/passwd", "root:x:0:0::/root:/bin/sh\napp:x:500:501::/srv:/bin/sh\n")
        .file("etc/group", "root:x:0:\napp:x:501:\n")
        .owned("srv/", "", 0o700, (0, 0))
        .owned("srv/data", "kept", 0o600, (0, 0))
        .owned("entrypoint", entrypoint, 0o755, (0, 0));
    let command = "id -un; stat -c %u:%g /srv/data; cat /srv/data; ! chown 0 /srv/data";
    let config = json!({"Entrypoint": ["/entrypoint"], "Cmd": [command]});
    let image = Image::busybox().layer(layer).config(config).save(&rig.path("image"));
    let output = rig.exec(&format!("--profile dev --image {image}"), &[]).ok();
    assert_eq!(output, "app\n500:501\nkept");
}

#[test]
fn tar_restores_another_users_files() {
    let script = "mkdir a b && touch a/file && chown 1234:60000 a/file && chmod 6750 a/file
        tar cf - -C a file | tar xf - -C b && stat -c '%u:%g %a' b/file";
    assert_eq!(Rig::under(RUNTIME).sh("--profile dev", script).ok(), "1234:60000 6750\n");
}

#[test]
fn a_setuid_program_on_scratch_gains_root() {
    let script = "
import os, shutil
shutil.copy('/usr/bin/id', '/id')
os.chmod('/id', 0o4755)
os.setuid(500)
os.execv('/id', ['id', '-u'])";
    assert_eq!(Rig::under(RUNTIME).python("--profile dev", script).ok(), "0\n");
}

#[test]
fn root_can_chroot_and_signal_other_users() {
    let script = format!(
        "{ADD_USER}; mkdir -p /jail && cp -a /bin /jail && chroot /jail ls
        su app -c 'exec sleep 100' & until grep -q 'Uid:.500' /proc/$!/status; do :; done
        kill $!; wait $!; echo $?"
    );
    assert_eq!(Rig::under(RUNTIME).sh("--profile dev", &script).ok(), "bin\n143\n");
}

#[test]
fn a_process_can_trace_another() {
    let script = "
import ctypes, os, signal
libc = ctypes.CDLL(None)
child = os.fork()
if child == 0: signal.pause()
print(libc.ptrace(16, child, 0, 0), os.WIFSTOPPED(os.waitpid(child, 0)[1]))
os.kill(child, 9)";
    assert_eq!(Rig::under(RUNTIME).python("--profile dev", script).ok(), "0 True\n");
}

#[test]
fn any_user_can_ping_loopback() {
    let script = "
import os
from socket import *
os.setgid(500); os.setuid(500)
ping = socket(AF_INET, SOCK_DGRAM, IPPROTO_ICMP)
ping.sendto(bytes([8] + [0] * 7), ('127.0.0.1', 0))
print(ping.recv(8)[0])";
    assert_eq!(Rig::under(RUNTIME).python("--profile dev", script).ok(), "0\n");
}

#[test]
fn a_command_runs_as_a_user_whom_the_session_has_added() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev");
    session.command("-u app", "true").error("unknown-user");
    session.sh("", ADD_USER).ok();
    let script = "echo $(id -u) $(id -G) $HOME";
    assert_eq!(session.sh("-u app", script).ok(), "500 501 600 /srv\n");
    assert_eq!(session.sh("-u app:extra", script).ok(), "500 600 /srv\n");
    assert_eq!(session.sh("-u app -e HOME=/tmp", script).ok(), "500 501 600 /tmp\n");
    assert_eq!(session.sh("", script).ok(), "0 0 /root\n");
    assert_eq!(session.sh("-u app -t", "stat -c %u:%g $(tty)").ok(), "500:5\r\n");
}

#[test]
fn a_session_with_an_ordinary_user_can_run_a_command_as_root() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev -u 500");
    assert_eq!(session.sh("", "touch /etc/new").exit_code, Some(1));
    assert_eq!(session.sh("-u root", "touch /etc/new && echo $HOME").ok(), "/root\n");
}

#[test]
fn a_timeout_ends_processes_that_have_become_other_users() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev");
    session.sh("", ADD_USER).ok();
    let script = "setsid su app -c 'exec sleep 1001' & exec sleep 1002";
    assert_eq!(session.sh("--timeout 1s", script).status, pinfold::Status::TimedOut);
    assert_eq!(session.processes("sleep"), [""; 0]);
}

#[test]
fn a_strict_session_has_only_its_own_user() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    assert_eq!(session.sh("-u sandbox", "id -u").ok(), "1000\n");
    assert!(session.command("-u root", "true").error("unsupported").contains("--profile dev"));
}
