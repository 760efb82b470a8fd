//! What the stores hold, and what happens when they fail.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use pinfold::{Status, VolumeHealth};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::rig::volume::{MOUNT, files_below, size_of_all};
use crate::rig::{Ran, Rig, eventually};

const SIX: [&str; 6] = ["s0", "s1", "s2", "s3", "s4", "s5"];
const FILL: &str =
    "head -c 3000000 /dev/urandom >large; for n in $(seq 40); do seq $n >small-$n; done";
const HASH: &str = "sha256sum *";

fn corrupt(rig: &Rig, store: &str) {
    for file in files_below(&rig.path(store)) {
        let mut bytes = fs::read(&file).unwrap();
        bytes.iter_mut().skip(1).step_by(50).for_each(|byte| *byte ^= 1);
        fs::write(file, bytes).unwrap();
    }
}

fn health(rig: &Rig, action: &str) -> VolumeHealth {
    let output = rig.volume(&format!("{action} v --json")).output().unwrap();
    let health: VolumeHealth =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.success(), health.is_sound());
    health
}

#[test]
fn any_two_of_six_may_be_lost_or_corrupt_and_repair_mends_them() {
    let rig = Rig::new().with_volume(6);
    let hashes = rig.in_volume("", &format!("{FILL}; {HASH}")).ok();
    let stored: u64 = SIX.iter().map(|store| size_of_all(&rig.path(store))).sum();
    assert!((4_500_000..4_700_000).contains(&stored), "{stored}");
    for (first, second) in
        (0..6).flat_map(|first| (first + 1..6).map(move |second| (first, second)))
    {
        fs::remove_dir_all(rig.path(SIX[first])).unwrap();
        corrupt(&rig, SIX[second]);
        assert_eq!(rig.in_volume(":ro", HASH).ok(), hashes);
        let found = health(&rig, "verify");
        assert!(
            found.lost == 0
                && (0..6)
                    .all(|store| (found.bad_pieces[store] > 0) == [first, second].contains(&store)),
            "{found:?}"
        );
        assert_eq!(health(&rig, "repair").repaired_pieces, found.bad_pieces.iter().sum::<u64>());
    }
    assert!(health(&rig, "verify").is_sound());
}

#[test]
fn with_three_gone_reads_fail_and_give_no_wrong_byte() {
    let rig = Rig::new().with_volume(6);
    rig.in_volume("", FILL).ok();
    let packs = |store| {
        files_below(&rig.path(store))
            .into_iter()
            .filter(|file| file.metadata().unwrap().len() > 500_000)
    };
    rig.volume("get v large saved").ok();
    ["s0", "s2", "s5"].into_iter().flat_map(packs).for_each(|pack| {
        fs::write(&pack, vec![0; pack.metadata().unwrap().len() as usize]).unwrap()
    });
    let outcome = rig.in_volume(":ro", "cat small-2 large");
    assert!(
        outcome.stdout == "1\n2\n" && outcome.stderr.contains("Input/output error"),
        "{}",
        outcome.stderr
    );
    rig.volume("get v large").error("volume-damaged");
    assert_eq!(health(&rig, "repair").lost_paths, ["/large"]);

    // Putting the same bytes again must not be taken for no change.
    rig.volume("put v saved large").ok();
    rig.shell(&format!("{} volume get v large | cmp - saved", crate::rig::binary().display())).ok();
    rig.unplug(&SIX[..3]);
    assert_eq!(rig.in_volume(":ro", "echo ran").status, Status::Refused);
    rig.volume("get v small-2").error("store-unavailable");
}

#[test]
fn with_two_away_writes_go_on_and_say_that_repair_is_needed() {
    let rig = Rig::new().with_volume(6);
    rig.unplug(&SIX[..2]);
    let outcome = rig.in_volume("", &format!("{FILL}; {HASH}"));
    assert!(outcome.volumes[0].degraded);
    rig.volume("gc v").error("store-unavailable");
    rig.plug_in(&SIX[..2]);
    assert!(health(&rig, "repair").is_sound());
    rig.unplug(&SIX[4..]);
    assert_eq!(rig.in_volume(":ro", HASH).ok(), outcome.ok());
}

#[test]
fn a_store_that_is_away_is_not_made_afresh_in_its_place() {
    let rig = Rig::new().with_volume(3);
    let unmount = |store: &str| {
        fs::rename(rig.path(store), rig.path(&format!("{store}.away"))).unwrap();
        fs::create_dir(rig.path(store)).unwrap();
    };
    unmount("s0");
    assert!(rig.in_volume("", "echo x >f").volumes[0].degraded);
    for words in ["gc v", "rm v"] {
        rig.volume(words).error("store-unavailable");
    }
    unmount("s1");
    rig.in_volume("", "true").error("store-unavailable");
    rig.volume("repair v").error("store-unavailable");
    assert_eq!(size_of_all(&rig.path("s0")) + size_of_all(&rig.path("s1")), 0);
}

#[test]
fn a_job_carries_on_through_an_outage_and_sync_catches_up() {
    let rig = Rig::new().with_volume(1);
    rig.write("job.json", r#"{"volume_attachments": [{"volume_name": "v", "sync_interval": 1}]}"#);
    let script = "echo one >f; ready; read _; echo two >>f; head -c 20000000 /dev/urandom >large; sleep 2; cat f | wc -l; read _";
    let mut job = rig.start(&format!("-f job.json -w {MOUNT}"), script);
    eventually("it syncs", || rig.commits().len() > 1);
    rig.unplug(&["s0"]);
    job.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    assert_eq!(job.line(), "2");
    rig.plug_in(&["s0"]);
    eventually("it catches up", || rig.commits()[0].size_bytes == 20_000_008);
    job.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    job.outcome().ok();
    assert!(health(&rig, "verify").is_sound());
}

#[test]
fn a_failed_final_sync_is_never_completed_and_is_stored_later() {
    let rig = Rig::new().with_volume(1);
    rig.put("f", "old");
    let mut job =
        rig.start(&format!("--volume v -w {MOUNT}"), "cat f >/dev/null; ready; cat; echo new >f");
    rig.unplug(&["s0"]);
    let outcome = job.outcome();
    assert_eq!(
        (outcome.status, outcome.exit_code, outcome.exit_status()),
        (Status::Failed, Some(0), 125)
    );
    rig.plug_in(&["s0"]);
    let before = rig.volume(&format!("get v f --commit {}", outcome.volumes[0].root)).ok();
    assert_eq!((&outcome.volumes[0].root, before.as_str()), (&rig.commits()[1].root, "old"));
    assert_eq!(rig.second_machine().get("f"), "new\n");
    outcome.error("sync-failed");
}

#[test]
fn no_store_holds_a_name_or_any_content_in_the_clear() {
    for stores in [0, 6] {
        let rig = Rig::new().with_volume(stores);
        let script = "mkdir MARKERdir; yes MARKERtext | head -c 2000000 >MARKERdir/MARKERname; echo MARKERsmall >s; ln -s MARKERtarget l";
        let mut job = rig.start(
            &format!("--volume v:rw:MARKERprefix -w {MOUNT}"),
            &format!("{script}; ready; cat"),
        );
        let search = || {
            let roots = if stores == 0 { &["home/volumes/_store"][..] } else { &SIX };
            let files: Vec<_> =
                roots.iter().flat_map(|store| files_below(&rig.path(store))).collect();
            for file in &files {
                let text = format!(
                    "{}{}",
                    file.display(),
                    String::from_utf8_lossy(&fs::read(file).unwrap_or_default())
                );
                assert!(!text.contains("MARKER") && !text.contains(&job.id), "{}", file.display());
            }
            files.len()
        };
        assert!(search() >= 2, "a commit and a lease");
        let id = job.id.clone();
        job.outcome().ok();
        let found = rig.shell(&format!("grep -rlE 'MARKER|{id}' home/volumes s? 2>/dev/null; cat $(find home/volumes s? -type f 2>/dev/null) | wc -c")).ok();
        assert!(found.trim().parse::<u64>().is_ok_and(|bytes| bytes > 2_000_000), "{found}");
    }
}

#[test]
fn data_that_is_moved_or_rolled_back_is_refused() {
    let rig = Rig::new().with_volume(1);
    rig.put("f", "first");
    rig.put("f", "other");
    let mut commits = files_below(&rig.path("s0"));
    commits.retain(|file| file.parent().unwrap().ends_with("commits"));
    commits.sort();
    fs::copy(&commits[1], &commits[2]).unwrap();
    rig.volume("get v f").error("volume-damaged");
    fs::remove_file(&commits[2]).unwrap();
    assert!(rig.volume("get v f").error("volume-damaged").contains("this machine has seen 2"));
    fs::write(&commits[2], "damaged").unwrap();
    for words in ["restore v 1", "gc v", "gc v --keep 0", "verify v"] {
        rig.volume(words).ok();
    }
    assert_eq!(rig.get("f"), "first");
}

#[test]
fn small_files_are_packed_and_a_small_change_uploads_little() {
    let rig = Rig::new().with_volume(1);
    rig.in_volume(
        "",
        "head -c 32000000 /dev/urandom >large; for n in $(seq 3000); do echo $n >small-$n; done",
    )
    .ok();
    assert!(files_below(&rig.path("s0")).len() < 20);
    let growth = |change: &dyn Fn()| {
        let before = size_of_all(&rig.path("s0"));
        change();
        size_of_all(&rig.path("s0")) - before
    };
    for script in [
        "echo x | dd of=large bs=1 seek=9000000 conv=notrunc",
        "cp large copy; echo x >>copy; mv copy large",
        "mv large moved; echo x >small-7",
    ] {
        assert!(growth(&|| drop(rig.in_volume("", script).ok())) < 900_000, "{script}");
    }
    rig.volume("get v moved saved").ok();
    assert!(growth(&|| drop(rig.volume("put v saved moved").ok())) < 300_000);
}

#[test]
fn the_cache_is_bounded_and_goes_with_the_job() {
    let rig = Rig::new().with_volume(1);
    rig.write("home/config.toml", "[volumes]\ncache_size = '16M'\n");
    let script = "head -c 60000000 /dev/urandom >a; exec 3<>nameless; rm nameless; \
                  for n in $(seq 60); do head -c 500000 /dev/urandom >&3; echo x | dd of=a bs=1 seek=${n}000000 2>/dev/null conv=notrunc; done; ready; read _";
    let mut job = rig.start(&format!("--volume v -w {MOUNT}"), script);
    let descriptors = fs::read_dir(format!("/proc/{}/fd", job.child.id()))
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    let caches: Vec<_> = descriptors
        .filter(|fd| fs::read_link(fd).is_ok_and(|to| to.to_string_lossy().contains("/v/#")))
        .collect();
    let blocks = std::os::unix::fs::MetadataExt::blocks(&fs::metadata(&caches[0]).unwrap());
    assert!((1 << 20..18 << 20).contains(&(blocks * 512)), "{blocks}");
    job.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    job.outcome().ok();
    assert!(size_of_all(&rig.path("home/volumes")) < 10_000);
}

fn plant_later_commit(rig: &Rig, store: &str) {
    let volume_folder = fs::read_dir(rig.path(store)).unwrap().next().unwrap().unwrap().path();
    fs::write(volume_folder.join(format!("commits/{:016x}-{:016x}", 2000, 1)), b"\x02").unwrap();
}

#[test]
fn a_later_releases_commit_is_not_written_over() {
    let rig = Rig::new().with_volume(6);
    ["s0", "s1", "s2", "s3", "s4", "s5"].iter().for_each(|store| plant_later_commit(&rig, store));
    assert!(rig.in_volume("", "echo lost >a").error("state-unreadable").contains("upgrade"));
}

#[test]
fn a_store_can_neither_make_up_commits_nor_link_to_the_hosts_files() {
    let rig = Rig::new().with_volume(6);
    let volume_folder = fs::read_dir(rig.path("s0")).unwrap().next().unwrap().unwrap().path();
    for number in (1000..1100).chain([u64::MAX]) {
        fs::write(volume_folder.join(format!("commits/{number:016x}-{:016x}", 1)), "made up")
            .unwrap();
    }
    plant_later_commit(&rig, "s1");
    rig.in_volume("", "echo kept >a").ok();
    assert_eq!((rig.get("a"), rig.commits()[0].number), ("kept\n".into(), 1));

    let file = format!("host/{}", "0".repeat(32));
    rig.write(&file, "the host's");
    fs::remove_dir_all(volume_folder.join("packs")).unwrap();
    std::os::unix::fs::symlink(rig.path("host"), volume_folder.join("packs")).unwrap();
    assert!(rig.volume("rm v").error("store-unavailable").contains("a link"));
    rig.put("b", "more");
    assert_eq!(files_below(&rig.path("host")), [rig.path(&file)]);
}

#[test]
fn a_link_that_is_swapped_into_a_store_never_leads_to_the_hosts_files() {
    let rig = Rig::new().with_volume(1);
    rig.put("first", "");
    let volume_folder = fs::read_dir(rig.path("s0")).unwrap().next().unwrap().unwrap().path();
    let decoy = rig.path(&format!("host/{}", "0".repeat(32)));
    rig.write(decoy.to_str().unwrap(), "the host's");
    let (packs, link, done) =
        (volume_folder.join("packs"), volume_folder.join("link"), AtomicBool::new(false));
    std::os::unix::fs::symlink(rig.path("host"), &link).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                renameat_with(CWD, &packs, CWD, &link, RenameFlags::EXCHANGE).unwrap();
            }
        });
        // Any of these may fail, since the store is a link half of the time.
        for round in 0..30 {
            let _ = rig.volume("gc v --keep 0").output();
            let _ = rig.volume(&format!("put v - file-{round}")).output();
        }
        done.store(true, Relaxed);
    });
    assert_eq!(files_below(&rig.path("host")), [decoy]);
}
