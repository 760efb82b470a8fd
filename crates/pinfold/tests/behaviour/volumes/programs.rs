//! Real programs on a volume, as root, as an ordinary user and under other runtimes.

use pinfold::Status;

use crate::rig::volume::MOUNT;
use crate::rig::{Ran, Rig};

fn python(rig: &Rig, flags: &str, script: &str) -> pinfold::Outcome {
    rig.python(&format!("-w {MOUNT} --volume v{flags}"), script)
}

#[test]
fn git_clones_commits_collects_and_is_clean_after_a_remount() {
    let rig = Rig::new().with_volume(0);
    let fixed = "import os\nfd = os.open('fixed', os.O_CREAT | os.O_WRONLY, 0o444)\nos.write(fd, b'abc'); os.ftruncate(fd, 1); os.fsync(fd)\n\
                 assert open('fixed').read() == 'a'; os.remove('fixed')";
    python(&rig, "", fixed).ok();
    let script = "set -e; git config --global user.name T; git config --global user.email t@localhost; \
                  git init -q /tmp/origin; cp -r /usr/share/perl5/Git* /tmp/origin; git -C /tmp/origin add .; git -C /tmp/origin commit -qm one; \
                  git clone -q --no-local /tmp/origin work; cd work; mkdir src; seq 9999 >src/new; git add .; git mv src lib; \
                  git commit -qm two; git gc -q --aggressive; git fsck --strict";
    rig.in_volume(" --image host", script).ok();
    assert_eq!(
        rig.in_volume(
            " --image host",
            "cd work; git fsck --strict && git status --short && git log --format=%s"
        )
        .ok(),
        "two\none\n"
    );
}

#[test]
fn sqlite_in_two_processes_and_a_shared_mapping_reach_the_next_job() {
    let rig = Rig::new().with_volume(0);
    let write = "
import mmap, os, sqlite3
sqlite3.connect('db').executescript('pragma journal_mode=wal; create table t(n)').connection.close()
child = os.fork()
db = sqlite3.connect('db', timeout=60)
for n in range(500):
    with db: db.execute('insert into t values (?)', (n,))
if child: assert os.waitpid(child, 0)[1] == 0
else: os._exit(0)
with open('mapped', 'w+b') as file:
    file.truncate(3 << 20)
    mapping = mmap.mmap(file.fileno(), 0)
mapping[:] = b'abc' * (1 << 20)
os._exit(0)";
    python(&rig, "", write).ok();
    let read = "import sqlite3\ndb = sqlite3.connect('db')\n\
                print(*db.execute('select count(*) from t'), *db.execute('pragma integrity_check'), open('mapped').read() == 'abc' * (1 << 20))";
    assert_eq!(python(&rig, "", read).ok(), "(1000,) ('ok',) True\n");
}

#[test]
fn a_mapped_write_that_does_not_fit_is_not_a_success() {
    let rig = Rig::new().with_volume(0);
    let script = "import mmap, os\nfile = open('f', 'w+b'); file.truncate(4 << 20)\nmapping = mmap.mmap(file.fileno(), 0); mapping[:] = b'x' * (4 << 20); os._exit(0)";
    let outcome = python(&rig, ":rw::1M", script);
    assert_eq!((outcome.status, outcome.exit_code), (Status::Failed, Some(0)));
    assert!(outcome.error("sync-failed").contains("No space left"));
}

#[test]
fn a_reader_that_follows_a_writer_sees_every_byte() {
    let script = "
import os
log, count = os.open('log', os.O_WRONLY | os.O_CREAT), 20_000
if not os.fork():
    for _ in range(count): os.write(log, b'0123456789')
    os._exit(0)
reader, seen = os.open('log', os.O_RDONLY), b''
while len(seen) < count * 10: seen += os.read(reader, 9999)
print(seen == b'0123456789' * count)";
    assert_eq!(python(&Rig::new().with_volume(0), " --cpus 2", script).ok(), "True\n");
}

#[test]
fn a_file_that_is_replaced_while_it_is_being_opened_keeps_its_contents() {
    let script = "import os\nopen('f', 'w').write('old'); found = os.open('f', os.O_PATH)\n\
                  open('t', 'w').write('new'); os.rename('t', 'f'); print(open(f'/proc/self/fd/{found}').read())";
    assert_eq!(python(&Rig::new().with_volume(0), "", script).ok(), "old\n");
}

#[test]
fn file_locks_exclude_other_processes() {
    let script = "
import fcntl, os
for lock in fcntl.flock, fcntl.lockf:
    held = open('f', 'w'); lock(held, fcntl.LOCK_EX)
    if not os.fork():
        try: lock(open('f', 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError: print('excluded', flush=True)
        os._exit(0)
    os.wait()";
    assert_eq!(python(&Rig::new().with_volume(0), "", script).ok(), "excluded\nexcluded\n");
}

#[test]
fn a_virtual_environment_runs_in_a_second_job() {
    let rig = Rig::new().with_volume(0);
    let wheel = "import zipfile
with zipfile.ZipFile('/tmp/hi-1-py3-none-any.whl', 'w') as wheel:
    wheel.writestr('hi.py', 'def main(): print(6 * 7)')
    for name, text in dict(METADATA='Metadata-Version: 2.1\\nName: hi\\nVersion: 1', WHEEL='Wheel-Version: 1.0\\nRoot-Is-Purelib: true', RECORD='').items():
        wheel.writestr('hi-1.dist-info/' + name, text)
    wheel.writestr('hi-1.dist-info/entry_points.txt', '[console_scripts]\\nhi = hi:main')";
    rig.put("wheel.py", wheel);
    let flags = " --image host";
    rig.in_volume(
        flags,
        "python3 wheel.py && python3 -m venv v && v/bin/pip install -q --no-index /tmp/*.whl",
    )
    .ok();
    assert_eq!(rig.in_volume(flags, "v/bin/hi; readlink v/bin/python").ok(), "42\npython3\n");
}

#[test]
fn folders_of_any_depth_are_synced_and_collected() {
    let rig = Rig::new().with_volume(0);
    python(&rig, "", "import os\nfor _ in range(20000): os.mkdir('d'); os.chdir('d')").ok();
    assert_eq!(rig.commits()[0].names, 20_000);
    rig.volume("gc v --keep 0").ok();
    rig.volume("rm v d -r").ok();
    assert_eq!(rig.commits()[0].names, 0);
}

#[test]
fn under_crun_and_gvisor() {
    for runtime in ["crun", "runsc"] {
        let rig = Rig::under(runtime).with_volume(0);
        rig.in_volume("", "mkdir d; echo kept >d/f").ok();
        assert_eq!(rig.in_volume(":ro", "cat d/f; ! touch g").ok(), "kept\n");
    }
}

#[test]
fn an_ordinary_user_needs_only_the_fuse_device() {
    let rig = Rig::new();
    rig.pinfold_as_user("volume create v").ok();
    // A device node of the test's own, in a mount namespace, leaves the machine's as it is.
    let run = |mode: &str, script: &str| {
        let user = rig.pinfold_as_user(&format!("run -w {MOUNT} --volume v -- sh -c"));
        let prepare = format!(
            "mount -t tmpfs tmpfs /mnt && mknod -m {mode} /mnt/fuse c 10 229 && mount --bind /mnt/fuse /dev/fuse && exec \"$@\""
        );
        let mut command = rig.host("unshare");
        command
            .args(["--mount", "sh", "-c", &prepare, "-"])
            .arg(user.get_program())
            .args(user.get_args())
            .arg(script);
        command.output().unwrap()
    };
    assert_eq!(run("666", "echo mine >f; stat -c %u f").ok(), "1000\n");
    assert_eq!(run("666", "cat f").ok(), "mine\n");
    let refused = run("600", "echo ran");
    assert_eq!((refused.status.code(), &refused.stdout[..]), (Some(125), &b""[..]));
    assert!(refused.error("mount-failed").contains("chmod 666"));
}
