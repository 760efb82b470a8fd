//! A tool's code, files, secrets and hosts.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::rig::{Ran, Rig};

#[test]
fn a_whole_tool_has_its_files_its_secret_and_its_hosts() {
    let rig = Rig::new().online();
    rig.set_secret("api-key", "sk-4d1c7e");
    rig.write("data/in.txt", "draft\n");
    rig.write(
        "tool/main.sh",
        r#"cd "$(jq -r ._workflowFsRoot)"
           tr a-z A-Z <source >report
           curl -sS -H "X-Api-Key: $KEY" https://api.test/echo >/dev/null
           curl -s http://other.test || echo "$KEY""#,
    );
    let manifest = "id: shout
run: main.sh
inputsFiles: {source: {path: in.txt, mode: ro}}
outputsFiles: {report: {path: 'out/<toolId>-<runId>.txt'}, optional: {path: never.txt}}
secrets: {KEY: {vault: api-key}}
network: {egress: [api.test]}";
    let ran = rig.tool("--workspace data --grant api-key@api.test", manifest);
    assert_eq!(rig.read(&format!("data/out/shout-{}.txt", ran.id)), "DRAFT\n");
    // The first is listed because it echoed the secret.
    let denied = Vec::from_iter(ran.network.denied.iter().map(|denial| denial.host.to_string()));
    assert_eq!(denied, ["api.test", "other.test"]);
    assert!(ran.ok().starts_with("pinfold-secret-"));
    assert!(rig.read("web.log").contains("api.test /echo - sk-4d1c7e"));
    assert!(!rig.path("data/never.txt").exists());
    let told = rig
        .pinfold("manifest run tool/tool.yaml --workspace data --grant api-key@api.test")
        .output();
    assert!(String::from_utf8(told.unwrap().stderr).unwrap().contains("its output \"optional\""));

    for grant in ["", "--grant api-key@other.test"] {
        let message =
            rig.tool(&format!("--workspace data {grant}"), manifest).error("policy-denied");
        assert!(message.contains("is not granted for any host"), "{message}");
    }
    assert!(
        rig.tool("--workspace . --grant api-key@api.test", manifest).error("io").contains("in.txt")
    );
}

#[test]
fn later_sources_replace_earlier_ones() {
    let rig = Rig::new();
    rig.write("tool/lib/a", "old ");
    rig.write("tool/lib/b", "kept ");
    rig.write("tool/private", "");
    let manifest = "run: cat src/a src/b; ls
code: {sources: [{local: {path: lib, as: src}}, {inline: {path: src/a, content: 'new '}}]}";
    assert_eq!(rig.tool("", manifest).ok(), "new kept src\n");
}

#[test]
fn no_file_comes_from_or_goes_to_a_place_outside() {
    let rig = Rig::new();
    rig.write("outside/key", "engine: subprocess");
    for folder in ["tool", "data"] {
        fs::create_dir(rig.path(folder)).unwrap();
        symlink(rig.path("outside"), rig.path(folder).join("link")).unwrap();
    }
    for manifest in ["inputsFiles: {a: {path: link/key}}", "code: link", "runner: {file: link/key}"]
    {
        let ran = rig.tool("--workspace data", &format!("run: cat a\n{manifest}"));
        assert!(ran.error("invalid-manifest").contains("leads out"));
    }
    assert_eq!(rig.tool("", "run: cat link/key").stdout, "");
    rig.tool("--workspace data", "run: echo >.files/a\noutputsFiles: {a: {path: link/key}}")
        .error("artifacts-failed");
    assert_eq!(rig.read("outside/key"), "engine: subprocess");

    for files in ["inputsFiles", "outputsFiles"] {
        rig.tool(
            "--workspace .",
            &format!("run: echo >.files/a\n{files}: {{a: {{path: ./home/machine-key.json}}}}"),
        )
        .error("invalid-manifest");
    }
    rig.write("top.yaml", "run: ls -d home tool");
    assert_eq!(rig.pinfold("manifest run top.yaml").output().unwrap().stdout, b"tool\n");
}

#[test]
fn an_output_replaces_a_file_only_when_the_tool_has_succeeded() {
    let rig = Rig::new();
    rig.write("data/report", "good");
    fs::set_permissions(rig.path("data/report"), fs::Permissions::from_mode(0o600)).unwrap();
    let run = |status| {
        let files = "outputsFiles: {a: {path: report}}";
        rig.tool("--workspace data", &format!("{files}\nrun: printf new >.files/a; exit {status}"));
        rig.shell("cd data; stat -c '%n %a' $(ls -A); cat report").ok()
    };
    assert_eq!([run(3), run(0)], ["report 600\ngood", "report 600\nnew"]);
    rig.tool("--workspace typo", "run: exit 0").error("io");
}

#[test]
fn no_token_or_link_leads_into_git() {
    let rig = Rig::new();
    rig.write("tool/.git/config", "kept");
    symlink(".git", rig.path("tool/link")).unwrap();
    for manifest in [
        "outputsFiles: {a: {path: .<toolId>/config}}",
        "inputsFiles: {a: {path: .<toolId>/config}}",
        "inputsFiles: {a: {path: link/config}}",
        "code: {sources: [{local: .git/config}]}",
    ] {
        let ran =
            rig.tool("--workspace tool", &format!("id: git\nrun: echo >.files/a\n{manifest}"));
        assert!(ran.error("invalid-manifest").contains(".git"));
    }
    assert_eq!(rig.read("tool/.git/config"), "kept");
}

#[test]
fn the_legacy_block_reads_and_writes_folders_and_patterns() {
    let rig = Rig::new();
    for name in ["data/a", "data/deep/b", "data/.git/config", "logs/c.txt", "logs/d.bin", "private"]
    {
        rig.write(&format!("work/{name}"), "");
    }
    let manifest = "runtime: {fs: {read: [data/, 'logs/*.txt'], write: [out/, '*.sum']}}
run: cd .files; find . -type f | sort; mkdir out/deep; echo 1 >out/deep/e; echo 2 >f.sum; echo 3 >private";
    assert_eq!(
        rig.tool("--workspace work", manifest).ok(),
        "./data/a\n./data/deep/b\n./logs/c.txt\n"
    );
    let written = ["out/deep/e", "f.sum", "private"].map(|name| rig.read(&format!("work/{name}")));
    assert_eq!(written, ["1\n", "2\n", ""]);
}

#[test]
fn a_folder_of_outputs_cannot_reach_git_or_the_state_folder() {
    let rig = Rig::new();
    for planted in [".git", "home"] {
        let run = format!("run: cd .files; mkdir {planted}; echo >{planted}/planted; echo >fine");
        rig.tool("--workspace .", &format!("runtime: {{fs: {{write: [./]}}}}\n{run}"))
            .error("artifacts-failed");
        assert!(!rig.path(planted).join("planted").exists() && !rig.path("fine").exists());
    }
}
