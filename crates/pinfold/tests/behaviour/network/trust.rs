//! Programs trust the gate's authority as well as their own. `api.test` has a secret, so the gate answers for it.
//! `ok.test` has none, and proves itself with the test network's own authority, which is in the rig as `ca.crt`.

use std::os::unix::fs::symlink;

use serde_json::json;

use super::online_rig;
use crate::rig::image::{self, Image, Layer};
use crate::rig::{Ran, Rig};

const SECRET_VALUE: &str = "sk-7f3a9c1e5b2d";
const HOSTS: &str = "--secret KEY=key@api.test --allow ok.test";
const FETCH_BOTH: &str = "curl -sS https://api.test https://ok.test";

fn rig_with_secret() -> Rig {
    let rig = online_rig();
    rig.set_secret("key", SECRET_VALUE);
    rig
}

/// Runs `keytool` on a store of the rig's.
fn keytool(rig: &Rig, words: &str) -> String {
    rig.host("keytool").args(words.split(' ')).args(["-storepass", "changeit", "-noprompt"]).ok()
}

#[test]
fn a_bundle_that_the_image_names_is_merged() {
    let rig = rig_with_secret();
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    let recipe = json!({
        "base": image::python(),
        "files": {"/opt/corp.crt": {"from": "ca.crt"}},
        "env": {"CURL_CA_BUNDLE": "/opt/corp.crt"},
    });
    rig.write("recipe.json", recipe.to_string());
    rig.pinfold("image build recipe.json --tag corp").ok();
    // Requests falls back on curl's variable.
    let script = format!(
        "{FETCH_BOTH}; python3 -c 'from pip._vendor import requests
for host in \"api\", \"ok\": print(requests.get(f\"https://{{host}}.test\").text, end=\"\")'"
    );
    let flags = format!("{HOSTS} --image corp");
    assert_eq!(rig.sh(&flags, &script).ok(), "hello\n".repeat(4));
    assert_eq!(
        rig.session(&format!("{flags} --profile dev")).sh("", FETCH_BOTH).ok(),
        "hello\n".repeat(2)
    );
}

#[test]
fn a_bundle_that_the_job_names_in_a_bind_is_merged() {
    let rig = rig_with_secret();
    rig.write("certs/corp.crt", rig.read("ca.crt"));
    let node = "node -e 'for (const host of [\"api\", \"ok\"])
        fetch(`https://${host}.test`).then(reply => reply.text()).then(text => process.stdout.write(text))'";
    for (flags, script) in [
        ("--bind certs:/certs -e CURL_CA_BUNDLE=/certs/corp.crt", FETCH_BOTH),
        ("--bind certs/corp.crt:/workspace/own -e NODE_EXTRA_CA_CERTS=own", node),
    ] {
        assert_eq!(
            rig.sh_with_tools(&format!("{HOSTS} {flags}"), script).ok(),
            "hello\n".repeat(2)
        );
    }
}

#[test]
fn a_variable_cannot_copy_a_key_or_a_file_of_the_hosts() {
    let rig = rig_with_secret();
    rig.write("certs/both.pem", rig.read("ca.key") + &rig.read("ca.crt"));
    symlink(rig.path("server.crt"), rig.path("certs/link")).unwrap();
    let hidden = rig.read("server.crt");
    let hidden = hidden.lines().nth(1).unwrap();
    let outside = rig.path("server.crt");
    let flags = format!(
        "{HOSTS} --image host --bind certs:/certs -e PIP_CERT=/certs/both.pem -e DENO_CERT=/certs/link -e AWS_CA_BUNDLE={}",
        outside.display()
    );
    let seen = rig.sh(&flags, "cat $PIP_CERT /etc/pinfold/*.crt").ok();
    assert!(seen.starts_with(&rig.read("ca.crt")), "{seen}");
    assert!(!seen.contains("PRIVATE KEY") && !seen.contains(hidden), "{seen}");

    // This link is in the closed network's own mount namespace.
    let line =
        format!("mount -t tmpfs links /usr/local/share && ln -s {outside:?} /usr/local/share/link");
    rig.shell(&line).ok();
    let flags = format!("{HOSTS} --image host -e PIP_CERT=/usr/local/share/link");
    assert!(!rig.sh(&flags, "cat /etc/pinfold/*.crt").ok().contains(hidden));
}

#[test]
fn a_rebuilt_bundle_is_used_and_still_trusts_the_gate_after_a_fork_or_a_restart() {
    let rig = rig_with_secret();
    rig.write("certs/corp.crt", rig.read("ca.crt"));
    let flags =
        format!("{HOSTS} --profile dev --keep --image {} --bind certs:/certs", image::python());
    let session = rig.session(&flags);
    assert_eq!(session.sh("", FETCH_BOTH).stdout, "hello\n");
    session
        .sh("", "cp /certs/corp.crt /usr/local/share/ca-certificates && update-ca-certificates")
        .ok();
    // Requests reads only the bundle, where curl also reads the folder.
    let script = "python3 -c 'from pip._vendor import requests
for host in \"api\", \"ok\": print(requests.get(f\"https://{host}.test\").status_code)'";
    assert_eq!(session.sh("", script).ok(), "200\n200\n");
    assert_eq!(session.fork().sh("", script).ok(), "200\n200\n");
    session.stop("");
    session.cli("start @").ok();
    assert_eq!(session.sh("", script).ok(), "200\n200\n");
}

#[test]
fn a_snapshot_of_rebuilt_stores_has_the_sessions_own_authorities_and_no_gates() {
    let rig = rig_with_secret();
    rig.write("certs/corp.crt", rig.read("ca.crt"));
    keytool(&rig, "-importcert -file ca.crt -alias corp -keystore certs/cacerts -storetype JKS");
    let flags = format!("{HOSTS} --profile dev --image {} --bind certs:/certs", image::python());
    let parent = rig.session(&flags);
    let rebuild = "set -e; cp /certs/corp.crt /usr/local/share/ca-certificates
        update-ca-certificates >/dev/null; touch /usr/local/share/ca-certificates/pinfold.crt
        install -D /certs/cacerts /etc/ssl/certs/java/cacerts; cp /etc/pinfold/ca.crt /root/own.crt
        cat /etc/pinfold/ca.crt";
    let first = parent.sh("", rebuild).ok();
    // A fork adds its own authority to each store, beside its parent's.
    let fork = parent.fork();
    let second = fork.sh("", "cat /etc/pinfold/ca.crt").ok();
    fork.cli("snapshot @ rebuilt").ok();

    let read =
        |path| rig.command("--profile dev --image rebuilt", &["cat", path]).output().unwrap();
    let bundle = String::from_utf8(read("/etc/ssl/certs/ca-certificates.crt").stdout).unwrap();
    let is_trusted = |certificate: String| bundle.contains(certificate.trim());
    assert_eq!([rig.read("ca.crt"), first.clone(), second].map(is_trusted), [true, false, false]);
    assert_eq!(read("/usr/local/share/ca-certificates/pinfold.crt").status.code(), Some(1));
    assert_eq!(read("/root/own.crt").stdout, first.as_bytes());
    let java_store = read("/etc/ssl/certs/java/cacerts").stdout;
    assert!(java_store == std::fs::read(rig.path("certs/cacerts")).unwrap());
}

#[test]
fn a_store_that_is_a_link_changes_no_file_of_the_hosts() {
    let rig = rig_with_secret();
    rig.write("out/victim", "unchanged");
    let session = rig.session(&format!("{HOSTS} --profile dev --bind out:/out:rw"));
    for target in [rig.path("out/victim"), "/out/victim".into()] {
        session.sh("", &format!("ln -sf {target:?} /etc/ssl/cert.pem")).ok();
        session.fork().sh("", "true").ok();
        assert_eq!(rig.read("out/victim"), "unchanged");
    }
}

#[test]
fn java_sends_the_secret_and_prints_nothing_of_its_own() {
    let rig = rig_with_secret();
    let program = r#"class Fetch {
        public static void main(String[] arguments) throws Exception {
            var connection = java.net.URI.create("https://api.test/?java").toURL().openConnection();
            connection.setRequestProperty("X-Api-Key", System.getenv("KEY"));
            connection.getInputStream().transferTo(System.out);
        }
    }"#;
    rig.write("source/Fetch.java", program);
    let ran =
        rig.sh_with_tools(&format!("{HOSTS} --bind source:/source"), "java /source/Fetch.java");
    assert_eq!(ran.stderr, "");
    assert_eq!(ran.ok(), "hello\n");
    assert!(rig.read("web.log").contains(&format!("?java - {SECRET_VALUE}")));
}

#[test]
fn an_images_java_keeps_its_own_authorities_in_either_format() {
    let rig = rig_with_secret();
    let import = "-importcert -file ca.crt -alias corp -keystore";
    keytool(&rig, &format!("{import} old -storetype JKS"));
    let unprotected =
        "-J-Dkeystore.pkcs12.certProtectionAlgorithm=NONE -J-Dkeystore.pkcs12.macAlgorithm=NONE";
    keytool(&rig, &format!("{import} new -storetype PKCS12 {unprotected}"));
    let store = |name| std::fs::read(rig.path(name)).unwrap();
    let layer = Layer::new()
        .file("opt/old/jre/lib/security/cacerts", store("old"))
        .file("opt/new/lib/security/cacerts", store("new"))
        .file("opt/new/bin/java", "")
        .symlink("bin/java", "/opt/new/bin/java");
    let config = json!({"Env": ["JAVA_HOME=/opt/old"]});
    let image = Image::busybox().layer(layer).config(config).save(&rig.path("image"));
    for path in ["/opt/old/jre/lib/security/cacerts", "/opt/new/lib/security/cacerts"] {
        let output = rig.command(&format!("{HOSTS} --image {image}"), &["cat", path]).output();
        rig.write("seen", output.unwrap().stdout);
        let listing = keytool(&rig, "-list -v -keystore seen");
        let mut owners: Vec<_> = listing.lines().filter(|line| line.starts_with("Owner")).collect();
        owners.sort();
        assert_eq!(owners, ["Owner: CN=Pinfold job authority", "Owner: CN=ca"], "{path}");
    }
}

#[test]
fn a_fork_has_its_own_authority_in_an_anchor_that_was_copied_to_scratch() {
    let rig = rig_with_secret();
    let image = Image::busybox().save(&rig.path("image"));
    let session = rig.session(&format!("{HOSTS} --profile dev --image {image}"));
    let anchor = "/usr/local/share/ca-certificates/pinfold.crt";
    let parents = session.sh("", &format!("chmod -R go+rX /usr/local && cat {anchor}")).ok();
    let fork = session.fork();
    let live = fork.sh("", "cat /etc/pinfold/ca.crt").ok();
    assert_ne!(live, parents);
    assert_eq!(fork.sh("", &format!("cat {anchor}")).ok(), live);
}

#[test]
fn a_merged_store_keeps_its_mode_and_the_owner_that_it_appeared_to_have() {
    let rig = rig_with_secret();
    let layer = Layer::new()
        .owned("workspace/certs/bundle", rig.read("ca.crt"), 0o640, (0, 0))
        .symlink("etc/ssl/cert.pem", "/workspace/certs/bundle")
        .owned("etc/ssl/ca-bundle.pem", rig.read("ca.crt"), 0o664, (33, 34));
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let script = "touch certs/new && grep -c BEGIN certs/bundle \
        && stat -c '%u:%g %a' certs/bundle /etc/ssl/ca-bundle.pem";
    let shown = rig.sh(&format!("{HOSTS} --image {image}"), script).ok();
    assert_eq!(shown, "2\n1000:1000 640\n33:34 664\n");
}
