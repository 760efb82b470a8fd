//! Needs, installed by the real package managers.

use crate::registry::{LOGIN, Registry};
use crate::rig::image::{Image, Layer};
use crate::rig::packages::Sources;
use crate::rig::{Ran, Rig, image};

fn with_needs(needs: &str, run: &str) -> String {
    format!("runner: {{engine: sandbox, image: own, needs: {needs}}}\nrun: {run}")
}

#[test]
fn needs_are_installed_in_order_once_and_only_from_the_sources() {
    let rig = Rig::new();
    let sources = Sources::serve(&rig);
    rig.template(&image::fixture("tools"));
    rig.write(
        "tool/package.json",
        r#"{"dependencies": {"npm-listed": "1"}, "scripts": {"postinstall": "false"}}"#,
    );
    rig.write("tool/requirements.txt", "pip-listed");
    rig.write(
        "tool/main.sh",
        format!(
            r#"greeter
               node -p 'require("npm-listed") + " " + require("npm-extra")'
               python3 -c 'import pip_listed, pip_extra; print(pip_listed.NAME, pip_extra.NAME)'
               echo >/dev/tcp/{} || echo offline"#,
            sources.url.replace("http://", "").replace(':', "/")
        ),
    );
    let manifest = with_needs(
        "{native: [greeter], npm: [npm-extra@^1.0.0], pip: [pip-extra==1.0]}",
        "main.sh",
    );
    let expected = "from apt\nnpm-listed npm-extra\npip_listed pip_extra\noffline\n";
    let first = rig.tool("", &manifest);
    let (handle, requests) = (first.provenance.handle.clone(), rig.read("sources/requests"));
    assert_eq!(first.ok(), expected);
    let fetched = requests.lines().filter_map(|path| path.rsplit_once('.')).map(|(_, kind)| kind);
    let fetched: Vec<_> = fetched.filter(|kind| ["deb", "tgz", "whl"].contains(kind)).collect();
    assert_eq!(fetched, ["deb", "tgz", "tgz", "whl", "whl"]);

    let second = rig.tool("", &manifest);
    assert_eq!((&second.provenance.handle, rig.read("sources/requests")), (&handle, requests));
    assert_eq!(second.ok(), expected);

    let missing = rig.tool("", &with_needs("{native: [absent]}", "main.sh"));
    assert_eq!(missing.evidence, ["refused:build-failed"]);
    assert!(missing.error("build-failed").contains("absent"));
    rig.tool("", &with_needs("{native: [wanderer]}", "main.sh")).error("build-failed");
    assert!(!rig.read("sources/requests").contains("stray"));
    assert_eq!(rig.pinfold("image ls").ok().matches("needs.invalid").count(), 1);
    // npm runs a package's own scripts only when it is given no names.
    rig.tool("", &with_needs("{}", "[ls]")).ok();
}

#[test]
fn nothing_is_installed_without_a_source_or_against_policy() {
    let rig = Rig::new();
    rig.template(rig.busybox());
    let manifest = with_needs("{pip: [a]}", "[ls]");
    assert!(rig.tool("", &manifest).error("build-failed").contains("no source for pip"));

    let policy = |images: &str| {
        let images = format!("'{}', {images}", rig.busybox());
        rig.write(
            "home/config.toml",
            format!("[agents.ada]\npowers = ['local_images']\npolicy.allowed_images = [{images}]"),
        );
    };
    policy("");
    rig.tool("--agent ada", &with_needs("{}", "[ls]")).ok();
    assert!(rig.tool("--agent ada", &manifest).error("policy-denied").contains("needs.invalid"));
    policy("'needs.invalid/*'");
    rig.tool("--agent ada", &manifest).error("build-failed");
    rig.write("home/config.toml", rig.read("home/config.toml") + "\npolicy.max_concurrent = 0");
    rig.tool("--agent ada", &manifest).error("concurrency-exceeded");
}

#[test]
fn an_agent_runs_its_needs_and_no_purpose_leads_to_them() {
    let rig = Rig::new();
    let sources = Sources::serve(&rig);
    let recipe = "labels = {'io.cynodeai.sandbox.purpose' = 'go-tools'}";
    rig.write("base.toml", format!("base = '{}'\n{recipe}", image::fixture("tools")));
    rig.pinfold("image build base.toml --tag tools").ok();
    rig.template("tools");
    rig.configure(&format!(
        "policy.allowed_images = ['tools', 'needs.invalid/*']\n{}",
        sources.settings()
    ));
    assert_eq!(
        rig.tool("--agent ada", &with_needs("{native: [greeter]}", "[greeter]")).ok(),
        "from apt\n"
    );
    let listed = rig.pinfold("image ls --purpose go-tools").ok();
    assert!(listed.contains("library/tools") && !listed.contains("needs.invalid"), "{listed}");
}

#[test]
fn an_agent_runs_anothers_needs_only_by_having_the_same_ones() {
    let rig = Rig::new();
    let sources = Sources::serve(&rig);
    let base = rig.pinfold(&format!("image load {}", image::fixture("tools"))).ok();
    rig.template(base.trim());
    rig.configure(&format!(
        "policy.allowed_images = ['*', 'needs.invalid/*']\n{}",
        sources.settings()
    ));
    let manifest = with_needs("{native: [greeter]}", "[greeter]");
    let handle = rig.tool("--agent bob", &manifest).provenance.handle.unwrap();
    let listed = rig.pinfold("image ls").ok();
    let name = listed.split_whitespace().find(|word| word.starts_with("needs.invalid")).unwrap();
    let digest = handle.split_once('@').unwrap().1;
    let run = |image: &str| rig.exec(&format!("--agent ada --image {image}"), &["greeter"]);
    for image in [name, digest, &handle] {
        run(image).error("image-not-found");
    }
    let requests = rig.read("sources/requests");
    assert_eq!(rig.tool("--agent ada", &manifest).ok(), "from apt\n");
    assert_eq!(rig.read("sources/requests"), requests, "the build is shared");
    run(digest).ok();
}

#[test]
fn needs_do_not_hand_an_agent_a_private_template() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, true);
    let image = registry.push(&rig, rig.busybox(), "private");
    rig.write("login", LOGIN);
    rig.pinfold(&format!("image pull {image} --registry-auth login")).ok();
    rig.template(&image);
    rig.configure(&format!("[images]\nprivate_registries = ['{}']", registry.address));
    rig.tool("--agent ada", &with_needs("{pip: [a]}", "[ls]")).error("registry-auth");
}

#[test]
fn a_build_of_needs_is_held_to_its_agents_limits() {
    let rig = Rig::new();
    let apt = "#!/bin/sh\ndf -m / | awk 'END { print $2 }' >/disk";
    let layer =
        Layer::new().folder("usr").folder("usr/sbin").owned("bin/apt-get", apt, 0o755, (0, 0));
    let base = Image::busybox().layer(layer).save(&rig.path("base"));
    rig.template(rig.pinfold(&format!("image load {base}")).ok().trim());
    rig.configure("policy.max_disk_mb = 50\n[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    let size = rig.tool("--agent ada", &with_needs("{native: [a]}", "[cat, /disk]")).ok();
    assert!((25..=50).contains(&size.trim().parse::<u32>().unwrap()), "{size}");
}

#[test]
fn needs_are_built_only_for_an_agent_who_may_be_root() {
    let rig = Rig::new();
    let layer = Layer::new().folder("usr").folder("usr/sbin").owned(
        "bin/apt-get",
        "#!/bin/sh",
        0o755,
        (0, 0),
    );
    let base = Image::busybox().layer(layer).save(&rig.path("base"));
    rig.template(rig.pinfold(&format!("image load {base}")).ok().trim());
    rig.configure("policy.allow_root = false\n[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    let manifest = with_needs("{native: [a]}", "[ls]");
    let refusal = rig.tool("--agent ada", &manifest).error("policy-denied");
    assert!(refusal.contains("allow_root") && !refusal.contains("strict"), "{refusal}");
    // Once the operator has built the same needs, nothing has to run as root.
    rig.tool("", &manifest).ok();
    rig.tool("--agent ada", &manifest).ok();
}
