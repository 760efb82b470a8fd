//! The three engines, and their limits.

use pinfold::{Attachment, Status, ToolCall};
use serde_json::{Value, json};

use crate::rig::{Ran, Rig, image};

#[test]
fn resolve_follows_links_and_warns_of_what_it_changed() {
    let rig = Rig::new();
    rig.write("home/runners/@acme/fast.yaml", "engine: in-process");
    rig.write("tool/RUNNER.md", "---\nrunner: {ref: '@acme/fast'}\n---\n");
    rig.write("tool/TOOL.md", "---\nname: t\nrunner: {file: ./RUNNER.md}\n---\nProse.");
    let resolve = |words: &str| {
        let output = rig.pinfold(&format!("manifest resolve {words}")).output().unwrap();
        let warnings = String::from_utf8(output.stderr.clone()).unwrap();
        let handle: Value = serde_json::from_str(&output.ok()).unwrap();
        (json!([handle["engine"], handle["downgraded"]]), warnings)
    };
    assert_eq!(resolve("tool/TOOL.md --origin vendor"), (json!(["in-process", false]), "".into()));
    let (handle, warnings) = resolve("tool/TOOL.md");
    assert_eq!(handle, json!(["subprocess", true]));
    assert!(warnings.contains("\"workspace\""), "{warnings}");

    for (text, warning) in
        [("runtime: {mode: sandbox}", "deprecated"), ("needs: {pip: [a]}", "installs")]
    {
        rig.write("a.yaml", text);
        assert!(resolve("a.yaml").1.contains(warning));
    }
    rig.write("a.yaml", "runner: {ref: gone}");
    assert!(
        rig.pinfold("manifest resolve a.yaml")
            .error("invalid-manifest")
            .contains("runners/gone.yaml")
    );
}

#[test]
fn a_subprocess_has_the_hosts_programs_and_nothing_else_of_it() {
    let rig = Rig::new();
    rig.write("input.json", r#"{"n": 6}"#);
    rig.write(
        "tool/main.py",
        format!(
            "import json, os, socket, sys\nprint(json.load(sys.stdin)['n'] * 7, os.getuid(), \
             os.path.exists({:?}), socket.if_nameindex(), os.environ['MODE'])",
            rig.path("input.json")
        ),
    );
    let manifest = "run: main.py\nsecrets: {MODE: {value: plain}}";
    let ran = rig.tool("--input input.json", manifest);
    assert_eq!(ran.provenance.handle.as_deref(), Some("host"));
    assert_eq!(
        ran.provenance.limits.map(|limits| (limits.memory_mib, limits.max_duration_ms)),
        Some((256, 600_000))
    );
    assert_eq!(ran.ok(), "42 1000 False [(1, 'lo')] plain\n");
    rig.tool("--agent ada", manifest).error("policy-denied");
    rig.configure("policy = {max_execution_time_secs = 60, max_memory_mb = 99, max_disk_mb = 50}");
    let limits = rig.tool("--agent ada", "run: exit 0").provenance.limits.unwrap();
    assert_eq!((limits.memory_mib, limits.max_duration_ms), (99, 60_000));
    assert_eq!(limits.scratch_disk_mib, 50);
    assert_eq!(rig.tool("", "run: exit 3").exit_code, Some(3));
    rig.tool("", "name: nothing").error("no-command");
}

#[test]
fn a_sandbox_is_its_templates_image() {
    let rig = Rig::new();
    rig.template(rig.busybox());
    let ran = rig.tool("", "runner: {engine: sandbox, image: own}\nrun: [ls, /bin/busybox, /usr]");
    assert_eq!((&*ran.stdout, ran.exit_code), ("/bin/busybox\n", Some(1)));
    let unknown = rig.tool("", "runner: {engine: sandbox, image: ours}\nrun: a");
    assert!(unknown.error("template-not-found").contains("node-tools, own, python-tools"));
    let unbuilt = rig.tool("", "runner: {engine: sandbox}\nrun: a");
    assert!(unbuilt.error("image-not-found").contains("pinfold image build runner-base"));
}

#[test]
fn in_process_calls_a_registered_function_for_a_trusted_origin_alone() {
    let rig = Rig::new();
    let mut pinfold = rig.library();
    pinfold.register("double", |input| Ok(json!(input["n"].as_i64().ok_or("no n")? * 2)));
    let run = |text: &str, origin, input: Value| {
        rig.write("tool/tool.yaml", text);
        let tool = pinfold.load_manifest(&rig.path("tool/tool.yaml"), origin).unwrap();
        let call =
            ToolCall { input: serde_json::from_value(input).unwrap(), ..ToolCall::default() };
        pinfold.run_tool(&tool, &call, Attachment::default(), &mut Vec::new())
    };
    let manifest = "runner: {engine: in-process}\nrun: double";
    let ran = run(manifest, "vendor", json!({"n": 21}));
    assert!(ran.provenance.enforced.is_empty() && !ran.provenance.unenforced.is_empty());
    assert_eq!(ran.ok(), "42\n");
    let failed = run(manifest, "vendor", json!({}));
    assert_eq!((failed.status, &*failed.stderr), (Status::Failed, "no n\n"));

    run(manifest, "ai-draft", json!({"n": 21})).error("command-not-found");
    run("runner: {engine: in-process}\nrun: other", "vendor", json!({})).error("no-command");
    let limited = "runner: {engine: in-process, limits: {timeout_ms: 5}}\nrun: double";
    run(limited, "vendor", json!({"n": 1})).error("limit-unenforceable");
}

#[test]
fn memory_time_and_cpu_time_are_enforced() {
    let rig = Rig::new();
    let run =
        |limits: &str, line: &str| rig.tool("", &format!("limits: {{{limits}}}\nrun: {line}"));
    run("memory_mb: 32", "python3 -c 'b\"x\" * (99 << 20)'").error("out-of-memory");
    assert!(run("timeout_ms: 200", "sleep 30").error("timed-out").contains("timeout_ms"));
    let spun = run("cpu_ms: 300, timeout_ms: 20000", "yes >/dev/null & yes >/dev/null");
    assert_eq!(spun.status, Status::TimedOut);
    assert!(spun.usage.cpu_ms.is_some_and(|used| (300..3000).contains(&used)), "{:?}", spun.usage);
    spun.error("cpu-time-exceeded");
    run("cpu_ms: 300", "sleep 1").ok();
    run("memory_mb: 99999999999", "sleep 0").error("limit-out-of-range");

    rig.write("job.yaml", "resources: {max_cpu_ms: 200, max_duration_sec: 20}");
    rig.sh("-f job.yaml", "yes >/dev/null").error("cpu-time-exceeded");
}

#[test]
fn a_tool_runs_under_its_code_workspaces_runner() {
    let rig = Rig::new();
    rig.template(rig.busybox());
    let runner = "runner: {engine: sandbox, image: own, limits: {memory_mb: 64, timeout_ms: 1000}}";
    rig.write("tool/ws/CODE.md", format!("---\n{runner}\n---\n"));
    let ran =
        rig.tool("", "code: ./ws\nrun: [ls, CODE.md, /bin/busybox]\nlimits: {timeout_ms: 1m}");
    let limits = ran.provenance.limits.unwrap();
    assert_eq!((limits.memory_mib, limits.max_duration_ms), (64, 60_000));
    assert_ne!(ran.provenance.handle.as_deref(), Some("host"));
    ran.ok();
}

#[test]
fn typescript_runs_with_the_tools_own_tsx_or_says_how_to_get_one() {
    let rig = Rig::new();
    rig.write("tool/main.ts", "");
    let manifest = "run: main.ts\nlimits: {timeout_ms: 20s}";
    assert!(rig.tool("", manifest).error("command-not-found").contains("npm: [tsx]"));
    rig.write("tool/node_modules/.bin/tsx", "#!/bin/sh\necho tsx $1");
    rig.shell("chmod +x tool/node_modules/.bin/tsx").ok();
    assert_eq!(rig.tool("", manifest).ok(), "tsx ./main.ts\n");
}

#[test]
fn npx_fails_at_once_in_a_tool_with_no_hosts() {
    let rig = Rig::new();
    rig.template(&image::fixture("tools"));
    let ran = rig
        .tool("", "engine: sandbox\nimage: own\nlimits: {timeout_ms: 1m}\nrun: npx --yes absent");
    assert!(ran.status == Status::Failed && ran.stderr.contains("ENOTCACHED"), "{ran:?}");
}
