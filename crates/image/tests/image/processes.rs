//! Several processes at once, killed processes, and an ordinary user.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use tar::EntryType::{Directory, Regular};

use crate::kit::child::{self, ChildProcess, ChildTask};
use crate::kit::mock::Pace;
use crate::kit::overlay::{listing, view};
use crate::kit::{Layer, MockServer, TestImage, TestStore, incompressible_bytes, shell};

const USER: u32 = 54_321;

fn many_files(prefix: &str) -> Layer {
    (0..150).fold(Layer::of(&format!("{prefix}/")), |layer, n| {
        layer.file(&format!("{prefix}/{n}"), incompressible_bytes(n, 2000))
    })
}

#[test]
fn concurrent_pulls_download_a_shared_layer_once() {
    let recipes = ["x", "y"].map(|top| TestImage::of(&[many_files("base"), Layer::of(top)]));
    let slow =
        |test_image| MockServer::registry(test_image, |_, reply| reply.pace(Pace::Trickle(8000)));
    let fixture = TestStore::new();
    let mocks = recipes.each_ref().map(slow);
    // The processes also race to create the store.
    fs::remove_dir_all(fixture.path("store")).unwrap();
    let start = |n: usize| {
        ChildProcess::start(&mut ChildTask::new(&fixture, &mocks[n % 2].image()).command())
    };
    for (n, process) in [0, 1, 2, 3, 4, 5].map(start).into_iter().enumerate() {
        assert_eq!(process.finish().unwrap().digest, recipes[n % 2].digest());
    }
    let downloads = |digest| mocks.iter().map(|mock| mock.requests(digest).len()).sum::<usize>();
    assert_eq!(downloads(recipes[0].digest_at("/layers/0")), 1);
    assert_eq!(
        recipes.each_ref().map(|test_image| downloads(test_image.digest_at("/layers/1"))),
        [1, 1]
    );
    assert_eq!((fixture.count("layers"), fixture.count("tmp")), (3, 0));
}

#[test]
fn images_stay_whole_while_others_pull_and_prune() {
    let fixture = TestStore::with(|settings| settings.cache_bytes = 0);
    thread::scope(|scope| {
        for n in 0..4 {
            let reference = fixture.layout(&TestImage::words(&["base=1", &format!("f={n}")]));
            let fixture = &fixture;
            scope.spawn(move || {
                for _ in 0..10 {
                    let image = fixture.get(&reference).unwrap();
                    fixture.store.prune().unwrap();
                    fixture.store.sweep();
                    assert_eq!(fs::read(image.layers[0].join("base")).unwrap(), b"1");
                    assert!(image.layers[1].join("f").exists());
                }
            });
        }
    });
    fixture.store.prune().unwrap();
    fixture.assert_empty();
}

#[test]
fn a_kill_at_any_moment_leaves_the_store_sound() {
    let test_image =
        TestImage::of(&[many_files("a"), many_files("b"), Layer::of("a/.wh.0 h=>b/1")]);
    let fixture = TestStore::new();
    let mock = MockServer::serving(&test_image);
    let expected = listing(&fixture.get(&mock.image()).unwrap());
    fixture.store.prune().unwrap();
    let task = ChildTask { prune: true, ..ChildTask::new(&fixture, &mock.image()) };
    let start = Instant::now();
    child::run(&mut task.command()).unwrap();
    let whole_run = start.elapsed();

    for fraction in incompressible_bytes(7, 20) {
        let process = ChildProcess::start(&mut task.command());
        thread::sleep(whole_run * u32::from(fraction) / 255);
        drop(process);
        fixture.store.sweep();
        assert_eq!(
            (fixture.count("tmp"), fixture.count("layers")),
            (0, 3 * fixture.count("images"))
        );
        assert!(listing(&fixture.get(&mock.image()).unwrap()) == expected);
        fixture.store.prune().unwrap();
        fixture.assert_empty();
    }
}

/// Random moments seldom fall between two renames, so strace kills at each in turn.
#[test]
fn a_kill_at_each_rename_leaves_the_store_sound() {
    let fixture = TestStore::new();
    let reference = fixture.layout(&TestImage::words(&["a=1", "b=2"]));
    let task = ChildTask { prune: true, ..ChildTask::new(&fixture, &reference) };
    let survives = |nth: &u32| {
        let mut strace = Command::new("strace");
        let inject = format!("inject=/^rename:signal=KILL:when={nth}");
        strace.args(["-f", "-o", "/dev/null", "-e", &inject]).arg(env::current_exe().unwrap());
        let finished = task.prepare(strace).output().unwrap().status.success();
        fixture.store.sweep();
        assert_eq!(
            (fixture.count("tmp"), fixture.count("layers")),
            (0, 2 * fixture.count("images"))
        );
        assert_eq!(listing(&fixture.get(&reference).unwrap()), "a=1 b=2");
        fixture.store.prune().unwrap();
        finished
    };
    assert_eq!(
        (1..20).find(survives),
        Some(9),
        "two layers in and out, a configuration, an image, a hold and a name"
    );
}

#[test]
fn a_waiting_pull_takes_over_from_a_killed_one() {
    let test_image = TestImage::words(&["f=1"]);
    let layer = test_image.digest_at("/layers/0");
    let mock = MockServer::registry(&test_image, move |request, reply| match request.repeat {
        0 if request.target_contains(layer) => reply.pace(Pace::StallAfter(10)),
        _ => reply,
    });
    let until = |what, count| {
        let start = Instant::now();
        while mock.requests(what).len() < count {
            assert!(start.elapsed() < Duration::from_secs(20));
            thread::sleep(Duration::from_millis(5));
        }
    };
    let fixture = TestStore::new();
    let first = ChildProcess::start(&mut ChildTask::new(&fixture, &mock.image()).command());
    until(layer, 1);
    let second = ChildProcess::start(&mut ChildTask::new(&fixture, &mock.image()).command());
    until(test_image.digest_at("/config"), 2);
    drop(first);
    assert_eq!(second.finish().unwrap().digest, test_image.digest());
}

#[test]
fn layers_are_synced_before_they_are_published_and_a_hit_is_cheap() {
    let fixture = TestStore::new();
    let mock = MockServer::serving(&TestImage::words(&["a", "b"]));
    let trace = || {
        let mut strace = Command::new("strace");
        strace.args(["-f", "-y", "-o"]).arg(fixture.path("trace")).arg(env::current_exe().unwrap());
        child::run(&mut ChildTask::new(&fixture, &mock.image()).prepare(strace)).unwrap();
        fs::read_to_string(fixture.path("trace")).unwrap()
    };
    let pull = trace();
    let before_publishing = &pull[..pull.find(" rename").unwrap()];
    assert!(before_publishing.rfind(" syncfs(") > before_publishing.rfind("summary>, "));

    let hit = trace();
    let store = fixture.path("store").display().to_string();
    let calls: Vec<_> = hit.lines().filter(|line| line.contains(&store)).collect();
    assert!(calls.len() <= 32, "{calls:#?}");
    assert!(!["sync(", "syncfs(", "socket(", "mkdir"].iter().any(|call| hit.contains(call)));
}

#[test]
fn an_ordinary_user_unpacks_reads_and_removes_closed_files() {
    let lower = Layer::of("old/f gone")
        .entry(Directory, "closed/", 0o000, (0, 0), b"")
        .entry(Regular, "closed/shadow", 0o000, (0, 42), b"hash")
        .entry(Directory, "closed/fixed/", 0o555, (0, 0), b"")
        .and("closed/fixed/f");
    let upper = Layer::of("closed/fixed/link=>closed/shadow .wh.gone old/.wh..wh..opq");
    let fixture = TestStore::new();
    let reference = fixture.layout(&TestImage::of(&[lower, upper]));
    shell(fixture.dir.path(), &format!("rm -r store; chown -R {USER} ."));
    let as_user = |prune| {
        let read = Some("/closed/fixed/link".into());
        let task = ChildTask { read, prune, ..ChildTask::new(&fixture, &reference) };
        child::run(task.command().uid(USER).gid(USER)).unwrap().content.unwrap()
    };
    assert_eq!(as_user(false), b"hash");

    let layers = fs::read_dir(fixture.path("store/layers")).unwrap();
    let mut layers: Vec<_> = layers.map(|layer| layer.unwrap().path().join("root")).collect();
    layers.sort_by_key(|root| root.join("closed/fixed/link").exists());
    let tree = view(&layers);
    let names =
        ["closed", "closed/fixed", "closed/fixed/f", "closed/fixed/link", "closed/shadow", "old"];
    assert!(tree.keys().eq(names) && tree.values().all(|seen| seen.owner == (USER, USER)));
    assert_eq!(fs::metadata(&layers[0]).unwrap().mode() & 0o777, 0o755);

    as_user(true);
    fixture.assert_empty();
}
