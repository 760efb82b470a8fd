//! From a real registry to an outcome, with a real Python image.

mod agents;
mod keeping;

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};

use crate::rig::tmux::Tmux;
use crate::rig::{Ran, Rig, binary, eventually, image, outcome};

pub(crate) const LOGIN: &str = "ada:correct-horse";

/// A line for the top of `config.toml` that lets agents pull from the tests' registries.
pub(crate) const NAMED: &str = "images.private_registries = ['127.0.0.1:*']\n";

pub(crate) struct Registry {
    server: Child,
    pub(crate) address: String,
}

impl Registry {
    pub(crate) fn start(rig: &Rig, needs_login: bool) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let mut config = format!(
            "version: 0.1\nstorage: {{filesystem: {{rootdirectory: blobs}}}}\nhttp: {{addr: '{address}'}}\n"
        );
        if needs_login {
            rig.host("htpasswd").args(["-Bbc", "logins"]).args(LOGIN.split(':')).ok();
            config += "auth: {htpasswd: {realm: test, path: logins}}\n";
        }
        rig.write("registry.yml", config);
        let mut command = rig.host("docker-registry");
        let server = command
            .args(["serve", "registry.yml"])
            .stdout(std::fs::File::create(rig.path("registry.log")).unwrap())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let registry = Self { server, address };
        eventually("the registry listens", || TcpStream::connect(&registry.address).is_ok());
        registry
    }

    /// Gives the reference by digest.
    pub(crate) fn push(&self, rig: &Rig, source: &str, name: &str) -> String {
        let target = format!("docker://{}/{name}:latest", self.address);
        let flags =
            ["copy", "-q", "--dest-tls-verify=false", "--digestfile=digest", "--dest-creds", LOGIN];
        rig.host("skopeo").args(flags).args([source, &target]).ok();
        format!("{}/{name}@{}", self.address, rig.read("digest"))
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

#[test]
fn python_runs_by_digest_and_again_with_the_registry_down() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, false);
    let image = registry.push(&rig, &image::python(), "python");

    let tmux = Tmux::open(&rig);
    tmux.enter(&format!("{} image pull {image}; echo status-$?", binary().display()));
    tmux.wait_for("fetching [");
    tmux.wait_for("status-0");
    let words = format!("run --json --image {image} -- python3 -c print(6*7)");
    assert_eq!(outcome(rig.pinfold_as_user(&words).env("PINFOLD_HOME", "user-home")).ok(), "42\n");

    drop(registry);
    let ran = rig.exec(
        &format!("--image {image} --memory 256M --timeout 30s"),
        &["python3", "-c", "print(6*7)"],
    );
    assert_eq!(ran.provenance.handle.as_ref(), Some(&image));
    assert_eq!(ran.ok(), "42\n");
    let script = "git init -q . && python3 -c 'import ssl, sqlite3' && pip --version >/dev/null && git status -s";
    rig.sh(&format!("--image {image}"), script).ok();
}

#[test]
fn a_jobs_login_is_used_and_never_stored() {
    let rig = Rig::new();
    let registry = Registry::start(&rig, true);
    let image = registry.push(&rig, rig.busybox(), "private");
    let flags = format!("--image {}/private", registry.address);
    assert_eq!(rig.sh(&flags, "true").evidence, ["refused:registry-auth"]);

    rig.write("login", format!("{LOGIN}\r\n"));
    let ran = rig.sh(&format!("{flags} --registry-auth login --result home/r.json"), "echo in");
    assert_eq!(ran.provenance.handle.as_ref(), Some(&image), "a tag is recorded as its digest");
    assert_eq!(ran.ok(), "in\n");
    let found = rig.shell(&format!("grep -rle correct-horse -e $(printf {LOGIN} | base64) home"));
    assert_eq!(found.status.code(), Some(1), "{found:?}");
}
