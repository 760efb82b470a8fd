//! Random work with syncs, commits and crashes. A real folder says what must be there afterwards.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, code};
use proptest::prelude::*;

use super::JOURNALS;
use crate::mount::{OpenTree, TreeSource, WriterOptions};
use crate::node::CHUNK_BYTES;
use crate::sync::CommitMode;
use crate::tree::ROOT;
use crate::tree::tests::{
    Step, TreeListing, catalog, in_tree, list_disk, list_tree, on_disk, step,
};
use crate::{CommitFence, Volume};

#[derive(Debug, Clone)]
enum Event {
    Step(Step),
    Sync,
    /// The machine stops during a last sync, of whose bytes this share reaches the disk.
    Crash(u8),
}

fn event() -> impl Strategy<Value = Event> {
    let small = ("[abc](/[ab])?", 0..20_000u64, 1..9_000usize, 1..=255u8);
    prop_oneof![
        10 => step().prop_map(Event::Step),
        4 => small.prop_map(|(path, at, length, byte)| Event::Step(Step::Write(path.into(), at, length, byte))),
        6 => Just(Event::Sync),
        1 => any::<u8>().prop_map(Event::Crash),
    ]
}

fn mount(volume: &Volume, writes: bool, interval: Option<Duration>) -> OpenTree {
    let lease = volume.lease_for("test", writes.then_some(&[]), false).unwrap();
    let (head, packer) = volume.open_latest(&lease).unwrap();
    let commit = head.info(volume);
    let root = head.root;
    let start = TreeSource {
        lease,
        packer,
        commit,
        root,
        max_bytes: u64::MAX / 2,
        cache_bytes: 4 * CHUNK_BYTES,
    };
    let author = volume.fence.as_ref().map_or("test", |fence| &fence.holder).to_owned();
    let writer =
        WriterOptions { author, path: Vec::new(), commit_mode: CommitMode::Subtree, interval };
    OpenTree::start(volume, start, writes.then_some(writer)).unwrap()
}

fn listing_of_disk(disk: &Path) -> TreeListing {
    let mut listing = TreeListing::new();
    list_disk(disk, "".as_ref(), &mut listing);
    listing
}

fn listing_of_volume(volume: &Volume) -> TreeListing {
    let mut listing = TreeListing::new();
    list_tree(&mut mount(volume, false, None).shared.tree.lock(), ROOT, "".as_ref(), &mut listing);
    listing
}

fn journals(volume: &Volume) -> Vec<PathBuf> {
    let entries = fs::read_dir(volume.folder.join(JOURNALS)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

/// Syncs once more, stops without a commit, and loses a byte of that last sync if it was appended.
/// Returns whether it did.
fn crash(volume: &Volume, work: OpenTree, share: u8) -> bool {
    let journal = work.shared.journal.as_ref().unwrap();
    let (before, appended, after) = {
        let mut journal = journal.lock();
        let appends = journal
            .appender
            .as_ref()
            .is_some_and(|writer| writer.length() < journal.checkpoint_at_bytes);
        let before = journal.bytes;
        journal.sync(&work.shared.tree).unwrap();
        (before, appends, journal.bytes)
    };
    drop(work);
    let Some(path) = journals(volume).pop().filter(|_| appended && after > before) else {
        return false;
    };
    let file = File::options().read(true).write(true).open(path).unwrap();
    let at = before + (after - before) * u64::from(share) / 256;
    if share.is_multiple_of(2) {
        file.set_len(at).unwrap();
    } else {
        let mut byte = [0];
        file.read_exact_at(&mut byte, at)
            .and_then(|()| file.write_all_at(&[!byte[0]], at))
            .unwrap();
    }
    true
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(48))]

    #[test]
    fn what_was_synced_survives_a_crash(events in prop::collection::vec(event(), 1..70), commits in any::<bool>()) {
        let [home, disk] = [(); 2].map(|()| tempfile::tempdir_in("/dev/shm").unwrap());
        let volume = catalog(home.path()).create(None, "v", &[]).unwrap();
        let interval = commits.then_some(Duration::from_millis(3));
        let mut work = mount(&volume, true, interval);
        // The steps that took effect, and how many of them have been synced.
        let mut done = Vec::new();
        let mut synced = 0;
        for event in events.iter().chain([&Event::Crash(0)]) {
            match event {
                Event::Step(step) => {
                    let expected = on_disk(disk.path(), step).is_ok();
                    prop_assert_eq!(in_tree(&mut work.shared.tree.lock(), step).is_ok(), expected);
                    done.push(step);
                }
                Event::Sync => {
                    work.shared.sync_journal().unwrap();
                    synced = done.len();
                }
                Event::Crash(share) => {
                    let least = if crash(&volume, work, *share) { synced } else { done.len() };
                    // With stores that take nothing, a reader replays the journal in memory.
                    let leases = home.path().join("_store").join(&volume.info.id).join("leases");
                    fs::remove_dir_all(&leases).and_then(|()| fs::write(&leases, "")).unwrap();
                    let unstored = listing_of_volume(&volume);
                    fs::remove_file(&leases).unwrap();
                    volume.collect(Some(Duration::ZERO)).unwrap();
                    prop_assert_eq!(journals(&volume), Vec::<PathBuf>::new());
                    let found = listing_of_volume(&volume);
                    prop_assert_eq!(&unstored, &found);

                    // Only a commit can have kept more than was synced, and then it is a later state, whole.
                    let most = if commits { done.len() } else { least };
                    fs::remove_dir_all(disk.path()).and_then(|()| fs::create_dir(disk.path())).unwrap();
                    done[..least].iter().for_each(|step| drop(on_disk(disk.path(), step)));
                    synced = least;
                    while listing_of_disk(disk.path()) != found {
                        prop_assert!(synced < most, "{:?} is not {:?}", found, listing_of_disk(disk.path()));
                        let _ = on_disk(disk.path(), done[synced]);
                        synced += 1;
                    }
                    done.truncate(synced);
                    work = mount(&volume, true, interval);
                }
            }
        }
        prop_assert!(volume.verify().unwrap().is_sound());
    }
}

fn apply(work: &OpenTree, step: Step) -> bool {
    in_tree(&mut work.shared.tree.lock(), &step).is_ok()
}

#[test]
fn a_truncation_that_failed_changes_nothing_in_the_journal() {
    let home = tempfile::tempdir_in("/dev/shm").unwrap();
    let volume = catalog(home.path()).create(None, "v", &[]).unwrap();
    let work = mount(&volume, true, None);
    assert!(apply(&work, Step::Write("f".into(), 0, 3 * CHUNK_BYTES as usize, 1)));
    work.shared.sync_journal().unwrap();
    // The cache is nearly full, so the chunks go to the store without a commit.
    while work.shared.cache.dirty_bytes() > 0 {
        work.shared.make_room().unwrap();
        std::thread::sleep(Duration::from_millis(1));
    }
    let store = home.path().join("_store");
    let away = home.path().join("away");
    let packs = store.join(&volume.info.id).join("packs");
    let holds_data = |pack: &PathBuf| pack.metadata().unwrap().len() >= CHUNK_BYTES;
    let pack =
        fs::read_dir(packs).unwrap().map(|entry| entry.unwrap().path()).find(holds_data).unwrap();
    fs::rename(&pack, &away).unwrap();
    assert!(!apply(&work, Step::Truncate("f".into(), 100)));
    fs::rename(&away, &pack).unwrap();
    assert!(apply(&work, Step::Mkdir("d".into())));
    work.shared.sync_journal().unwrap();
    drop(work);
    let whole = blake3::hash(&vec![1; 3 * CHUNK_BYTES as usize]);
    assert_eq!(listing_of_volume(&volume)[Path::new("f")], (1, Some(whole)));
}

/// A volume whose task has synced the file `first`, and then died with its runner.
struct InterruptedTask {
    volume: Volume,
    home: tempfile::TempDir,
}

impl InterruptedTask {
    fn new() -> Self {
        let home = tempfile::tempdir_in("/dev/shm").unwrap();
        let volume = catalog(&home.path().join("owner")).create(None, "v", &[]).unwrap();
        let task = Self { volume, home };
        let work = mount(&task.lend("runner", "task", true), true, None);
        assert!(apply(&work, Step::Write("first".into(), 0, 9, 1)));
        work.shared.sync_journal().unwrap();
        task
    }

    fn lend(&self, runner: &str, task: &str, is_admitted: bool) -> Volume {
        let refusal = move || Error::new(code::CAPABILITY_INVALID, "the task may not commit", "");
        let admit = Box::new(move |_: &_| is_admitted.then_some(()).ok_or_else(refusal));
        let fence = CommitFence { holder: task.into(), admit };
        let catalog = catalog(&self.home.path().join(runner));
        catalog.borrow(&self.volume.export(), &["*".into()], runner, fence).unwrap()
    }
}

fn paths_in(volume: &Volume) -> Vec<String> {
    listing_of_volume(volume).keys().map(|path| path.display().to_string()).collect()
}

#[test]
fn a_borrowed_volumes_journal_is_committed_through_the_next_tasks_fence() {
    let task = InterruptedTask::new();
    let refused = task.lend("runner", "next", false);
    let error = refused.open_latest(&refused.lease_for("next", Some(&[]), false).unwrap()).err();
    assert_eq!(error.unwrap().code, code::CAPABILITY_INVALID);
    assert!(paths_in(&task.volume).is_empty());
    drop(mount(&task.lend("runner", "next", true), true, None));
    assert_eq!(paths_in(&task.volume), ["first"]);
}

#[test]
fn a_task_that_only_reads_sees_the_journal_and_does_not_renew_its_hold() {
    let task = InterruptedTask::new();
    task.volume.unlock().unwrap();
    assert_eq!(paths_in(&task.lend("runner", "reader", false)), ["first"]);
    assert!(task.volume.lease_for("writer", Some(&[]), false).is_ok());
}

#[test]
fn a_lost_attempts_journal_is_dropped_once_its_task_has_committed_elsewhere() {
    let task = InterruptedTask::new();
    let rerun = mount(&task.lend("other", "task", true), true, None);
    assert!(apply(&rerun, Step::Write("second".into(), 0, 9, 2)));
    rerun.finish().unwrap();
    let next = task.lend("runner", "next", true);
    drop(mount(&next, true, None));
    assert_eq!((paths_in(&task.volume), journals(&next)), (vec!["second".into()], Vec::new()));
}
