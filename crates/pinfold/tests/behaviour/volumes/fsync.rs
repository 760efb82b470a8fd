//! What `fsync` has acknowledged is there when this machine next opens the volume.

use std::fs;

use serde_json::json;

use crate::rig::volume::{MOUNT, files_below};
use crate::rig::{Ran, Rig};

/// Runs a script until it calls `ready`, with no commit on the way, and kills Pinfold.
fn kill_after(rig: &Rig, (mode, prefix): (&str, &str), script: &str) {
    let attachment = json!({"volume_name": "v", "access_mode": mode, "path_prefix": prefix, "sync_interval": 3600});
    rig.write("job.json", json!({"volume_attachments": [attachment]}).to_string());
    drop(rig.start(
        &format!("-f job.json --image host -w {MOUNT}"),
        &format!("set -e; {script}; ready; cat"),
    ));
}

const WHOLE: (&str, &str) = ("rw", "");

fn journals(rig: &Rig) -> Vec<std::path::PathBuf> {
    files_below(&rig.path("home/volumes/_operator/v/journals"))
}

#[test]
fn every_kind_of_sync_survives_a_kill() {
    let rig = Rig::new().with_volume(0);
    let calls = [
        "fd = os.open(name, os.O_WRONLY | os.O_CREAT); os.write(fd, b'kept'); os.fsync(fd)",
        "fd = os.open(name, os.O_RDWR | os.O_CREAT); os.write(fd, b'kept'); os.fdatasync(fd)",
        "os.write(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_SYNC), b'kept')",
        "os.write(os.open(name, os.O_RDWR | os.O_CREAT | os.O_DSYNC), b'kept')",
        "os.pwritev(os.open(name, os.O_WRONLY | os.O_CREAT), [b'kept'], 0, os.RWF_DSYNC)",
        "fd = os.open(name, os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 4); m = mmap.mmap(fd, 4); m[:] = b'kept'; m.flush()",
        "os.rename('0', name); os.fsync(os.open('.', os.O_RDONLY))",
    ];
    for (name, call) in calls.iter().enumerate() {
        kill_after(
            &rig,
            WHOLE,
            &format!("python3 -c \"import mmap, os; name = '{name}'; {call}\""),
        );
        assert_eq!(rig.get(&name.to_string()), "kept", "{call}");
    }
    rig.volume("get v 0").error("file-not-found");
}

#[test]
fn every_way_of_opening_the_volume_recovers_the_journal() {
    let rig = Rig::new().with_volume(1);
    let script = format!("cat {MOUNT}/f");
    let routes: [&dyn Fn() -> String; 6] = [
        &|| rig.in_volume("", &script).ok(),
        &|| rig.in_volume(":ro", &script).ok(),
        &|| rig.session("--volume v").sh("", &script).ok(),
        &|| rig.second_machine().get("f"),
        &|| rig.volume(&format!("get v f --commit {}", rig.commits()[0].number)).ok(),
        &|| {
            let key = rig.volume("gc v --keep 0").ok();
            assert!(!key.contains("held back") && journals(&rig).is_empty(), "{key}");
            rig.get("f")
        },
    ];
    for (number, route) in routes.iter().enumerate() {
        kill_after(&rig, WHOLE, &format!("echo {number} >f; sync f"));
        assert_eq!(route(), format!("{number}\n"));
    }
}

#[test]
fn a_power_cut_loses_nothing_that_was_acknowledged() {
    // The copy of the disk has only what had reached it, and nothing of the kernel's cache.
    let script = "pinfold volume create v >&2
        mkfifo said; $RUN --disk 8M -w /mnt/volumes/v --volume v -- sh -c \
            'for n in 1 2 3; do echo $n | dd of=f bs=2 seek=$((n - 1)) conv=notrunc,fsync; done; echo >&1; sleep 99' >said &
        read <said; cp disk.img cut.img; kill -9 $!; wait $! || pinfold image ls >&2
        mkdir cut; mount -o loop cut.img cut; PINFOLD_HOME=$PWD/cut/home pinfold volume get v f";
    assert_eq!(Rig::new().on_own_disk("200M", script).ok(), "1\n2\n3\n");
}

#[test]
fn sqlite_keeps_every_acknowledged_row() {
    let rig = Rig::new().with_volume(0);
    rig.write("job.json", r#"{"volume_attachments": [{"volume_name": "v", "sync_interval": 1}]}"#);
    let flags = format!("-f job.json --image host -w {MOUNT}");
    for mode in ["delete", "wal"] {
        let open = format!("import sqlite3; db = sqlite3.connect('{mode}.db')");
        let write = format!(
            "{open}; db.executescript('pragma journal_mode={mode}; create table t(n, padding)')
for n in range(1, 10**9): db.execute('insert into t values (?, randomblob(3000))', (n,)); db.commit(); print(n, flush=True)"
        );
        let commits = rig.commits().len();
        let mut job = rig.start(&flags, &format!("ready; exec python3 -c \"{write}\""));
        // This goes on past a commit, so that the journal has had a second checkpoint.
        while (0..50).map(|_| job.line()).all(|line| !line.is_empty())
            && rig.commits().len() == commits
        {}
        job.child.kill().unwrap();
        let lines = std::iter::repeat_with(|| job.line()).take_while(|line| !line.is_empty());
        let acknowledged = lines.filter_map(|line| line.parse::<u64>().ok()).max().unwrap_or(50);
        drop(job);
        let read = format!(
            "{open}; print(*db.execute('pragma integrity_check').fetchone(), *db.execute('select count(*) from t').fetchone())"
        );
        let found = rig.python(&format!("--volume v -w {MOUNT}"), &read).ok();
        let rows: u64 = found.trim().strip_prefix("ok ").unwrap().parse().unwrap();
        assert!(rows >= acknowledged, "{mode}: {rows} of {acknowledged}");
    }
}

#[test]
fn a_synced_files_removal_or_renaming_survives_as_on_a_disk() {
    let rig = Rig::new().with_volume(0);
    let insert = "import sqlite3; sqlite3.connect('db').executescript('create table t(n); insert into t values (1)')";
    kill_after(&rig, WHOLE, &format!("python3 -c \"{insert}\""));
    kill_after(&rig, WHOLE, "echo new >draft; sync draft; mv draft final");
    assert_eq!(rig.in_volume("", "ls").ok(), "db\nfinal\n");
}

#[test]
fn a_git_commit_that_was_synced_survives() {
    let rig = Rig::new().with_volume(0);
    let git = "git -c core.fsync=all -c user.name=T -c user.email=t@localhost";
    rig.in_volume(
        " --image host",
        &format!("git init -q; echo 1 >f; git add f; {git} commit -qm one"),
    )
    .ok();
    kill_after(&rig, WHOLE, &format!("echo 2 >f; {git} commit -qam two; {git} gc -q; sync .git"));
    let check = "git fsck --strict && git status --short && git log --format=%s";
    assert_eq!(rig.in_volume(" --image host", check).ok(), "two\none\n");
}

#[test]
fn a_write_only_prefix_is_laid_over_what_was_there_beside_other_writers() {
    let rig = Rig::new().with_volume(0);
    for path in ["out/old", "out/replaced"] {
        rig.put(path, "old\n");
    }
    let mut other =
        rig.start(&format!("--volume v:rw:other -w {MOUNT}"), "ready; cat; echo other >f");
    kill_after(&rig, ("wo", "out"), "echo new | dd of=replaced conv=fsync status=none");
    other.outcome().ok();
    assert_eq!(rig.in_volume(":ro", "cat out/old out/replaced other/f").ok(), "old\nnew\nother\n");
}

#[test]
fn a_journal_holds_no_name_or_content_in_the_clear() {
    let rig = Rig::new().with_volume(0);
    kill_after(&rig, ("rw", "MARKER"), "echo MARKER >MARKER; sync MARKER");
    let journal = fs::read(&journals(&rig)[0]).unwrap();
    assert!(!String::from_utf8_lossy(&journal).contains("MARKER"));
}

#[test]
fn stores_that_cannot_take_the_journal_let_it_be_read_but_not_written_over() {
    let rig = Rig::new().with_volume(2);
    rig.put("d/f", "old\n");
    kill_after(&rig, WHOLE, "echo new >>d/f; sync d/f");
    rig.unplug(&["s1"]);
    assert_eq!(
        (rig.get("d/f"), rig.in_volume(":ro", "cat d/f").ok()),
        ("old\nnew\n".into(), "old\nnew\n".into())
    );
    rig.volume("rm v --forget").error("store-unavailable");
    rig.plug_in(&["s1"]);
    assert_eq!(rig.second_machine().get("d/f"), "old\nnew\n");
}

#[test]
fn another_machine_is_kept_off_until_the_journal_is_stored() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    // The file is so large that part of it is in packs which no commit points to.
    kill_after(&first, WHOLE, "head -c 60M /dev/urandom >f; sleep 1; sha256sum f >sum; sync f");
    second.in_volume("", "true").error("volume-busy");
    second.volume("gc v --keep 0").ok();
    first.volume("ls v").ok();
    second.in_volume("", "sha256sum -c sum").ok();
}

#[test]
fn a_failed_final_sync_keeps_another_machine_off_until_its_journal_is_stored() {
    let first = Rig::new().with_volume(2);
    let second = first.second_machine();
    let mut job = first.start(&format!("--volume v -w {MOUNT}"), "ready; cat; echo new >f");
    first.unplug(&["s1"]);
    job.outcome().error("sync-failed");
    // Only the store that could be reached shows whether the lease was given up.
    first.shell("rm -r s1.away/*/leases/*").ok();
    first.plug_in(&["s1"]);
    second.in_volume("", "true").error("volume-busy");
    assert_eq!(first.get("f"), "new\n");
    assert_eq!(second.in_volume("", "cat f").ok(), "new\n");
}

#[test]
fn what_another_machine_wrote_after_lifting_the_hold_is_merged() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    first
        .in_volume("", "mkdir d; for f in both db gone d/ours d/theirs; do echo old >$f; done")
        .ok();
    kill_after(
        &first,
        WHOLE,
        "for f in both db-journal d/ours; do echo ours >$f; done; rm gone; sync .",
    );
    second.volume("unlock v").ok();
    second.in_volume("", "for f in both db d/theirs; do echo theirs >$f; done").ok();
    assert_eq!(
        first.in_volume("", "grep -r . * | sed 's/conflict-[0-9a-f]*/conflict/' | sort").ok(),
        "both.conflict:ours\nboth:theirs\nd/ours:ours\nd/theirs:theirs\ndb-journal.conflict:ours\ndb:theirs\n"
    );
}

#[test]
fn a_journal_brings_back_no_file_whose_data_another_machine_has_collected() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    first.in_volume("", "mkdir d; for f in edited gone d/theirs; do echo old >$f; done").ok();
    first.put("large", "old\n");
    // Part of the large file is in packs which no commit points to.
    kill_after(
        &first,
        WHOLE,
        "head -c 60M /dev/urandom >large; sleep 1; echo ours >new; sync new; echo ours >>edited; sync edited",
    );
    second.volume("unlock v").ok();
    second.in_volume("", "rm gone; for f in edited d/theirs; do echo theirs >$f; done").ok();
    second.volume("gc v --keep 0").ok();
    assert_eq!(
        first
            .in_volume("", "cat d/theirs edited large new; test ! -e gone && grep -o ^large LOST.*")
            .ok(),
        "theirs\ntheirs\nold\nours\nlarge\n"
    );
    second.volume("verify v").ok();
    second.volume("gc v --keep 0").ok();
}

#[test]
fn a_journal_that_a_commit_has_overtaken_undoes_nothing() {
    let rig = Rig::new().with_volume(0);
    let mut job = rig.start(
        &format!("--volume v --image host -w {MOUNT}"),
        "echo one >f; sync f; ready; cat; echo two >f",
    );
    let path = journals(&rig).remove(0);
    let stale = fs::read(&path).unwrap();
    job.outcome().ok();
    // As if the machine had stopped between the commit and the journal's removal.
    fs::write(path, stale).unwrap();
    assert_eq!(rig.in_volume("", "cat *").ok(), "two\n");
}

#[test]
fn a_damaged_or_later_journal_is_an_error_and_is_not_skipped() {
    let rig = Rig::new().with_volume(0);
    kill_after(&rig, WHOLE, "echo kept >f; sync f");
    let path = journals(&rig).remove(0);
    let sound = fs::read(&path).unwrap();
    fs::write(&path, &sound[..sound.len() - 1]).unwrap();
    assert!(rig.volume("get v f").error("volume-damaged").contains(path.to_str().unwrap()));
    fs::write(&path, [&[2], &sound[1..]].concat()).unwrap();
    rig.in_volume("", "true").error("state-unreadable");
    fs::write(&path, sound).unwrap();
    assert_eq!(rig.get("f"), "kept\n");
}

/// The sample is a state folder's `volumes`, left by a kill. It has every kind of record, and a commit
/// that says which state of its mount it holds. It is never made again.
#[test]
fn a_journal_of_version_1_is_replayed() {
    let rig = Rig::new();
    rig.volume("ls").ok();
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/volumes/journal-1.tar.zst");
    rig.host("tar").args(["--extract", "--no-same-owner", "-C", "home", "--file", sample]).ok();
    assert_eq!(journals(&rig).len(), 1);
    let found =
        rig.in_volume("", "ls; cat d/linked link; stat -c %s sparse; tail -c 4 sparse").ok();
    assert_eq!(found, "d\nf\nlink\nsparse\none\ntwo\none\ntwo\n600004\nend\n");
}
