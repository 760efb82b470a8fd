//! What a served bind shares with programs on the host: `flock` locks, and databases that map a file.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Stdio;

use pinfold::Status;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::{FLAGS, rig};
use crate::rig::{Ran, eventually};

#[test]
fn flock_excludes_the_host_and_is_excluded_by_it() {
    let rig = rig();
    let session = rig.session(FLAGS);
    let file = File::open(rig.path("out/file")).unwrap();
    flock(&file, FlockOperation::LockShared).unwrap();
    let tries = "flock -ns file echo shared; flock -n file echo exclusive; flock -w 0.1 file true";
    let tried = session.sh("", tries);
    assert_eq!((tried.status, &*tried.stdout), (Status::Failed, "shared\n"));

    let holder = session.start("", "exec 3<file; ready; flock 3; touch locked; exec sleep 99");
    flock(&file, FlockOperation::Unlock).unwrap();
    eventually("the sandbox has the lock", || rig.path("out/locked").exists());
    let try_lock = || flock(&file, FlockOperation::NonBlockingLockShared);
    assert_eq!(try_lock(), Err(Errno::AGAIN));
    session.cli(&format!("kill @ {holder}")).ok();
    eventually("the lock has gone with its holder", || try_lock().is_ok());
}

#[test]
fn flock_belongs_to_the_open_file_and_ignores_record_locks() {
    let script = "
import fcntl, os
def take():
    file = os.open('file', os.O_RDWR)
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return file
for _ in range(300): os.close(take())
held = take()
fcntl.lockf(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
os.close(os.dup(held))
try: take()
except BlockingIOError: print('held')";
    assert_eq!(rig().exec(FLAGS, &["python3", "-c", script]).ok(), "held\n");
}

/// Keeps one database open, tries the other while the other side has it, and then uses both in turns with that side.
const DATABASE_USER: &str = "
import os, sqlite3, sys, time
own, other = sys.argv[1:]
def meet(step):
    open(own + step, 'w').close()
    deadline = time.time() + 60
    while not os.path.exists(other + step) and time.time() < deadline: time.sleep(0.01)
def add_row(name):
    db = sqlite3.connect(name, isolation_level=None, timeout=0)
    try: db.executescript('pragma journal_mode=wal; create table if not exists t(n); insert into t values (1)')
    except sqlite3.OperationalError: db.close(); print('refused')
    return db
db = add_row(own); meet('.open')
add_row(other); meet('.tried')
db.close(); meet('.closed')
print(*add_row(other).execute('select count(*), (select * from pragma_integrity_check) from t'))";

#[test]
fn a_database_in_wal_mode_is_open_on_one_side_at_a_time() {
    let rig = rig();
    let owner = fs::metadata(rig.path("out")).unwrap();
    // SQLite gives its other files the database's owner.
    rig.write("out/outside", "");
    std::os::unix::fs::chown(rig.path("out/outside"), Some(owner.uid()), Some(owner.gid()))
        .unwrap();
    let mut host = rig.host("python3");
    host.current_dir(rig.path("out")).args(["-c", DATABASE_USER, "outside", "inside"]);
    let host = host.stdout(Stdio::piped()).spawn().unwrap();
    let flags = format!("{FLAGS} --timeout 120s");
    let inside = rig.exec(&flags, &["python3", "-c", DATABASE_USER, "inside", "outside"]);
    let outside = String::from_utf8(host.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!([inside.ok(), outside], ["refused\n(2, 'ok')\n"; 2]);
}

#[test]
fn a_write_through_a_mapping_clears_the_setuid_bit() {
    let rig = rig();
    fs::set_permissions(rig.path("out/file"), Permissions::from_mode(0o4755)).unwrap();
    let script = "import mmap, os; mmap.mmap(os.open('file', os.O_RDWR), 4)[:] = b'TEXT'";
    rig.exec(FLAGS, &["python3", "-c", script]).ok();
    assert_eq!(rig.read("out/file"), "TEXT");
    assert_eq!(fs::metadata(rig.path("out/file")).unwrap().mode(), 0o100755);
}
