//! Against the reference registry, with images that skopeo pushed.

use std::fs::{self, File};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use pinfold_model::{Digest, code};
use serde_json::{Value, json};

use crate::kit::child::{self, ChildProcess, ChildTask};
use crate::kit::overlay::listing;
use crate::kit::test_image::{FOREIGN_ARCH, NATIVE_ARCH};
use crate::kit::{Layer, TestImage, TestStore, assert_refused, shell};

const SKOPEO: &str = "skopeo --insecure-policy";

/// Starts a registry in the fixture's folder, and returns its address.
pub(crate) fn start(fixture: &TestStore, mut config: Value) -> (ChildProcess, String) {
    config["version"] = "0.1".into();
    config["storage"]["filesystem"]["rootdirectory"] = json!(fixture.path("registry"));
    config["http"]["addr"] = "127.0.0.1:0".into();
    fs::write(fixture.path("registry.yml"), config.to_string()).unwrap();
    let log = File::create(fixture.path("log")).unwrap();
    let mut command = Command::new("docker-registry");
    command
        .arg("serve")
        .arg(fixture.path("registry.yml"))
        .stdout(log.try_clone().unwrap())
        .stderr(log);
    let process = ChildProcess::start(&mut command);
    let log = || fs::read_to_string(fixture.path("log")).unwrap();
    for _ in 0..3000 {
        if let Some((_, rest)) = log().split_once("listening on ") {
            return (process, rest.split(['"', ',']).next().unwrap().to_owned());
        }
        sleep(Duration::from_millis(10));
    }
    panic!("the registry did not start: {}", log());
}

pub(crate) fn push(fixture: &TestStore, source: &str, options: &str, target: &str) -> Digest {
    let copy = format!("{SKOPEO} copy -q --dest-tls-verify=false --digestfile digest {options}");
    shell(fixture.dir.path(), &format!("{copy} {source} docker://{target}"));
    fs::read_to_string(fixture.path("digest")).unwrap().parse().unwrap()
}

#[test]
fn every_manifest_and_layer_format_pulls() {
    let server = TestStore::new();
    let (_registry, host) = start(&server, json!({}));
    for (name, options, layer_type) in [
        ("oci", "--format oci", "oci.image.layer.v1.tar+gzip\""),
        ("docker", "--format v2s2", "docker.image.rootfs.diff.tar.gzip\""),
        ("zstd", "--dest-compress-format zstd", "tar+zstd\""),
        ("plain", "--preserve-digests", "layer.v1.tar\""),
    ] {
        let tars = [Layer::of(&format!("{name} old")), Layer::of(&format!(".wh.old x={name}"))];
        let source =
            server.layout(&TestImage::encoded(tars.map(|layer| (layer.tar(), layer.tar()))));
        let target = format!("{host}/team/{name}:v1");
        let digest = push(&server, &source, options, &target);
        let inspect = format!("{SKOPEO} inspect --raw --tls-verify=false docker://{target}");
        let manifest = String::from_utf8(shell(server.dir.path(), &inspect)).unwrap();
        assert!(manifest.contains(layer_type), "{manifest}");

        let fixture = TestStore::new();
        let image = fixture.get(&target).unwrap();
        let mut expected = [name.to_owned(), format!("x={name}")];
        expected.sort();
        assert_eq!((listing(&image), image.digest), (expected.join(" "), digest));
        assert_refused(
            fixture.get(&format!("{target}x")),
            code::IMAGE_NOT_FOUND,
            "no manifest v1x",
        );
    }
}

#[test]
fn an_index_and_a_manifest_list_pull_and_then_run_offline() {
    let fixture = TestStore::new();
    let (registry, host) = start(&fixture, json!({}));
    let index = TestImage::index(&[
        (&format!("linux/{FOREIGN_ARCH}"), &TestImage::words(&["theirs"])),
        (&format!("linux/{NATIVE_ARCH}"), &TestImage::words(&["ours"])),
    ]);
    let mut references = Vec::new();
    for format in ["oci", "v2s2"] {
        let tagged = format!("{host}/app:{format}");
        let digest =
            push(&fixture, &fixture.layout(&index), &format!("--all -f {format}"), &tagged);
        assert_eq!(fixture.get(&tagged).unwrap().digest, digest);
        references.extend([tagged, format!("{host}/app@{digest}")]);
    }
    drop(registry);
    for reference in references {
        assert_eq!(listing(&fixture.get(&reference).unwrap()), "ours");
    }
}

#[test]
fn basic_auth_over_tls_needs_the_authority_and_the_password() {
    let fixture = TestStore::new();
    let certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    shell(
        fixture.dir.path(),
        &format!(
            "htpasswd -Bbc -C 4 users me secret
             {certificate} -subj /CN=authority -keyout ca.key -out ca.pem
             {certificate} -subj /CN=registry -keyout key.pem -out cert.pem -CA ca.pem \
                -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        ),
    );
    let config = json!({
        "auth": {"htpasswd": {"realm": "test", "path": fixture.path("users")}},
        "http": {"tls": {"certificate": fixture.path("cert.pem"), "key": fixture.path("key.pem")}},
    });
    let (_registry, host) = start(&fixture, config);
    let target = format!("{host}/app");
    let source = fixture.layout(&TestImage::words(&["f"]));
    let digest = push(&fixture, &source, "--dest-creds me:secret", &target);

    let error = assert_refused(fixture.get(&target), code::REGISTRY_UNAVAILABLE, "certificate");
    assert!(error.hint.contains("SSL_CERT_FILE"));
    let mut trusting = ChildTask::new(&fixture, &target).command();
    trusting.env("SSL_CERT_FILE", fixture.path("ca.pem"));
    assert_refused(child::run(&mut trusting), code::REGISTRY_AUTH, "needs a login");
    let login = "login --tls-verify=false --authfile config.json -u me -p secret";
    shell(fixture.dir.path(), &format!("{SKOPEO} {login} {host}"));
    assert_eq!(child::run(&mut trusting).unwrap().digest, digest);
}

#[test]
fn basic_auth_takes_a_jobs_own_password() {
    let fixture = TestStore::new();
    shell(fixture.dir.path(), "htpasswd -Bbc -C 4 users me 'a:b ü'");
    let auth = json!({"htpasswd": {"realm": "test", "path": fixture.path("users")}});
    let (_registry, host) = start(&fixture, json!({"auth": auth}));
    let target = format!("{host}/app");
    push(&fixture, &fixture.layout(&TestImage::words(&["f"])), "--dest-creds 'me:a:b ü'", &target);
    assert_refused(
        fixture.get_as(&target, "me", "wrong"),
        code::REGISTRY_AUTH,
        "refused the login",
    );
    assert_eq!(listing(&fixture.get_as(&target, "me", "a:b ü").unwrap()), "f");
}
