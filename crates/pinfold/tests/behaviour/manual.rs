//! Runs the commands in the docs, as they are written. Those of the server, the file tree and `examples/`
//! are run beside those features' other tests.

use std::fs;
use std::process::Command;

use crate::rig::{Ran, Rig, binary};
use crate::server::harness::REPOSITORY;

/// Lines with these words are not run: they need a terminal, a download, a compiler or another program's service.
const SKIPPED_COMMANDS: [&str; 15] = [
    "cargo ",
    "-it ",
    "session shell",
    "runner-agent",
    "--provider ",
    "fleet dev",
    "pinfold serve",
    "dvm serve",
    "--store ",
    "pip install",
    "apt-get install",
    "--inference",
    "my-snapshot",
    "--job job.toml",
    "--signer KEY",
];

/// Makes the repository, the image and the files that the pages take for granted.
const SET_UP: &str = r#"set -eo pipefail
    git init -q work; cd work; echo text >README.md; mkdir project
    printf 'FROM python:3.13\nCOPY project /project\n' >Dockerfile
    printf 'import unittest\nclass T(unittest.TestCase):\n def test(self): open("report.txt", "w")' >project/test_a.py
    git add .; git -c user.name=a -c user.email=a@example.com commit -qm a
    id=$(pinfold session new); pinfold session snapshot "$id" python:3.13; pinfold session rm "$id"
    pinfold run --result outcome.json -- true
    pinfold() { if [[ "$1 $2" == "secret set" ]]; then echo a-long-value | command pinfold "$@"; else command pinfold "$@"; fi; }
"#;

fn page(name: &str) -> String {
    fs::read_to_string(format!("{REPOSITORY}/{name}")).unwrap()
}

/// Runs every `sh` block of the pages, with `api.test` as the outside host and `host` as the Python image.
fn run_examples(rig: &Rig, mut bash: Command, text: &str) -> String {
    let blocks = text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let lines = blocks.flat_map(str::lines).filter(|line| !line.starts_with("scripts/"));
    let lines: Vec<_> =
        lines.filter(|line| !SKIPPED_COMMANDS.iter().any(|words| line.contains(words))).collect();
    let script = lines.join("\n").replace("api.example.com", "api.test");
    let path =
        format!("{}:{}:/usr/bin", rig.path("").display(), binary().parent().unwrap().display());
    bash.args(["-c", &format!("{SET_UP}{script}")]).env("PATH", path).env("HOME", rig.path("")).ok()
}

#[test]
fn the_commands_work_for_root() {
    let rig = Rig::new().online();
    let pages =
        ["README.md", "docs/sessions.md", "docs/network.md", "docs/outcomes.md", "docs/images.md"];
    let printed = run_examples(&rig, rig.host("bash"), &pages.map(page).concat());
    assert!(
        ["42\n", "hello\n", "draft\n"].iter().all(|words| printed.contains(words)),
        "{printed}"
    );
    assert!(rig.read("fix.patch").contains("+more") && rig.path("work/report.txt").exists());
}

#[test]
fn the_other_pages_commands_work() {
    let rig = Rig::new().online();
    let pages = [
        "docs/volumes.md",
        "docs/providers.md",
        "docs/dashboard.md",
        "docs/troubleshooting.md",
        "docs/ports.md",
        "docs/shared-networks.md",
    ];
    let printed = run_examples(&rig, rig.host("bash"), &pages.map(page).concat());
    assert!(
        ["UTC", "local", "Directory listing"].iter().all(|words| printed.contains(words)),
        "{printed}"
    );
}

#[test]
fn the_dockerfile_pages_commands_work() {
    let rig = Rig::new().online();
    let printed = run_examples(&rig, rig.host("bash"), &page("docs/dockerfiles.md"));
    assert!(printed.contains("\nhello\n"), "{printed}");
}

#[test]
fn the_readmes_commands_work_for_an_ordinary_user() {
    let rig = Rig::new().online();
    let user = rig.pinfold_as_user("");
    // A device node of the test's own, since this machine's may be root's alone.
    let open = "mount -t tmpfs tmpfs /mnt && mknod -m 666 /mnt/fuse c 10 229 && mount --bind /mnt/fuse /dev/fuse";
    rig.host("sh").args(["-c", open]).ok();
    // The same `setpriv` command, with bash in place of its last argument, `./pinfold`.
    let mut bash = Command::new(user.get_program());
    bash.args(user.get_args().take(user.get_args().len() - 1))
        .arg("bash")
        .env("PINFOLD_HOME", rig.path("home"));
    // The user has no cgroup here, so a memory limit is refused without the flag that the refusal suggests.
    let readme = page("README.md").replace("--memory", "--best-effort --memory");
    assert!(run_examples(&rig, bash, &readme).contains("draft\n"));
}

#[test]
fn each_guarantee_names_a_test_that_exists() {
    let mut sources = Command::new("grep");
    let pattern = ["-rhoE", "--include=*.rs", "fn [a-z_0-9]+\\(", "crates"];
    let functions = sources.args(pattern).current_dir(REPOSITORY).ok();
    let files = Command::new("find").arg("crates").current_dir(REPOSITORY).ok();
    let guarantees = page("docs/guarantees.md");
    let rows = guarantees.lines().filter(|row| row.starts_with("| ") && !row.ends_with("| Test |"));
    for cell in rows.map(|row| row.rsplit('|').nth(1).unwrap()) {
        let names: Vec<_> = cell.split('`').skip(1).step_by(2).collect();
        assert!(!names.is_empty(), "{cell}");
        for name in names {
            let exists = match name.strip_suffix("_…") {
                _ if name.ends_with(".rs") => files.contains(&format!("/{name}\n")),
                Some(start) => functions.contains(&format!("fn {start}")),
                None => functions.contains(&format!("fn {name}(")),
            };
            assert!(exists, "{name}");
        }
    }
}
