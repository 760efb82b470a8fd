//! Many writers, many machines and many agents.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use pinfold::{Exec, Job, RunOptions, Status, VolumeAttachment};

use crate::rig::volume::{MOUNT, files_below, size_of_all};
use crate::rig::{Ran, Rig};

fn latest_commit(rig: &Rig) -> std::path::PathBuf {
    let files = files_below(&rig.path("s0")).into_iter();
    files.filter(|file| file.parent().unwrap().ends_with("commits")).max().unwrap()
}

#[test]
fn writers_of_disjoint_prefixes_all_survive_on_two_machines_beside_a_collector() {
    let first = Rig::new().with_volume(3);
    let second = first.second_machine();
    let done = &AtomicBool::new(false);
    let mut collector = first.volume("gc v --keep 0");
    let jobs = (0..12).map(|n| {
        let (rig, mode) = ([&first, &second][n % 2], ["rw", "wo"][n / 6]);
        let job = |round| {
            rig.command(
                &format!("--volume v:{mode}:out/{n} -w {MOUNT}"),
                &["sh", "-c", &format!("seq {n}{round}000 >{round}")],
            )
        };
        [0, 1, 2].map(job)
    });
    let jobs: Vec<_> = jobs.collect();
    thread::scope(|scope| {
        let collecting = scope.spawn(move || {
            (0..).take_while(|_| !done.load(Relaxed)).map(|_| collector.ok()).count()
        });
        let writers: Vec<_> =
            jobs.into_iter().map(|rounds| scope.spawn(|| rounds.map(|mut job| job.ok()))).collect();
        let failures = writers.into_iter().filter_map(|writer| writer.join().err()).count();
        done.store(true, Relaxed);
        assert!(failures == 0 && collecting.join().unwrap() > 1);
    });
    let check = "for n in $(seq 0 11); do for round in 0 1 2; do seq $n${round}000 | cmp - out/$n/$round || exit; done; done";
    for rig in [&first, &second] {
        rig.in_volume(":ro", check).ok();
    }
    second.volume("verify v").ok();
}

#[test]
fn commits_that_two_machines_made_unaware_of_each_other_are_merged() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    first.put("a/file", "first");
    let unseen = latest_commit(&first);
    fs::rename(&unseen, first.path("unseen")).unwrap();
    second.put("b/file", "second");
    second.put("b/other", "second");
    fs::rename(first.path("unseen"), &unseen).unwrap();
    second.volume("gc v --keep 0").ok();
    assert_eq!(first.in_volume("", "cat a/file b/file; touch c").ok(), "firstsecond");
    first.volume("gc v --keep 0").ok();
    assert_eq!((second.get("a/file").as_str(), second.commits().len()), ("first", 1));
}

#[test]
fn a_failed_commit_that_turns_up_later_does_not_undo_what_followed() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    first.in_volume("", "touch stale").ok();
    let stale = latest_commit(&first);
    fs::rename(&stale, first.path("stale")).unwrap();
    for path in ["a", "b"] {
        second.put(path, "kept");
    }
    fs::rename(first.path("stale"), &stale).unwrap();
    second.volume("gc v --keep 0").ok();
    assert_eq!(second.in_volume("", "ls").ok(), "a\nb\n");
}

#[test]
fn a_dead_machines_hold_is_lifted_by_its_return_or_by_hand() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    for (rig, cure) in [(&first, "ls v"), (&second, "unlock v")] {
        drop(first.start("--volume v", "ready; exec sleep 99"));
        second.in_volume("", "true").error("volume-busy");
        rig.volume(cure).ok();
        second.in_volume("", "true").ok();
    }
}

#[test]
fn overlapping_writers_are_refused_here_and_elsewhere_until_the_first_ends() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    let mut job = first.start("--volume v:wo:team/a", "ready; cat");
    for rig in [&first, &second] {
        for flags in ["", ":rw:team", ":wo:team/a/", ":rw:team/a/deeper"] {
            let refused = rig.in_volume(flags, "true");
            assert_eq!(refused.status, Status::Refused);
            assert!(refused.error("volume-busy").contains(&job.id));
        }
        for flags in [":ro", ":rw:team/ab", ":rw:other"] {
            rig.in_volume(flags, "true").ok();
        }
        for words in ["put v - team/a/file", "restore v 0", "rm v"] {
            rig.volume(words).error("volume-busy");
        }
        rig.put("team/file", "beside it");
    }
    job.outcome().ok();
    second.in_volume("", "true").ok();
}

#[test]
fn collection_spares_what_a_running_job_has_yet_to_read_or_commit() {
    let rig = Rig::new().with_volume(1);
    rig.put("old/file", "old\n");
    rig.write("job.json", r#"{"volume_attachments": [{"volume_name": "v", "path_prefix": "new", "sync_interval": 3600}]}"#);
    let reader = rig.session("--volume v:ro");
    let mut writer = rig.start(
        &format!("-f job.json -w {MOUNT}"),
        "head -c 30000000 /dev/urandom >large; sha256sum large >sum; ready; cat",
    );
    crate::rig::eventually("it uploads before it commits", || {
        size_of_all(&rig.path("s0")) > 10_000_000
    });
    rig.volume("rm v old -r").ok();
    rig.volume("gc v --keep 0").ok();
    assert_eq!(reader.sh("", &format!("cat {MOUNT}/old/file")).ok(), "old\n");
    writer.outcome().ok();
    drop(reader);
    rig.in_volume(":rw:new", "sha256sum -c sum && rm large").ok();
    rig.volume("gc v").ok();
    assert!(size_of_all(&rig.path("s0")) > 30_000_000, "a week of history stays");
    rig.volume("gc v --keep 0").ok();
    assert!(size_of_all(&rig.path("s0")) < 10_000 && rig.commits().len() == 1);
}

#[test]
fn a_volume_is_its_agents_alone() {
    let rig = Rig::new().with_volume(0);
    rig.put("file", "the operator's");
    rig.write(
        "home/config.toml",
        "[agents.ada]\npowers = ['host_image']\n[agents.bob]\npowers = ['host_image']\n",
    );
    rig.volume("create v --agent ada").ok();
    let run = |agent: &str| {
        let job = Job { volume_attachments: vec![VolumeAttachment::new("v")], ..Job::default() };
        let options = RunOptions { agent: Some(agent.into()), ..RunOptions::default() };
        rig.library().engine().run(
            &Exec::new(["ls", MOUNT]).within(&job),
            &options,
            Default::default(),
        )
    };
    assert_eq!(run("ada").ok(), "");
    run("bob").error("volume-not-found");
    run("_operator").error("invalid-agent");
    rig.volume("ls --agent ../x").error("invalid-agent");
    assert_eq!(rig.volume("ls").ok().lines().count(), 3);
}
