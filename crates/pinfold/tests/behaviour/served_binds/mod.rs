//! Without root, Pinfold serves a `dev` sandbox's binds through FUSE. Ordinary programs must not notice.
//! `cases/dev_binds.rs` has what such a bind refuses.

mod locks;

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};

use pinfold::Status;
use rustix::fs::{FlockOperation, fcntl_lock};

use crate::rig::rootless::{ROOTLESS, WRAPPER};
use crate::rig::{Ran, Rig};

const FLAGS: &str = "--profile dev --image host --bind out:/workspace:rw";

fn rig() -> Rig {
    let rig = Rig::under(ROOTLESS);
    rig.write("out/file", "text");
    rig.give_to_caller("out");
    rig
}

#[test]
fn git_and_a_compiler_work() {
    let rig = rig();
    let script = "set -e; export HOME=/tmp; alias git='/usr/bin/git -c user.name=a -c user.email=a@b'
        git init -q; echo 'int main(void) { return 7; }' >main.c; mkdir many; (cd many; touch $(seq 600))
        git add .; git commit -qm one; git gc -q; git clone -q . copy; git -C copy fsck 2>&1
        gcc -o main main.c; ./main || echo $?; ls copy/many | wc -l; rm -r copy; git status -s";
    assert_eq!(rig.sh(FLAGS, script).ok(), "7\n600\n?? main\n");
    let status = rig.host("git").args("-c safe.directory=* -C out status -s".split(' ')).ok();
    assert_eq!(status, "?? main\n");
}

#[test]
fn sqlite_serialises_several_writers() {
    let script = "
import os, sqlite3
for mode in ['delete', 'wal']:
    first = sqlite3.connect(mode)
    first.executescript(f'pragma journal_mode={mode}; create table t(n); insert into t values (0)')
    first.close()
    for _ in range(3):
        if os.fork() == 0:
            db = sqlite3.connect(mode, timeout=60, isolation_level=None)
            db.execute('pragma synchronous=off')
            for _ in range(30): db.execute('update t set n = n + 1')
            os._exit(0)
    print([os.wait()[1] for _ in range(3)], *sqlite3.connect(mode).execute('select n from t'))";
    assert_eq!(rig().exec(FLAGS, &["python3", "-c", script]).ok(), "[0, 0, 0] (90,)\n".repeat(2));
}

#[test]
fn links_times_modes_mappings_and_nameless_files_behave() {
    let rig = rig();
    let script = "
import mmap, os
os.umask(0)
os.link('file', 'twin'); os.symlink('twin', 'link'); os.mkdir('a', 0o777); os.mkfifo('a/pipe', 0o666)
os.rename('file', 'a/file'); os.rename('a', 'b')
print(os.path.samefile('link', 'b/file'), os.stat('twin').st_nlink)
twin = os.open('twin', os.O_RDWR)
mmap.mmap(twin, 4)[:] = b'TEXT'
os.utime('link', (1, -2), follow_symlinks=False)
gone = os.open('gone', os.O_CREAT | os.O_RDWR, 0o444)
os.unlink('gone'); os.write(gone, b'abc'); os.ftruncate(gone, 2)
print(os.fstat(gone).st_size, os.pread(gone, 9, 0))
for _ in range(50):
    os.mkdir('again'); os.chdir('again'); open('file', 'w').close(); os.unlink('file')
    held = os.open('.', os.O_PATH); os.chdir('..'); os.rmdir('again')";
    assert_eq!(rig.exec(FLAGS, &["python3", "-c", script]).ok(), "True 2\n2 b'ab'\n");
    let metadata = |name| fs::symlink_metadata(rig.path(name)).unwrap();
    assert_eq!(rig.read("out/b/file"), "TEXT");
    assert_eq!((metadata("out/b").mode(), metadata("out/b/pipe").mode()), (0o40777, 0o10666));
    assert_eq!(metadata("out/link").mtime(), -2);
}

#[test]
fn a_fifo_and_a_working_folder_outlive_their_names() {
    let script = "
import os, time
os.mkfifo('removed'); os.mkfifo('replaced'); os.mkdir('folder')
pipes = [os.open(name, os.O_RDWR) for name in ('removed', 'replaced')]
os.unlink('removed'); os.rename('file', 'replaced')
os.chdir('folder'); os.rmdir('../folder'); time.sleep(0.05)
print([os.fstat(pipe).st_nlink for pipe in pipes], oct(os.stat('.').st_mode >> 12))";
    assert_eq!(rig().exec(FLAGS, &["python3", "-c", script]).ok(), "[0, 0] 0o4\n");
}

#[test]
fn one_wait_in_a_circle_of_record_locks_is_refused_and_none_in_a_chain() {
    let script = "
import errno, fcntl, os
def contend(count, is_circle):
    locked, go = os.pipe(), os.pipe()
    for index in range(count):
        if os.fork() == 0:
            file = os.open('file', os.O_RDWR)
            fcntl.lockf(file, fcntl.LOCK_EX, 1, index)
            os.write(locked[1], b'x'); os.read(go[0], 1)
            try: fcntl.lockf(file, fcntl.LOCK_EX, 1, (index + 1) % count if is_circle else index + 1)
            except OSError as error: os._exit(error.errno)
            os._exit(0)
        os.read(locked[0], 1)
    os.write(go[1], b'x' * count)
    codes = [os.wait()[1] >> 8 for _ in range(count)]
    print([code == errno.EDEADLK for code in codes if code])
contend(2, True); contend(4, True); contend(4, False)";
    let outcome = rig().exec(&format!("{FLAGS} --timeout 60s"), &["python3", "-c", script]);
    assert_eq!(outcome.ok(), "[True]\n[True]\n[]\n");
}

#[test]
fn the_hosts_changes_show_at_once() {
    let rig = rig();
    rig.write("out/folder/old", "");
    let session = rig.session(FLAGS);
    assert_eq!(session.sh("", "cat file folder/old; ! cat new").ok(), "text");
    rig.write("out/file", "longer text,");
    rig.write("out/new", "new,");
    fs::rename(rig.path("out/folder"), rig.path("out/moved")).unwrap();
    rig.write("out/folder/old", "replaced,");
    assert_eq!(
        session.sh("", "cat file new folder/old; ls moved").ok(),
        "longer text,new,replaced,old\n"
    );
}

#[test]
fn a_folder_that_the_host_swaps_for_a_link_leads_nowhere() {
    let rig = rig();
    rig.write("out/folder/file", "inside");
    let session = rig.session(FLAGS);
    let reader =
        session.start("", "mkfifo /go; cd folder; cat file; ready; cat /go; cat file; true");
    fs::rename(rig.path("out/folder"), rig.path("outside")).unwrap();
    symlink(rig.path("outside"), rig.path("out/folder")).unwrap();
    session.sh("", ": >/go").ok();
    assert_eq!(session.wait(&reader).ok(), "inside");
}

#[test]
fn what_a_mount_covered_stays_hidden_once_the_kernel_has_dropped_it() {
    let rig = rig();
    rig.write("out/above/kept/file", "kept");
    rig.give_to_caller("out");
    let session = rig.session(&format!("{FLAGS} --bind out/above/kept:/workspace/above/kept"));
    fs::rename(rig.path("out/above"), rig.path("out/moved")).unwrap();
    // Finding a name gone makes the kernel drop the mounts below it.
    let script = "while ls above >/dev/null; do :; done; grep -c kept /proc/mounts
        cat moved/kept/file; echo changed >moved/kept/file; mv moved/kept other; ls moved";
    assert_eq!(session.sh("", script).ok(), "0\nkept\n");
    assert_eq!(rig.read("out/moved/kept/file"), "kept");
}

#[test]
fn a_record_lock_excludes_the_host_and_a_wait_for_one_can_be_ended() {
    let rig = rig();
    let session = rig.session(FLAGS);
    let lock = "exec python3 -c \"import fcntl, sys, time; file = open('file', 'r+')
print('ready', file=sys.stderr); fcntl.lockf(file, fcntl.LOCK_EX); open('locked', 'w'); time.sleep(99)\"";
    let file = File::options().write(true).open(rig.path("out/file")).unwrap();
    fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
    let waiter = session.start("", lock);
    let late = session.start("--timeout 2s", lock);
    crate::rig::eventually("the later wait has ended", || session.processes("python3").len() == 1);
    let late = session.wait(&late);
    assert_eq!((late.status, late.signal), (Status::TimedOut, Some(15)));
    assert!(!rig.path("out/locked").exists());

    fcntl_lock(&file, FlockOperation::Unlock).unwrap();
    crate::rig::eventually("the waiter has the lock", || rig.path("out/locked").exists());
    let try_lock = || fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive);
    assert_eq!(try_lock(), Err(rustix::io::Errno::AGAIN));
    session.cli(&format!("kill @ {waiter}")).ok();
    session.wait(&waiter);
    assert_eq!(try_lock(), Ok(()));
}

#[test]
fn open_files_leave_the_supervisor_half_its_descriptors() {
    let rig = rig();
    let script = "
import errno, os
for number in range(1000): open(str(number), 'w').close()
files = []
try:
    while True: files.append(os.open(str(len(files)), 0))
except OSError as error: print(errno.errorcode[error.errno], len(files) in range(90, 101))
print(os.stat('999').st_size)";
    let mut limited = rig.host("prlimit");
    limited.arg("--nofile=200").arg(rig.program()).args(["run", "--json"]).args(FLAGS.split(' '));
    limited.args(["--", "python3", "-c", script]);
    assert_eq!(crate::rig::outcome(&mut limited).ok(), "ENFILE True\n0\n");
}

#[test]
fn without_fuse_a_writable_bind_is_refused_with_the_cure() {
    let rig = rig();
    rig.host("sed").args(["-i", "s/mknod -m 666/mknod -m 600/", WRAPPER]).ok();
    assert!(rig.sh(FLAGS, "true").error("mount-failed").contains("chmod 666 /dev/fuse"));
    assert_eq!(rig.sh("--profile dev --bind out:/in", "cat /in/file").ok(), "text");
}
