//! Which steps come from the cache, and how builds, evictions and crashes share it.

use std::fs::{self, File};
use std::process::Child;

use serde_json::Value;

use super::{CONTEXT, rig, rootless_rig};
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, eventually};

const NOTHING: [&str; 0] = [];
/// A step that writes something new each time that it runs.
const RANDOM: &str = "RUN cat /proc/sys/kernel/random/uuid >/random";
/// A step that goes on only after [`HeldBuild::release`].
const HELD: &str =
    "RUN echo held$((1+1)); until wget -q -O /released http://ok.test/release; do sleep 0.05; done";

/// A build in the background, with a [`HELD`] step. Dropping it kills it.
struct HeldBuild<'a> {
    rig: &'a Rig,
    name: &'a str,
    child: Child,
}

impl<'a> HeldBuild<'a> {
    /// Builds the Dockerfile that has been written, as the image `name`.
    fn start(rig: &'a Rig, name: &'a str) -> Self {
        let log = |stream| File::create(rig.path(&format!("{name}.{stream}"))).unwrap();
        let mut command = rig.pinfold(&format!("image build {CONTEXT} --json --tag {name}"));
        Self { rig, name, child: command.stdout(log("out")).stderr(log("err")).spawn().unwrap() }
    }

    fn wait_for(self, progress: &str) -> Self {
        eventually(progress, || self.rig.read(&format!("{}.err", self.name)).contains(progress));
        self
    }

    /// Lets the build end, and gives its report.
    fn release(mut self) -> Value {
        self.rig.write("www/release", "yes");
        let status = self.child.wait().unwrap();
        assert!(status.success(), "{}", self.rig.read(&format!("{}.err", self.name)));
        serde_json::from_str(&self.rig.read(&format!("{}.out", self.name))).unwrap()
    }
}

impl Drop for HeldBuild<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // Any command that opens the state folder removes what a killed one has left.
        let _ = self.rig.pinfold("image ls").output();
    }
}

fn on_busybox(steps: &[&str]) -> String {
    format!("FROM busybox\n{}\n", steps.join("\n"))
}

/// The number of entries in a folder of the image store.
fn count(rig: &Rig, folder: &str) -> usize {
    fs::read_dir(rig.path("home/images").join(folder)).unwrap().count()
}

fn a_second_build_runs_nothing_and_gives_the_same_image(rig: Rig) {
    rig.write_context(&[("file", "1")]);
    let steps = ["COPY --chown=7:8 file /", "RUN true", "RUN chown 5:6 /bin", RANDOM];
    let first = rig.build("", &on_busybox(&steps));
    assert_eq!(first.executed(), steps);
    let second = rig.build("", &on_busybox(&steps));
    assert_eq!((second.cached(), &second.digest), (steps.to_vec(), &first.digest));

    let look = "RUN stat -c %u:%g /file /bin >/owners";
    let longer = rig.build("", &on_busybox(&[&steps[..], &[look]].concat()));
    assert_eq!(longer.executed(), [look]);
    assert_eq!(longer.sh("cat /owners /random"), format!("7:8\n5:6\n{}", first.sh("cat /random")));
}

#[test]
fn a_second_build_is_cached_with_root() {
    a_second_build_runs_nothing_and_gives_the_same_image(rig());
}

#[test]
fn a_second_build_is_cached_without_root() {
    a_second_build_runs_nothing_and_gives_the_same_image(rootless_rig());
}

#[test]
fn a_changed_step_runs_again_with_all_that_follow_it() {
    let rig = rig();
    rig.build("", &on_busybox(&[RANDOM, "RUN true", "RUN touch /last"]));
    let changed = rig.build("", &on_busybox(&[RANDOM, "RUN :", "RUN touch /last"]));
    assert_eq!(changed.executed(), ["RUN :", "RUN touch /last"]);
}

#[test]
fn a_run_is_keyed_by_its_variables_user_folder_and_shell() {
    let rig = rig();
    rig.build("", &on_busybox(&["RUN true"]));
    let seen =
        ["ENV A=1", "ENV A=2", "ARG B=1", "USER 5", "WORKDIR /bin", r#"SHELL ["ash", "-c"]"#];
    for instruction in seen {
        let built = rig.build("", &on_busybox(&[instruction, "RUN true"]));
        assert_eq!(built.executed(), ["RUN true"], "{instruction}");
    }
    let built = rig.build("--build-arg B=2", &on_busybox(&["ARG B=1", "RUN true"]));
    assert_eq!(built.executed(), ["RUN true"]);
}

#[test]
fn a_run_is_not_keyed_by_what_it_cannot_see() {
    let rig = rig();
    let first = rig.build("", &on_busybox(&[RANDOM]));
    rig.write_context(&[("unrelated", "")]);
    let flags = "--build-arg UNDECLARED=1 --build-arg http_proxy=http://ok.test --memory 256M";
    let second = rig.build(flags, &on_busybox(&["LABEL a=b", "EXPOSE 80", "CMD sh", RANDOM]));
    assert_eq!(second.executed(), NOTHING);
    assert_ne!(second.digest, first.digest);
}

#[test]
fn a_run_is_keyed_by_its_network() {
    let rig = rig();
    let dockerfile = on_busybox(&["RUN wget -q -O /page http://ok.test || echo offline >/page"]);
    assert_eq!(rig.build("--network none", &dockerfile).sh("cat /page"), "offline\n");
    assert_eq!(rig.build("", &dockerfile).sh("cat /page"), "hello\n");
}

#[test]
fn a_run_is_keyed_by_the_files_that_it_mounts() {
    let rig = rig();
    let step = "RUN --mount=type=bind,source=mounted,target=/m cp /m/file /";
    for (path, contents, runs) in
        [("mounted/file", "1", 1), ("other", "1", 0), ("mounted/file", "2", 1)]
    {
        rig.write_context(&[(path, contents)]);
        let built = rig.build("", &on_busybox(&[step]));
        assert_eq!((built.executed().len(), built.sh("cat /file")), (runs, contents.into()));
    }
}

#[test]
fn a_step_is_keyed_by_the_layers_of_its_base_and_not_by_its_name() {
    let rig = rig();
    rig.build("", &on_busybox(&["RUN true"]));
    rig.add_image("other", Image::busybox());
    assert_eq!(rig.build("", "FROM other\nRUN true").executed(), NOTHING);
    rig.add_image("other", Image::busybox().layer(Layer::new().file("new", "")));
    assert_eq!(rig.build("", "FROM other\nRUN true").executed(), ["RUN true"]);
}

#[test]
fn a_copy_is_keyed_by_names_contents_and_modes_but_not_by_times() {
    let rig = rig();
    rig.write_context(&[("src/file", "1"), (".dockerignore", "src/ignored")]);
    let dockerfile = "FROM scratch\nCOPY src /src";
    rig.build("", dockerfile);
    for (change, runs) in [
        ("touch -d 2001-01-01 file; touch ignored ../outside", 0),
        ("printf 2 >file; touch -d 2001-01-01 file", 1),
        ("chmod +x file", 1),
        ("mv file renamed", 1),
        ("mkdir empty", 1),
        ("ln -s a link", 1),
        ("ln -sfn b link", 1),
    ] {
        rig.host("sh").args(["-ec", &format!("cd {CONTEXT}/src; {change}")]).ok();
        assert_eq!(rig.build("", dockerfile).executed().len(), runs, "{change}");
    }
}

#[test]
fn a_copy_from_a_stage_that_ran_again_is_cached_if_its_files_are_the_same() {
    let rig = rig();
    let dockerfile = |run| format!("FROM busybox AS a\n{run}\nFROM scratch\nCOPY --from=a /out /");
    let first = rig.build("", &dockerfile("RUN echo 1 >/out"));
    let same = rig.build("", &dockerfile("RUN echo 1 | tee /out"));
    assert_eq!((same.cached(), &same.digest), (vec!["COPY --from=a /out /"], &first.digest));
    assert_eq!(rig.build("", &dockerfile("RUN echo 2 >/out")).cached(), NOTHING);
}

#[test]
fn a_linked_copy_stays_cached_on_other_layers() {
    let rig = rig();
    rig.write_context(&[("file", "linked")]);
    let copy = "COPY --link file /app/";
    rig.build("", &format!("FROM scratch\n{copy}"));
    let built = rig.build("", &on_busybox(&["RUN mkdir /app; echo own >/app/own", copy]));
    assert_eq!(
        (built.cached(), built.sh("cat /app/own /app/file")),
        (vec![copy], "own\nlinked".into())
    );
    assert_eq!(built.top_layer_paths(), ["app", "app/file"]);
}

#[test]
fn no_cache_runs_every_step_and_later_builds_get_its_results() {
    let rig = rig();
    let first = rig.build("", &on_busybox(&[RANDOM]));
    let fresh = rig.build("--no-cache", &on_busybox(&[RANDOM]));
    assert_ne!(fresh.sh("cat /random"), first.sh("cat /random"));
    assert_eq!(rig.build("", &on_busybox(&[RANDOM])).digest, fresh.digest);
}

#[test]
fn a_failed_build_keeps_the_steps_before_the_failure_and_not_that_one() {
    let rig = rig();
    let fetch = "RUN touch /partial; wget -q http://ok.test/late";
    rig.try_build("", &on_busybox(&[RANDOM, fetch])).error("build-failed");
    rig.write("www/late", "");
    assert_eq!(rig.build("", &on_busybox(&[RANDOM, fetch])).executed(), [fetch]);
}

#[test]
fn two_builds_at_once_run_a_step_once() {
    let rig = rig();
    rig.write_context(&[("Dockerfile", &on_busybox(&[RANDOM, HELD]))]);
    let first = HeldBuild::start(&rig, "first").wait_for("held2");
    let second = HeldBuild::start(&rig, "second").wait_for("cached");
    let (first, second) = (first.release(), second.release());
    assert_eq!(first["image"]["digest"], second["image"]["digest"]);
    assert_eq!([&first, &second].map(|report| report["steps"][2]["cached"] == true), [false, true]);
}

#[test]
fn agents_and_the_operator_share_no_step() {
    let rig = rig();
    rig.configure("");
    let dockerfile = on_busybox(&["RUN --mount=type=cache,target=/c ls /c >/found; touch /c/left"]);
    for caller in ["", "--agent ada", "--agent bob"] {
        // The network is part of a step's key, and its default differs between callers.
        let flags = format!("--network none {caller}");
        let built = rig.build(&flags, &dockerfile);
        assert_eq!((built.cached().len(), built.sh("cat /found")), (0, String::new()), "{caller}");
        assert_eq!(rig.build(&flags, &dockerfile).executed(), NOTHING);
    }
}

#[test]
fn steps_that_no_image_keeps_are_evicted_down_to_the_caches_size() {
    let rig = rig();
    rig.write("home/config.toml", "[images]\ncache_size = '3M'\n");
    let write = |name| format!("RUN yes | head -c 2000000 >/{name}");
    let [a, b, kept] = ["a", "b", "kept"].map(write);
    rig.try_build("", &on_busybox(&[&a, &b, "RUN false"])).error("build-failed");
    rig.build("", &on_busybox(&[&kept]));
    assert_eq!(rig.build("", &on_busybox(&[&kept])).executed(), NOTHING);
    assert_eq!(rig.build("", &on_busybox(&[&a, &b])).executed(), [&b]);
}

fn a_prune_clears_steps_and_cache_mounts(rig: Rig) {
    let step = "RUN --mount=type=cache,target=/c ls /c >/found; yes | head -c 2097152 >/c/left";
    let dockerfile = on_busybox(&["RUN touch /owned; chown 7 /owned", step]);
    let digest = rig.build("", &dockerfile).digest;
    let report = rig.pinfold("image prune").ok();
    assert!(report.starts_with("removed 0 images and 3 build steps, freed 2"), "{report}");

    rig.pinfold(&format!("image rm {digest}")).ok();
    assert_eq!(["layers", "steps", "tmp"].map(|folder| count(&rig, folder)), [1, 0, 0]);
    let again = rig.build("", &dockerfile);
    assert_eq!((again.cached().len(), again.sh("cat /found")), (0, String::new()));
}

#[test]
fn a_prune_clears_the_cache_with_root() {
    a_prune_clears_steps_and_cache_mounts(rig());
}

#[test]
fn a_prune_clears_the_cache_without_root() {
    a_prune_clears_steps_and_cache_mounts(rootless_rig());
}

#[test]
fn a_prune_and_a_rebuild_do_not_harm_a_build_that_is_running() {
    let rig = rig();
    let write = "RUN echo early >/early";
    rig.write_context(&[("Dockerfile", &on_busybox(&[write, HELD]))]);
    let running = HeldBuild::start(&rig, "running").wait_for("held2");
    rig.build("--no-cache", &on_busybox(&[write]));
    rig.pinfold("image prune").ok();
    running.release();
    assert_eq!(rig.sh("--image running", "cat /early /released").ok(), "early\nyes");
}

#[test]
fn a_killed_build_leaves_only_its_finished_steps() {
    let rig = rig();
    let dockerfile = on_busybox(&[RANDOM, HELD]);
    rig.write_context(&[("Dockerfile", &dockerfile)]);
    drop(HeldBuild::start(&rig, "killed").wait_for("held2"));
    assert_eq!(["images", "layers", "tmp"].map(|folder| count(&rig, folder)), [1, 2, 0]);
    rig.write("www/release", "");
    assert_eq!(rig.build("", &dockerfile).executed(), [HELD]);
}

#[test]
fn a_build_syncs_its_layers_once_and_a_cached_one_writes_nothing() {
    let rig = rig();
    let dockerfile = "FROM scratch\nCOPY file /a\nCOPY file /b\nCOPY file /c";
    rig.write_context(&[("file", ""), ("Dockerfile", dockerfile)]);
    let trace = || {
        let mut strace = rig.host("strace");
        strace.args(["-f", "-y", "-e", "trace=%file,fsync,syncfs", "-o", "trace"]);
        strace.arg(rig.program()).args(["image", "build", CONTEXT, "--tag", "app"]).ok();
        let trace = rig.read("trace");
        Vec::from_iter(
            trace.lines().filter(|call| call.contains("/home/images")).map(str::to_owned),
        )
    };
    let calls = trace();
    let position = |words: [&str; 2]| {
        calls.iter().position(|call| words.iter().all(|word| call.contains(word))).unwrap()
    };
    let sync = position(["syncfs(", ""]);
    assert!(
        sync < position(["/synced", "O_CREAT"]) && sync < position(["rename", "images/images/"])
    );
    assert_eq!(calls.iter().filter(|call| call.contains("syncfs(")).count(), 1);

    let mut calls = trace();
    let writes = ["sync(", "syncfs(", "O_CREAT", "mkdir", "rename", "unlink"];
    calls.retain(|call| writes.iter().any(|word| call.contains(word)));
    assert_eq!(calls, NOTHING);
}

#[test]
fn a_cache_mount_starts_afresh_when_its_source_changes() {
    let rig = rig();
    let dockerfile = "FROM scratch AS seed\nCOPY version /seed/\nFROM busybox
RUN --mount=type=cache,target=/c,from=seed,source=/seed cp /c/version /version && touch /c/used";
    for version in ["old", "new"] {
        rig.write_context(&[("version", version)]);
        assert_eq!(rig.build("", dockerfile).sh("cat /version"), version);
    }
}

#[test]
fn a_step_that_runs_on_the_hosts_programs_is_never_cached() {
    let rig = rig();
    rig.session("--image host").cli("snapshot @ mine").ok();
    for _ in 0..2 {
        assert_eq!(rig.build("", "FROM mine\nRUN touch /a\n").executed(), ["RUN touch /a"]);
    }
}
