//! Against the reference registry, with images that skopeo pushed.

use std::fs::{self, File};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use pinfold_model::{Digest, code};
use serde_json::{Value, json};

use crate::kit::child::{self, Orders, Process};
use crate::kit::overlay::listing;
use crate::kit::recipe::{ELSEWHERE, HERE};
use crate::kit::{Bench, Layer, Recipe, refused, shell};

const SKOPEO: &str = "skopeo --insecure-policy";

/// Starts a registry in the bench's folder, and returns its address.
fn start(bench: &Bench, mut config: Value) -> (Process, String) {
    config["version"] = "0.1".into();
    config["storage"]["filesystem"]["rootdirectory"] = json!(bench.path("registry"));
    config["http"]["addr"] = "127.0.0.1:0".into();
    fs::write(bench.path("registry.yml"), config.to_string()).unwrap();
    let log = File::create(bench.path("log")).unwrap();
    let mut command = Command::new("docker-registry");
    command
        .arg("serve")
        .arg(bench.path("registry.yml"))
        .stdout(log.try_clone().unwrap())
        .stderr(log);
    let process = Process::start(&mut command);
    let log = || fs::read_to_string(bench.path("log")).unwrap();
    for _ in 0..3000 {
        if let Some((_, rest)) = log().split_once("listening on ") {
            return (process, rest.split(['"', ',']).next().unwrap().to_owned());
        }
        sleep(Duration::from_millis(10));
    }
    panic!("the registry did not start: {}", log());
}

fn push(bench: &Bench, source: &str, options: &str, target: &str) -> Digest {
    let copy = format!("{SKOPEO} copy -q --dest-tls-verify=false --digestfile digest {options}");
    shell(bench.dir.path(), &format!("{copy} {source} docker://{target}"));
    fs::read_to_string(bench.path("digest")).unwrap().parse().unwrap()
}

#[test]
fn every_manifest_and_layer_format_pulls() {
    let server = Bench::new();
    let (_registry, host) = start(&server, json!({}));
    for (name, options, layer_type) in [
        ("oci", "--format oci", "oci.image.layer.v1.tar+gzip\""),
        ("docker", "--format v2s2", "docker.image.rootfs.diff.tar.gzip\""),
        ("zstd", "--dest-compress-format zstd", "tar+zstd\""),
        ("plain", "--preserve-digests", "layer.v1.tar\""),
    ] {
        let tars = [Layer::of(&format!("{name} old")), Layer::of(&format!(".wh.old x={name}"))];
        let source = server.layout(&Recipe::encoded(tars.map(|layer| (layer.tar(), layer.tar()))));
        let target = format!("{host}/team/{name}:v1");
        let digest = push(&server, &source, options, &target);
        let inspect = format!("{SKOPEO} inspect --raw --tls-verify=false docker://{target}");
        let manifest = String::from_utf8(shell(server.dir.path(), &inspect)).unwrap();
        assert!(manifest.contains(layer_type), "{manifest}");

        let bench = Bench::new();
        let image = bench.get(&target).unwrap();
        let mut expected = [name.to_owned(), format!("x={name}")];
        expected.sort();
        assert_eq!((listing(&image), image.digest), (expected.join(" "), digest));
        refused(bench.get(&format!("{target}x")), code::IMAGE_NOT_FOUND, "no manifest v1x");
    }
}

#[test]
fn an_index_and_a_manifest_list_pull_and_then_run_offline() {
    let bench = Bench::new();
    let (registry, host) = start(&bench, json!({}));
    let index = Recipe::index(&[
        (&format!("linux/{ELSEWHERE}"), &Recipe::words(&["theirs"])),
        (&format!("linux/{HERE}"), &Recipe::words(&["ours"])),
    ]);
    let mut references = Vec::new();
    for format in ["oci", "v2s2"] {
        let tagged = format!("{host}/app:{format}");
        let digest = push(&bench, &bench.layout(&index), &format!("--all -f {format}"), &tagged);
        assert_eq!(bench.get(&tagged).unwrap().digest, digest);
        references.extend([tagged, format!("{host}/app@{digest}")]);
    }
    drop(registry);
    for reference in references {
        assert_eq!(listing(&bench.get(&reference).unwrap()), "ours");
    }
}

#[test]
fn basic_auth_over_tls_needs_the_authority_and_the_password() {
    let bench = Bench::new();
    let certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    shell(
        bench.dir.path(),
        &format!(
            "htpasswd -Bbc -C 4 users me secret
             {certificate} -subj /CN=authority -keyout ca.key -out ca.pem
             {certificate} -subj /CN=registry -keyout key.pem -out cert.pem -CA ca.pem \
                -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        ),
    );
    let config = json!({
        "auth": {"htpasswd": {"realm": "test", "path": bench.path("users")}},
        "http": {"tls": {"certificate": bench.path("cert.pem"), "key": bench.path("key.pem")}},
    });
    let (_registry, host) = start(&bench, config);
    let target = format!("{host}/app");
    let source = bench.layout(&Recipe::words(&["f"]));
    let digest = push(&bench, &source, "--dest-creds me:secret", &target);

    let error = refused(bench.get(&target), code::REGISTRY_UNAVAILABLE, "certificate");
    assert!(error.hint.contains("SSL_CERT_FILE"));
    let mut trusting = Orders::new(&bench, &target).command();
    trusting.env("SSL_CERT_FILE", bench.path("ca.pem"));
    refused(child::run(&mut trusting), code::REGISTRY_AUTH, "needs a login");
    let login = "login --tls-verify=false --authfile config.json -u me -p secret";
    shell(bench.dir.path(), &format!("{SKOPEO} {login} {host}"));
    assert_eq!(child::run(&mut trusting).unwrap().digest, digest);
}

#[test]
fn basic_auth_takes_a_jobs_own_password() {
    let bench = Bench::new();
    shell(bench.dir.path(), "htpasswd -Bbc -C 4 users me 'a:b ü'");
    let auth = json!({"htpasswd": {"realm": "test", "path": bench.path("users")}});
    let (_registry, host) = start(&bench, json!({"auth": auth}));
    let target = format!("{host}/app");
    push(&bench, &bench.layout(&Recipe::words(&["f"])), "--dest-creds 'me:a:b ü'", &target);
    refused(bench.get_as(&target, "me", "wrong"), code::REGISTRY_AUTH, "refused the login");
    assert_eq!(listing(&bench.get_as(&target, "me", "a:b ü").unwrap()), "f");
}
