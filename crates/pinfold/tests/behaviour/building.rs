//! `pinfold image build`, `check`, `catalogue` and `push`, and the labels.

use std::process::Command;

use serde_json::{Map, Value, json};

use crate::registry::{LOGIN, Registry};
use crate::rig::image::{Image, Layer};
use crate::rig::packages::Sources;
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig, image};

const PURPOSE: &str = "io.cynodeai.sandbox.purpose";
const AGENT: &str = "io.cynodeai.sandbox.agent-compatible";

fn rows(rig: &Rig, words: &str) -> Vec<Value> {
    let output = rig.pinfold(&format!("image {words} --json")).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

/// With sources of its own, so that the machine's are not used.
fn offline() -> Rig {
    let rig = Rig::new();
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    rig
}

#[test]
fn a_built_image_runs_and_other_tools_read_it() {
    let rig = offline();
    rig.write("recipe/hello", "#!/bin/sh\necho \"$WORD $(cat /made /etc/motd) $(id -u)\"");
    let recipe = json!({
        "base": rig.busybox(),
        "files": {"/opt/hello": {"from": "hello", "executable": true}, "/etc/motd": {"content": "$(text)"}},
        "run": ["printf %s $WORD >/made", "rm /bin/vi"],
        "env": {"WORD": "hi"}, "labels": {"team": "a"}, "user": "77", "command": ["/opt/hello"],
    });
    rig.write("recipe/r.json", recipe.to_string());
    let digest = rig.pinfold("image build recipe/r.json --tag made:v1").ok();
    let says = |rig: &Rig, image: &str| {
        assert_eq!(rig.pinfold(&format!("run --image {image}")).ok(), "hi hi$(text) 77\n");
        rig.sh(&format!("--image {image}"), "[ ! -e /bin/vi -a ! -e /.pinfold-build ]").ok();
    };
    says(&rig, &digest);

    rig.pinfold("image save made:v1 made.tar").ok();
    let inspect = |words: &str| rig.shell(&format!("skopeo inspect {words} | jq -c .Labels")).ok();
    assert_eq!(inspect("oci-archive:made.tar"), "{\"team\":\"a\"}\n");

    let registry = Registry::start(&rig, true);
    let push = format!("image push made:v1 {}/team/made:v1", registry.address);
    rig.pinfold(&push).error("registry-auth");
    rig.write("login", LOGIN);
    let pushed = rig.pinfold(&format!("{push} --registry-auth login")).ok();
    assert_eq!(rig.pinfold(&format!("{push} --registry-auth login")).ok(), pushed);
    let remote = format!("--tls-verify=false --creds {LOGIN} docker://{}", pushed.trim());
    assert_eq!(inspect(&remote), "{\"team\":\"a\"}\n");
    let other = Rig::new();
    other.write("login", LOGIN);
    says(&other, &format!("{pushed} --registry-auth login"));
}

#[test]
fn a_build_on_a_snapshot_of_host_keeps_its_settings() {
    let rig = offline();
    rig.session("--image host").cli("snapshot @ mine:v1").ok();
    let command = ["sh", "-c", "echo $WORD $LANG"];
    let recipe = json!({"base": "mine:v1", "env": {"WORD": "hi"}, "command": command});
    rig.write("r.json", recipe.to_string());
    let digest = rig.pinfold("image build r.json").ok();
    assert_eq!(rig.pinfold(&format!("run --image {digest}")).ok(), "hi C.UTF-8\n");
}

#[test]
fn a_failed_build_says_why_and_leaves_no_image() {
    let rig = offline();
    let build = |text: &str| {
        rig.write("r.toml", text.replace("BASE", &format!("base = '{}'\n", rig.busybox())));
        rig.pinfold("image build r.toml --tag made").output().unwrap()
    };
    assert!(
        build("BASE run = ['echo no luck >&2; false']").error("build-failed").contains("no luck")
    );
    assert!(
        build("BASE run = ['wget -q other.test']")
            .error("build-failed")
            .contains("other.test was denied")
    );
    assert!(build("BASE packges = {}").error("invalid-recipe").contains("`packages`"));
    assert!(build("BASE files.'/a'.from = 'absent'").error("io").contains("absent"));
    for text in [
        "",
        "BASE bootstrap = true",
        "base = 'host'",
        "BASE files.a.content = ''",
        "BASE env.'A=B' = ''",
        "BASE user = ''",
        "BASE files.'/tmp/a'.content = ''",
    ] {
        build(text).error("invalid-recipe");
    }
    assert!(rig.pinfold("image build runner").error("image-not-found").contains("runner-agent"));
    assert_eq!(rows(&rig, "ls").len(), 1, "only the base");
    assert_eq!(rig.path("home/jobs").read_dir().unwrap().count(), 0);
}

/// The command that builds a recipe on busybox.
fn build_recipe(rig: &Rig, mut recipe: Value) -> Command {
    recipe["base"] = rig.busybox().into();
    rig.write("r.json", recipe.to_string());
    rig.pinfold("image build r.json --tag made")
}

#[test]
fn a_failure_names_its_line_and_stops_the_rest() {
    let rig = offline();
    let run = ["true", "seq 100; exit 7", "echo $((6 * 7))00"];
    let shown = build_recipe(&rig, json!({"run": run})).error("build-failed");
    assert!(shown.contains(r#"cannot run "seq 100; exit 7": it exited with 7"#), "{shown}");
    assert!(!shown.contains("4200"), "{shown}");
}

#[test]
fn a_recipe_has_the_time_limit_of_the_settings() {
    let rig = Rig::new();
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']\ntimeout = '1s'");
    let shown = build_recipe(&rig, json!({"run": ["sleep 100"]})).error("build-failed");
    assert!(shown.contains("raise `timeout` under [packages]"), "{shown}");
}

#[test]
fn lines_share_tmp_and_background_processes_and_neither_is_kept() {
    let rig = offline();
    let run = [
        "mkfifo ~/pipe; echo \"it's on\" >/tmp/pipe & cd /bin; A=1",
        "cat /tmp/pipe >/made; echo $PWD $A >>/made",
    ];
    build_recipe(&rig, json!({"run": run})).ok();
    let seen =
        rig.sh("--profile dev --image made", "cat /made; ls -A /tmp; ls -A / | grep pinfold; true");
    assert_eq!(seen.ok(), "it's on\n/workspace\n");
}

#[test]
fn the_workspace_is_kept_only_if_the_lines_have_used_it() {
    let rig = offline();
    for (line, owner) in [("true", "77\n"), ("touch made", "0\n"), ("chown 5 .", "5\n")] {
        build_recipe(&rig, json!({"run": [line]})).ok();
        assert_eq!(rig.sh("--profile dev -u 77 --image made", "stat -c %u /workspace").ok(), owner);
    }
}

#[test]
fn a_recipe_is_built_afresh_each_time() {
    let rig = offline();
    let build = || {
        build_recipe(&rig, json!({"run": ["cat /proc/sys/kernel/random/uuid >/made"]})).ok();
        rig.sh("--image made", "cat /made").ok()
    };
    assert_ne!(build(), build());
}

#[test]
fn a_recipes_files_go_in_any_number_of_folders_and_through_links() {
    let rig = offline();
    build_recipe(&rig, json!({"run": ["ln -s bin /linked"]})).ok();
    let paths = (0..300).map(|number| format!("/opt/{number}/file")).chain(["/linked/file".into()]);
    let files: Map<_, _> = paths.map(|path| (path, json!({"content": "x"}))).collect();
    rig.write("r.json", json!({"base": "made", "files": files}).to_string());
    rig.pinfold("image build r.json --tag made").ok();
    assert_eq!(rig.sh("--image made", "cat /opt/*/file /bin/file").ok(), "x".repeat(301));
}

#[test]
fn an_ordinary_user_installs_packages_with_their_true_owners() {
    let rig = Rig::under(ROOTLESS);
    let sources = Sources::serve(&rig);
    rig.configure(&sources.settings());
    rig.give_to_caller("home");
    let recipe = format!("base = '{}'\npackages.apt = ['greeter']", image::fixture("debian"));
    rig.write("r.toml", recipe);
    rig.pinfold("image build r.toml --tag made").ok();
    let seen = rig.sh("--profile dev --image made", "stat -c %U /usr/bin/greeter; greeter");
    assert_eq!(seen.ok(), "mail\nfrom apt\n");
}

#[test]
fn a_user_with_no_subordinate_ids_is_refused_with_the_cure() {
    let rig = Rig::new();
    let user = |words: &str| {
        let mut command = rig.pinfold_as_user(words);
        command.env("PINFOLD_HOME", "user-home");
        command
    };
    user("image ls").ok();
    rig.write("user-home/config.toml", "[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    rig.write("r.toml", format!("base = '{}'\nrun = ['chown 5 /bin']", rig.busybox()));
    let refusal = user("image build r.toml --tag made").error("unsupported");
    assert!(refusal.contains("subordinate") && !refusal.contains("strict"), "{refusal}");
}

#[test]
fn a_build_keeps_true_owners_and_its_sources() {
    let rig = Rig::new();
    let sources = Sources::serve(&rig);
    let bare = "run = ['rm -f /etc/apt/sources.list /etc/apt/sources.list.d/*']";
    rig.write("bare.toml", format!("base = '{}'\n{bare}", image::fixture("debian")));
    rig.pinfold("image build bare.toml --tag bare").ok();
    rig.write("r.toml", "base = 'bare'\npackages.apt = ['greeter']");
    rig.pinfold("image build r.toml --tag made").ok();

    let address = sources.url.strip_prefix("http://").unwrap();
    let flags =
        format!("--profile dev --image made --allow {address} --allow-private 127.0.0.1/32");
    let script = "stat -c %U /usr/bin/greeter; rm /usr/bin/greeter
        { apt-get update && apt-get install --yes --reinstall greeter; } >&2 && greeter";
    assert_eq!(rig.sh(&flags, script).ok(), "mail\nfrom apt\n");
}

#[test]
fn check_names_what_is_missing_and_fails() {
    let rig = Rig::new();
    let missing = |words: &str| {
        let mut rows = rows(&rig, &format!("check {words}"));
        rows.retain(|row| row["met"] == false);
        let status = rig.pinfold(&format!("image check {words}")).output().unwrap().status.code();
        (
            status,
            rows.iter().map(|row| row["name"].as_str().unwrap()).collect::<Vec<_>>().join(", "),
        )
    };
    assert_eq!(missing(rig.busybox()), (Some(1), "zip, a TLS trust store".into()));

    let whole = Layer::new()
        .owned(
            "bin/zip",
            "#!/bin/busybox ash\necho UEsFBgAAAAAAAAAAAAAAAAAAAAAAAA== | base64 -d >$1",
            0o755,
            (0, 0),
        )
        .file("etc/ssl/certs/ca-certificates.crt", "x");
    // Busybox's shell would find its own programs without their links.
    let with_shell = |functions: &str| {
        let shell = format!("#!/bin/busybox ash\nexec /bin/busybox ash -c \"{functions}; $2\"");
        Image::busybox().layer(Layer::new().owned("bin/sh", shell, 0o755, (0, 0)))
    };
    let whole = with_shell("date() { false; }").layer(whole).save(&rig.path("whole"));
    assert_eq!(missing(&whole), (Some(0), "date".into()));
    let lacking = "date, bash, jq, git, python3, the agent-compatible label";
    assert_eq!(missing(&format!("{whole} --profile agent")), (Some(1), lacking.into()));

    let idle =
        with_shell("cp() { true; }; unzip() { true; }; chown() { false; }").save(&rig.path("idle"));
    assert_eq!(missing(&idle).1, "cp, chown, zip, unzip, a TLS trust store");
    let bare = Image::busybox().layer(Layer::new().file("bin/.wh.sh", "")).save(&rig.path("bare"));
    assert!(
        rows(&rig, &format!("check {bare} --profile agent")).iter().all(|row| row["met"] == false)
    );
}

#[test]
fn labels_are_read_at_pull_and_choose_an_image() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, false);
    for (name, filler, labels) in [
        ("large", 99_000, json!({PURPOSE: "go-tools, build", AGENT: "true"})),
        ("small", 0, json!({PURPOSE: "build", AGENT: "false"})),
    ] {
        let layer = Layer::new().file("name", name).file("filler", vec![1; filler]);
        let source =
            Image::busybox().layer(layer).config(json!({"Labels": labels})).save(&rig.path(name));
        rig.pinfold(&format!("image pull {}", registry.push(&rig, &source, name))).ok();
    }
    let [fit] = &rows(&rig, "ls --agent-compatible")[..] else { panic!() };
    assert_eq!(fit["purpose"], json!(["go-tools", "build"]));
    assert_eq!(rows(&rig, "ls --purpose build").len(), 2);
    assert!(rig.pinfold("image ls").ok().contains("yes     go-tools,build"));
    assert_eq!(rig.pinfold("run --purpose build -- cat /name").ok(), "small");
    assert_eq!(rig.pinfold("run --purpose go-tools -- cat /name").ok(), "large");
    rig.pinfold("run --purpose go -- true").error("image-not-found");
}

#[test]
fn a_well_known_name_is_a_pinned_digest_and_never_a_registrys() {
    let rig = Rig::new().online();
    let refusal = rig.sh("--image runner-base", "true").error("image-not-found");
    assert!(refusal.contains("pinfold image build runner-base"), "{refusal}");
    rig.pinfold("image pull cowboy/runner-base").error("image-not-found");
    assert!(!rig.read("dns.log").contains("docker"));

    let set = |image: &str| {
        let entries = rows(&rig, &format!("catalogue runner-base {image}"));
        entries.into_iter().find(|entry| entry["name"] == "runner-base").unwrap()["digest"].clone()
    };
    let first = set(rig.busybox());
    rig.pinfold("image prune").ok();
    rig.pinfold("image rm runner-base").error("image-pinned");
    let ran = rig.sh("--image cowboy/runner-base", "true");
    assert_eq!(json!(ran.receipt.unwrap().image_digest), first);

    let second = set(&Image::busybox().layer(Layer::new().file("new", "")).save(&rig.path("new")));
    rig.pinfold("image prune").ok();
    let left: Vec<_> = rows(&rig, "ls").iter().map(|image| image["digest"].clone()).collect();
    assert_eq!(left, [second]);

    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    rig.write("r.toml", "base = 'runner-base'");
    rig.pinfold("image build r.toml --tag cowboy/runner-base").ok();
    rig.pinfold("image prune").ok();
    assert!(matches!(&rows(&rig, "ls")[..], [built] if built["digest"] != left[0]));

    rig.pinfold("image save runner-base base.tar").ok();
    let other = Rig::new();
    other.pinfold("image load").arg(rig.path("base.tar")).ok();
    other.pinfold("image rm runner-base").error("image-pinned");
}

#[test]
fn a_dockerfile_starts_from_a_well_known_name_and_can_take_one() {
    let rig = Rig::new().online_with_one_server();
    rig.pinfold(&format!("image catalogue runner-base {}", rig.busybox())).ok();
    let built = rig.build("--tag cowboy/runner-base", "FROM runner-base\nRUN touch /made\n");
    rig.pinfold("image prune").ok();
    assert!(matches!(&rows(&rig, "ls")[..], [image] if image["digest"] == *built.digest));
    rig.pinfold("image rm runner-base").error("image-pinned");
}

#[test]
fn a_dockerfiles_missing_well_known_base_is_built_first() {
    let rig = Rig::new().online_with_one_server();
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    let apt = "#!/bin/sh\necho \"$*\" >/installed";
    let layer =
        Layer::new().folder("usr").folder("usr/sbin").owned("bin/apt-get", apt, 0o755, (0, 0));
    let tools = Image::busybox().layer(layer).save(&rig.path("tools"));
    rig.pinfold(&format!("image catalogue base-tools {tools}")).ok();
    let built = rig.build("", "FROM runner-base\n");
    assert_eq!(built.sh("cat /installed"), "-q install -- curl jq\n");
}
