//! Which provider gets a job that names none.

use serde_json::{Value, json};

use super::far::ProviderRig;
use super::refused;
use crate::rig::{Ran, Rig, outcome};

#[test]
fn the_best_provider_that_can_take_the_job_gets_it() {
    let rig = ProviderRig::new("remote");
    let run = |flags: &str| {
        outcome(&mut rig.pinfold(&format!("run --json --image {} {flags} -- true", rig.image)))
    };
    let chosen = |flags: &str| {
        let ran = run(flags);
        let provider = ran.provenance.provider.clone();
        ran.ok();
        provider
    };
    let asked = || rig.far.logged("request").len();
    assert_eq!((chosen(""), asked()), ("local".into(), 0), "nobody else is asked");

    let down = "[providers.down]\nkind = 'remote'\nurl = 'http://127.0.0.1:9'\nkey = 'remote'\nprices = {}";
    let expensive = format!(
        "prices.per_start = 1\n{down}\n[prices]\ncpu_per_core_sec = 100\n[capacity]\nmemory = '1G'\n"
    );
    rig.add_settings(&expensive);
    for (prefer, provider) in
        [("latency", "local"), ("cost", "remote"), ("quality", "remote"), ("balanced", "remote")]
    {
        assert_eq!(chosen(&format!("--prefer {prefer}")), provider, "{prefer}");
    }
    assert_eq!(chosen("--prefer latency --memory 2G"), "remote");
    let first = run("--prefer latency --idempotency-key once");
    assert_eq!(run("--prefer cost --idempotency-key once"), first, "a key holds across providers");
    assert_eq!(rig.sh("--image host --prefer cost", "true").provenance.provider, "local");
    let none = refused(rig.sh("--memory 2G", "true"), "no-provider");
    assert!(none.contains("local: the sandbox needs") && none.contains("remote: "), "{none}");

    let listed: Vec<Value> = serde_json::from_str(
        &rig.pinfold(&format!("providers --json --image {} --memory 2G", rig.image)).ok(),
    )
    .unwrap();
    let candidates = listed
        .iter()
        .take(4)
        .map(|row| json!([row["id"], row["chosen"], row["passed_over"]["code"]]));
    let expected = json!([
        ["down", false, "runtime-unavailable"],
        ["remote", true, null],
        ["local", false, "capacity-exceeded"],
        ["docker", false, "delegation-target-missing"],
    ]);
    assert_eq!(Value::from_iter(candidates), expected);

    rig.add_settings(&format!("{expensive}[agents.ada.policy]\nallowed_providers = ['local']\nallowed_images = ['*']\n[agents.bob.policy]\nallowed_images = ['*']\nprefer = 'latency'"));
    assert_eq!([chosen("--agent ada"), chosen("--agent bob")], ["local", "local"]);
    refused(run("--agent ada --provider remote"), "policy-denied");
    rig.add_settings(
        "[agents.ada.policy]\nallowed_providers = ['remote']\nallowed_images = ['*']\nblocked_images = ['*/busybox']",
    );
    refused(run("--agent ada"), "policy-denied");

    let (name, digest) = rig.image.split_once('@').unwrap();
    let by_tag = |flags: &str| {
        outcome(
            &mut rig
                .pinfold(&format!("run --json --provider remote --image {name}:1 {flags} -- true")),
        )
    };
    rig.add_settings(&format!(
        "[agents.ada.policy]\nallowed_images = ['*']\nblocked_images = ['{digest}']"
    ));
    assert!(refused(by_tag("--agent ada"), "policy-denied").contains("by its digest"));
    rig.write("own.toml", format!("base = '{}'\nlabels.own = 'yes'", rig.image));
    rig.pinfold(&format!("image build own.toml --tag {name}:1")).ok();
    assert!(refused(by_tag(""), "unsupported").contains("this machine's own image"));
}

#[test]
fn a_mistake_in_a_providers_settings_is_named() {
    let rig = Rig::new();
    for (text, words) in [
        ("[providers.dokcer]", "one of: docker, podman"),
        ("[providers.docker]\nrelays = ['wss://a.test']", "docker takes no relays"),
        ("[providers.local]\nkind = 'ci'", "cannot be a provider's id"),
        ("[providers.ci]\nwaive = ['memroy']", "`memory`"),
        (
            "[agents.a.policy]\nallowed_providers = ['daytonna']",
            "\"daytonna\", which is no provider",
        ),
        ("[providers.ci]\nurl = 'http://ci.test'", "neither HTTPS"),
    ] {
        rig.write("home/config.toml", text);
        let said = rig.sh("--provider ci --image host", "true").error("invalid-config");
        assert!(said.contains(words), "{said}");
    }
}
