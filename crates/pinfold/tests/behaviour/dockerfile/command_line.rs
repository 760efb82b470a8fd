//! The flags of `pinfold image build`, and what it prints.

use std::fs::{self, File};
use std::process::Stdio;

use serde_json::{Value, json};

use super::{rig, rootless_rig};
use crate::registry::{LOGIN, Registry};
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, eventually, with_input};

fn run_in(rig: &Rig, image: &str, script: &str) -> String {
    rig.sh(&format!("--image {}", image.trim()), script).ok()
}

/// The lines of progress, with `TIME` in place of each step's time.
fn without_times(progress: &str) -> Vec<String> {
    let mask = |line: &str| match line.rsplit_once(" in ") {
        Some((start, time)) if time.starts_with(|c: char| c.is_ascii_digit()) => {
            let (number, unit) = time.trim_end_matches(')').split_once(' ').unwrap();
            assert!(number.parse::<f64>().is_ok() && ["ms", "s"].contains(&unit), "{line}");
            format!("{start} in TIME{}", if time.ends_with(')') { ")" } else { "" })
        }
        _ => line.to_owned(),
    };
    progress.lines().filter(|line| line.starts_with('[')).map(mask).collect()
}

#[test]
fn progress_shows_each_step_its_time_and_whether_it_was_cached() {
    let rig = rig();
    let dockerfile = "FROM busybox\nRUN echo one; printf two\nENV A=b\n";
    let first = without_times(&rig.build("", dockerfile).progress);
    assert!(first[0].starts_with("[1/3] FROM busybox ("), "{first:?}");
    let run =
        ["[2/3] RUN echo one; printf two", "[2/3] | one", "[2/3] | two", "[2/3] done in TIME"];
    assert_eq!(first[1..5], run);
    assert!(first[5].starts_with("[3/3] ENV A=b ("), "{first:?}");

    let second = without_times(&rig.build("", dockerfile).progress);
    assert_eq!(second[1], "[2/3] RUN echo one; printf two (cached in TIME)");
    assert_eq!(second.len(), 3);
}

#[test]
fn standard_output_has_only_the_digest_and_quiet_prints_nothing_else() {
    let rig = rig();
    let output = rig.try_build("-q", "FROM busybox\nRUN echo noise | tee /made\n");
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let digest = output.ok();
    assert!(digest.starts_with("sha256:") && digest.lines().count() == 1, "{digest}");
    assert_eq!(run_in(&rig, &digest, "cat /made"), "noise\n");
}

#[test]
fn the_output_of_stages_side_by_side_comes_in_whole_labelled_lines() {
    let rig = rig();
    let stage = |name: &str| {
        let halves = format!("printf {name}; sleep 0.01; echo -{name}");
        format!(
            "FROM busybox AS {name}\nRUN for i in $(seq 20); do {halves}; done; touch /{name}\n"
        )
    };
    let last = "FROM scratch\nCOPY --from=left /left /\nCOPY --from=right /right /\n";
    let progress = rig.build("", &format!("{}{}{last}", stage("left"), stage("right"))).progress;
    let count = |wanted: &str| progress.lines().filter(|line| *line == wanted).count();
    assert_eq!(count("[2/7 left] | left-left"), 20, "{progress}");
    assert_eq!(count("[4/7 right] | right-right"), 20, "{progress}");
}

#[test]
fn a_step_cannot_drive_the_terminal() {
    let dockerfile = "FROM busybox\nRUN printf 'a\\033[2Jb\\tc\\302\\233\\n' # \x1b]0;title\x07\nRUN printf '\\033c'; false\n";
    let printed = rig().try_build("", dockerfile).error("build-failed");
    assert!(printed.contains("| a\\u{1b}[2Jb\tc\\u{9b}\n"), "{printed}");
    assert!(!printed.contains(|c: char| c.is_control() && c != '\n' && c != '\t'), "{printed:?}");
}

#[test]
fn a_failure_shows_its_line_and_last_output_even_when_quiet() {
    let rig = rig();
    let output = rig.try_build("-q -t made", "FROM busybox\n\n# fails\nRUN seq 1 100; exit 3\n");
    assert_eq!((output.status.code(), &*output.stdout), (Some(1), &b""[..]));
    let printed = output.error("build-failed");
    assert!(printed.contains("Dockerfile:4: RUN seq 1 100; exit 3: it exited with 3"), "{printed}");
    let lines: Vec<_> = printed.lines().map(str::trim).collect();
    assert!(lines.contains(&"99") && lines.contains(&"100") && !lines.contains(&"1"), "{printed}");
    assert!(!rig.pinfold("image ls").ok().contains("made"));
}

#[test]
fn json_has_each_step_and_its_signed_outcome_even_after_a_failure() {
    let rig = rig();
    let output = rig.try_build("--json", "FROM busybox\nRUN echo fine\nRUN exit 3\nRUN never\n");
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (&result["image"], &result["error"]["code"]),
        (&json!(null), &json!("build-failed"))
    );
    let [_from, fine, failed] = &result["steps"].as_array().unwrap()[..] else {
        panic!("{result}")
    };
    assert_eq!((&fine["line"], &fine["instruction"]), (&json!(2), &json!("RUN echo fine")));
    assert!(fine["duration_ms"].is_u64() && failed["duration_ms"].is_null());
    assert_eq!(fine["outcomes"][0]["stdout"], "fine\n");
    assert_eq!(failed["outcomes"][0]["exit_code"], 3);
    for step in [fine, failed] {
        pinfold::verify(&step["outcomes"][0].to_string()).unwrap();
    }
}

#[test]
fn tags_labels_arguments_and_a_target_reach_the_build() {
    let rig = rootless_rig();
    let dockerfile =
        "FROM busybox AS first\nARG A=a B=b C=c\nRUN echo $A $B $C >/made\nFROM busybox\n";
    let flags = "-t one -t two:v2 --target first --label k=v=w --label bare \
                 --build-arg A=x=y --build-arg B --build-arg C";
    rig.build_command(flags, dockerfile).env("B", "from shell").env_remove("C").ok();
    for name in ["one", "two:v2"] {
        assert_eq!(run_in(&rig, name, "cat /made"), "x=y from shell c\n");
    }
    let labels = rig.build(flags, dockerfile).config()["config"]["Labels"].take();
    assert_eq!(labels, json!({"k": "v=w", "bare": ""}));
}

#[test]
fn a_dockerfile_outside_the_context_brings_its_own_ignore_file() {
    let rig = rig();
    rig.write_context(&[("a", ""), ("b", ""), (".dockerignore", "a")]);
    rig.write("other/app.Dockerfile", "FROM busybox\nCOPY a* b* /copied/\n");
    let listing = || {
        let digest = rig.pinfold("image build context -f other/app.Dockerfile").ok();
        run_in(&rig, &digest, "ls /copied")
    };
    assert_eq!(listing(), "b\n");
    rig.write("other/app.Dockerfile.dockerignore", "b");
    assert_eq!(listing(), "a\n");
}

#[test]
fn standard_input_can_hold_the_dockerfile_or_the_context() {
    let rig = rig();
    rig.write_context(&[("word", "hello"), ("sub/Other", "FROM busybox\nCOPY word /\n")]);
    let build = |words: &str, input: &[u8]| with_input(&mut rig.pinfold(words), input);
    let copies = b"FROM busybox\nCOPY word /\n";
    assert_eq!(run_in(&rig, &build("image build context -f -", copies).ok(), "cat /word"), "hello");

    let alone = build("image build -", b"FROM busybox\nRUN echo alone >/word\n").ok();
    assert_eq!(run_in(&rig, &alone, "cat /word"), "alone\n");
    assert!(build("image build -", copies).error("file-not-found").contains("stdin:2"));

    for tar_flags in ["-c", "-cz"] {
        let tar = rig.host("tar").args(["-C", "context", tar_flags, "."]).output().unwrap().stdout;
        let digest = build("image build - -f sub/Other", &tar).ok();
        assert_eq!(run_in(&rig, &digest, "cat /word"), "hello");
    }
    build("image build - -f -", copies).error("invalid-job");
}

#[test]
fn a_dockerfile_past_the_limit_is_refused_however_it_arrives() {
    let rig = rig();
    let long = format!("FROM busybox\n{}RUN false\n", "# a comment\n".repeat(200_000));
    for words in ["image build -", "image build . -f -"] {
        with_input(&mut rig.pinfold(words), long.as_bytes()).error("invalid-dockerfile");
    }
}

#[test]
fn a_build_secret_comes_from_a_file_or_a_variable() {
    let rig = rig();
    rig.write("token", "from-a-file");
    let mounts =
        ["a", "b", "C"].map(|id| format!("--mount=type=secret,id={id},required")).join(" ");
    let dockerfile =
        format!("FROM busybox\nRUN {mounts} cd /run/secrets; cat a b C | rev >/seen\n");
    let flags = "--secret id=a,src=token --secret type=env,id=b,env=B --secret id=C";
    let mut build = rig.build_command(flags, &dockerfile);
    let digest = build.env("B", "+from-env").env("C", "+by-its-id").ok();
    assert_eq!(run_in(&rig, &digest, "rev /seen").trim(), "from-a-file+from-env+by-its-id");
}

#[test]
fn a_mistaken_secret_flag_is_refused_without_being_quoted() {
    let rig = rig();
    for flag in
        ["id=a,value=hunter2", "id=a,env=hunter2", "TOKEN=hunter2", "src=hunter2", "hunter2"]
    {
        let printed =
            rig.try_build(&format!("--secret {flag}"), "FROM busybox\n").error("invalid-job");
        assert!(printed.contains("--secret") && !printed.contains("hunter2"), "{printed}");
    }
    assert!(
        rig.try_build("--secret id=a,src=absent", "FROM busybox\n").error("io").contains("absent")
    );
}

#[test]
fn a_step_has_the_internet_unless_a_flag_narrows_it() {
    let rig = rig();
    let dockerfile = "FROM busybox\nRUN wget -qO /page http://ok.test\n";
    let build = |flags: &str| rig.try_build(&format!("--no-cache {flags}"), dockerfile);
    for flags in ["", "--network default", "--allow ok.test:80", "--deny other.test"] {
        assert_eq!(run_in(&rig, &build(flags).ok(), "cat /page"), "hello\n", "{flags}");
    }
    for flags in ["--network none", "--allow other.test", "--deny ok.test"] {
        let printed = build(flags).error("build-failed");
        assert!(printed.contains("warning: denied ok.test"), "{flags}: {printed}");
    }
    build("--network none --allow ok.test:80").error("invalid-job");
    assert!(build("--network host").error("invalid-job").contains("--allow-private"));
}

/// The registry is on this machine's loopback, and the build has no step that could use a network.
#[test]
fn a_base_is_pulled_with_a_login_and_again_only_with_pull() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, true);
    let publish = |word: &str| {
        let image = Image::busybox().layer(Layer::new().file("word", word));
        registry.push(&rig, &image.save(&rig.path(word)), "parent");
    };
    let dockerfile = format!("FROM {}/parent\n", registry.address);
    let word = |flags: &str| {
        let flags = format!("--network none --registry-auth login {flags}");
        run_in(&rig, &rig.try_build(&flags, &dockerfile).ok(), "cat /word")
    };
    publish("old");
    rig.try_build("--network none", &dockerfile).error("registry-auth");
    rig.write("login", LOGIN);
    assert_eq!(word(""), "old");
    publish("new");
    assert_eq!(word("--no-cache"), "old");
    assert_eq!(word("--pull"), "new");
}

/// A tag that moved during a build would otherwise give its stages different images.
#[test]
fn an_image_is_fetched_once_however_often_it_is_named() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, false);
    registry.push(&rig, rig.busybox(), "parent");
    let name = format!("{}/parent", registry.address);
    let dockerfile = format!(
        "FROM {name} AS first\nFROM {name}:latest\nCOPY --from=first /bin/busybox /a\n\
         COPY --from={name} /bin/busybox /b"
    );
    rig.build("--network none --pull", &dockerfile);
    let requests = || {
        let log = rig.read("registry.log");
        log.lines()
            .filter(|line| line.contains("/manifests/latest") && line.contains("pinfold"))
            .count()
    };
    eventually("the registry logs the request", || requests() > 0);
    assert_eq!(requests(), 1);
}

#[test]
fn the_limit_flags_apply_to_each_step() {
    let rig = rig();
    let flags = "--memory 100M --cpus 0.5 --disk 64M --pids 77 --timeout 90s";
    let built = rig.build(flags, "FROM busybox\nRUN true\n");
    let limits = built.steps[1].outcomes[0].provenance.limits.unwrap();
    assert_eq!((limits.memory_mib, limits.cpu_millicores, limits.scratch_disk_mib), (100, 500, 64));
    assert_eq!((limits.pids, limits.max_duration_ms), (77, 90_000));
}

#[test]
fn a_step_that_needs_approval_says_how_to_give_it() {
    let rig = rig();
    rig.configure("budget.approval_threshold_usd = 100");
    let mut build = rig.build_command("-q --agent ada --max-cost 101", "FROM busybox\nRUN true\n");
    build.stdout(Stdio::piped()).stderr(File::create(rig.path("progress")).unwrap());
    let build = build.spawn().unwrap();
    eventually("it waits", || rig.read("progress").contains("or `deny`"));
    let progress = rig.read("progress");
    rig.pinfold(progress.split('`').nth(1).unwrap().strip_prefix("pinfold ").unwrap()).ok();
    assert!(build.wait_with_output().unwrap().ok().starts_with("sha256:"));
}

#[test]
fn a_folder_hides_a_catalogue_name_only_if_it_has_a_dockerfile() {
    let rig = rig();
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    fs::create_dir(rig.path("runner-python")).unwrap();
    // The catalogue's recipe is the only thing here that could want a source for pip.
    let printed = rig.pinfold("image build runner-python").error("build-failed");
    assert!(printed.contains("pip"), "{printed}");
    rig.pinfold("image build ./runner-python").error("invalid-dockerfile");
    rig.write("runner-python/Dockerfile", "FROM busybox\n");
    rig.pinfold("image build runner-python").ok();
}

#[test]
fn a_recipe_takes_several_tags_and_refuses_a_dockerfiles_flags() {
    let rig = rig();
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    rig.write("r.toml", "base = 'busybox'\nrun = ['echo made >/made']");
    for flags in ["--no-cache", "--build-arg A=b", "--allow ok.test", "--agent ada", "--memory 1G"]
    {
        let printed = rig.pinfold(&format!("image build r.toml {flags}")).error("invalid-job");
        assert!(printed.contains("a recipe takes only"), "{printed}");
    }
    rig.pinfold("image build r.toml -t one -t two").ok();
    assert_eq!(run_in(&rig, "one", "cat /made"), run_in(&rig, "two", "cat /made"));
}

#[test]
fn dockers_other_habits_get_their_cure() {
    let rig = rig();
    rig.write_context(&[("Dockerfile", "FROM busybox\n")]);
    for (words, code, cure) in [
        ("context/Dockerfile", "invalid-job", "-f context/Dockerfile"),
        ("context --push", "invalid-job", "pinfold image push"),
        ("context --progress=plain", "invalid-job", "leave it out"),
        ("context --platform linux/arm64", "invalid-job", "this machine's architecture"),
        ("context -t UPPER", "invalid-reference", "--tag"),
        ("https://ok.test/project.git", "unsupported", "clone"),
    ] {
        let printed = rig.pinfold(&format!("image build {words}")).error(code);
        assert!(printed.contains(cure), "{printed}");
    }
}
