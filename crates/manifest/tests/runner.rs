//! AIP-17's rules for the `runner` block, and its examples.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::fs;

use pinfold_manifest::{
    CodeSource, CostTier, DeclaredNeeds, Language, LinkedFile, Manifest, RunnerDefinition,
    RunnerEngine, RunnerHandle, Template, Templates, define_runner,
};
use pinfold_model::{Error, Result};
use proptest::prelude::*;
use serde_json::{Value, json};

const PYTHON: &str = "engine: subprocess\nneeds: {language: python}\n";

const WORKSPACES: [(&str, &str); 6] = [
    (
        "ws/manifest.yaml",
        "kind: code-workspace\nrun: main.py\nnetwork: {egress: [a.test]}\nsecrets: {A: {value: a}, B: {value: b}}\n\
         runner: {engine: sandbox, needs: {native: [jq], pip: [a]}, limits: {memory_mb: 64, timeout_ms: 1000}}",
    ),
    (
        "lean/ws/CODE.md",
        "---\nschema: code/v2\nrunner: {ref: ./RUNNER.md}\ncode: {sources: [{local: lib}]}\n---",
    ),
    ("lean/ws/RUNNER.md", "---\nlimits: {memory_mb: 32}\n---"),
    ("foreign/ws/manifest.yaml", "kind: Deployment\nlimits: {memory_mb: 8}"),
    ("broken/ws/manifest.yaml", "kind: code-workspace\nrunner: {"),
    ("greedy/ws/CODE.md", "---\ncode: {sources: [{local: /etc}]}\n---"),
];

/// Parses `text` as the file `name`. The files that it links to come from the constants above.
fn parse_as(name: &str, text: &str) -> Result<Manifest> {
    let open = |link: LinkedFile| match link {
        LinkedFile::Ref("@agentik/runners/python-3.12") => Ok(PYTHON.into()),
        LinkedFile::File("./RUNNER.md") => Ok(format!("---\n{PYTHON}---\n# Notes\n").into()),
        LinkedFile::File("loop.yaml") => Ok("runner: {file: loop.yaml}".into()),
        LinkedFile::OptionalFile(name) | LinkedFile::File(name) if name.contains("ws/") => {
            let found = WORKSPACES.iter().find(|(path, _)| name.replace("./", "") == *path);
            Ok(found.map_or("", |(_, text)| text).into())
        }
        LinkedFile::OptionalFile(name) if name.starts_with("loop/") => {
            Ok("kind: code-workspace\ncode: loop".into())
        }
        _ => Err(Error::new("io", "no such file", "")),
    };
    Manifest::parse(name.as_ref(), text.as_bytes(), &open)
}

fn handle(text: &str) -> Result<RunnerHandle> {
    define_runner(parse_as("tool.yaml", text)?.runner)
}

fn resolved(text: &str) -> Value {
    json!(handle(text).unwrap())
}

#[test]
fn a_full_block_keeps_every_value() {
    let text = "runner:
  engine: sandbox
  image: mcp-node-server
  needs: {language: node, native: [weasyprint], npm: [stripe@^11.0.0], pip: [requests==2.31.0]}
  limits: {memory_mb: 1024, timeout_ms: 60000, cpu_ms: 30000}";
    let expected = json!({
        "engine": "sandbox", "image": "mcp-node-server", "downgraded": false,
        "needs": {"language": "node", "native": ["weasyprint"], "npm": ["stripe@^11.0.0"], "pip": ["requests==2.31.0"]},
        "limits": {"memory_mb": 1024, "timeout_ms": 60000, "cpu_ms": 30000, "vcpus": 1, "ephemeral_storage_mb": 1024},
    });
    assert_eq!(resolved(text), expected);
}

#[test]
fn with_no_block_every_field_has_its_default() {
    let expected = json!({
        "engine": "subprocess", "image": null, "downgraded": false,
        "needs": {"language": "multi", "native": [], "npm": [], "pip": []},
        "limits": {"memory_mb": 256, "timeout_ms": 600_000, "cpu_ms": 600_000, "vcpus": 1, "ephemeral_storage_mb": 1024},
    });
    assert_eq!(json!(define_runner(RunnerDefinition::default()).unwrap()), expected);
    assert_eq!(resolved("name: a tool"), expected);
    for (run, language) in [
        ("a.py", "python"),
        ("src/a.ts", "node"),
        ("[node, a.mjs]", "node"),
        ("python3 -m a", "python"),
    ] {
        assert_eq!(resolved(&format!("run: {run}"))["needs"]["language"], language);
    }
    for engine in ["subprocess", "in-process"] {
        let text = format!("runner: {{engine: {engine}, image: runner-base}}");
        assert_eq!(handle(&text).unwrap().image, None);
    }
}

#[test]
fn every_form_and_format_gives_one_handle() {
    let expected = handle(PYTHON).unwrap();
    assert_eq!(expected.needs.language, Language::Python);
    for (name, text) in [
        ("a.yaml", "runner:\n  inline:\n    engine: subprocess\n    needs: { language: python }"),
        ("a.yaml", "runner:\n  ref: \"@agentik/runners/python-3.12\""),
        ("a.yml", "---\nrunner:\n  file: \"./RUNNER.md\"\n"),
        ("a.json", r#"{"runner": {"needs": {"language": "python"}}}"#),
        (
            "TOOL.md",
            "\u{feff}---\r\nrunner: {needs: {language: python}}\r\n---\r\nrunner: x\r\n---",
        ),
    ] {
        assert_eq!(
            define_runner(parse_as(name, text).unwrap().runner).unwrap(),
            expected,
            "{text}"
        );
    }
}

#[test]
fn in_process_is_downgraded_flagged_and_logged_unless_the_origin_is_trusted() {
    let asked = handle("runner: {engine: in-process, limits: {memory_mb: 64}}").unwrap();
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish();
    let _logging = tracing::subscriber::set_default(subscriber);
    assert_eq!(asked.resolve_for_origin("vendor"), asked);
    assert!(!handle(PYTHON).unwrap().resolve_for_origin("workspace").downgraded);
    assert_eq!(fs::read_to_string(&log).unwrap(), "");

    let lowered =
        RunnerHandle { engine: RunnerEngine::Subprocess, downgraded: true, ..asked.clone() };
    for origin in ["workspace", "ai-draft", "", "Vendor", "anything"] {
        assert_eq!(asked.resolve_for_origin(origin), lowered);
    }
    let lines = fs::read_to_string(&log).unwrap();
    assert!(lines.matches("WARN").count() == 5 && lines.contains("ai-draft"), "{lines}");
}

#[test]
fn the_lightest_template_that_meets_the_needs_is_picked() {
    for (needs, image) in [
        ("{}", "runner-base"),
        ("{language: node}", "mcp-node-server"),
        ("{npm: [left-pad]}", "mcp-node-server"),
        ("{language: python, native: [weasyprint]}", "mcp-python-server"),
        ("{language: python, native: [gcc, make]}", "python-tools"),
        ("{native: [golang-go]}", "go-tools"),
    ] {
        assert_eq!(
            resolved(&format!("runner: {{engine: sandbox, needs: {needs}}}"))["image"],
            image
        );
    }
    let unknown = handle("runner: {engine: sandbox, image: nope}").unwrap_err();
    assert_eq!(unknown.code, "template-not-found");
    assert!(Templates::default().0.keys().all(|id| unknown.hint.contains(id)), "{unknown:?}");
}

#[test]
fn the_legacy_block_is_converted_with_a_warning() {
    let text = "runtime:
  mode: sandbox
  env: [STRIPE_API_KEY]
  fs: {read: [./in.csv], write: [out/report.pdf]}
  network: {egress: [api.example.com]}
  cpu_ms_max: 5
  memory_mb_max: 64
  timeout_ms: 70
run: a.js";
    let manifest = parse_as("a.yaml", text).unwrap();
    assert!(manifest.warnings[0].contains("deprecated"));
    assert_eq!(manifest.secrets["STRIPE_API_KEY"].vault.as_deref(), Some("stripe-api-key"));
    assert_eq!(manifest.inputs["in.csv"].path, "./in.csv");
    assert_eq!(manifest.outputs["out/report.pdf"].path, "out/report.pdf");
    let runner = define_runner(manifest.runner.clone()).unwrap();
    let limits = runner.limits;
    assert_eq!(runner.engine, RunnerEngine::Subprocess);
    assert_eq!((limits.cpu_ms, limits.memory_mb, limits.timeout_ms), (5, 64, 70));
    let job = manifest.job(&runner, &["stripe-api-key@api.example.com".parse().unwrap()]).unwrap();
    assert_eq!(job.network.egress_rules, ["api.example.com".parse().unwrap()]);

    let other = resolved("runtime: {mode: in-process, resources: {memoryMb: 32, timeoutMs: 9}}");
    assert_eq!(
        (&other["engine"], &other["limits"]["memory_mb"]),
        (&json!("in-process"), &json!(32))
    );
}

#[test]
fn a_tool_inherits_from_its_code_workspace_field_by_field() {
    let text = "code: ./ws\nrunner: {needs: {pip: [b]}, limits: {timeout_ms: 5}}\nsecrets: {B: {value: own}}";
    let runner = handle(text).unwrap();
    assert_eq!((runner.engine, runner.needs.language), (RunnerEngine::Sandbox, Language::Python));
    assert_eq!(json!([runner.needs.native, runner.needs.pip]), json!([["jq"], ["b"]]));
    assert_eq!((runner.limits.memory_mb, runner.limits.timeout_ms), (64, 5));
    let job = parse_as("a.yaml", text).unwrap().job(&runner, &[]).unwrap();
    assert_eq!(job.network.egress_rules, ["a.test".parse().unwrap()]);
    assert_eq!(json!(job.env), json!({"A": "a", "B": "own"}));

    assert!(parse_as("a.yaml", "code: ws\nnetwork: {egress: []}").unwrap().hosts().is_empty());
    assert_eq!(
        handle("code: ws\nruntime: {mode: sandbox}").unwrap().engine,
        RunnerEngine::Subprocess
    );
}

#[test]
fn a_workspaces_paths_are_from_its_own_folder_and_a_later_one_wins() {
    let text = "code: {sources: [{ref: ws}, {ref: {path: lean/ws}}]}";
    let local = |path: &str, at: &str| CodeSource::Local { path: path.into(), at: at.into() };
    assert_eq!(
        parse_as("a.yaml", text).unwrap().code,
        [local("ws", "."), local("lean/ws/lib", "lib")]
    );
    let limits = handle(text).unwrap().limits;
    assert_eq!((limits.memory_mb, limits.timeout_ms), (32, 1000));
}

#[test]
fn another_programs_manifest_is_only_code() {
    assert_eq!(handle("code: foreign/ws").unwrap().limits.memory_mb, 256);
}

#[test]
fn limits_take_units_and_quoted_numbers() {
    let limits = "{memory_mb: 1.5g, timeout_ms: 1h30m, cpu_ms: '250', vcpus: '2', ephemeral_storage_mb: '512'}";
    assert_eq!(
        resolved(&format!("limits: {limits}"))["limits"],
        json!({"memory_mb": 1536, "timeout_ms": 5_400_000, "cpu_ms": 250, "vcpus": 2, "ephemeral_storage_mb": 512}),
    );
    let legacy =
        handle("runtime: {memory_mb_max: 512m, resources: {timeoutMs: 2s}}").unwrap().limits;
    assert_eq!((legacy.memory_mb, legacy.timeout_ms), (512, 2000));
}

#[test]
fn a_mistake_is_named_with_its_cure() {
    for (text, expected) in [
        ("", "has no fields"),
        ("runer: {limits: {memory_mb: 8}}", "did you mean `runner`"),
        ("inputs_files: {}", "did you mean `inputsFiles`"),
        ("a: b\nrunner:\n  limit: {}", "line 3"),
        ("runner: {engine: docker}", "subprocess"),
        ("runner: {limits: {memory_mb: 0}}", "memory_mb"),
        ("runner: {limits: {cpu_ms: -1}}", "cpu_ms"),
        ("runner: {needs: {native: ['jq; reboot']}}", "not a package for apt"),
        ("runner: {needs: {pip: ['--index-url=x']}}", "not a package for pip"),
        ("runner: {engine: sandbox, file: a}", "two forms"),
        ("runner: {file: loop.yaml}", "loop"),
        ("runner: {file: ../RUNNER.md}", "leaves its folder"),
        ("runner: {}\nruntime: {}", "remove `runtime`"),
        ("runner: {}\nlimits: {cpu_ms: 1}", "indent it"),
        ("runtime: {fs: {read: ['data/a**']}}", "not a pattern"),
        ("runtime: {fs: {read: [/etc/]}}", "leaves its folder"),
        ("inputsFiles: {a: {path: data/}}", "is a folder"),
        ("runner: {limits: {memory_mb: 512k}}", "at least 1 MiB"),
        ("runner: {limits: {timeout_ms: 1h30}}", "a time"),
        ("code: loop", "loop"),
        ("code: broken/ws", "broken/ws/manifest.yaml"),
        ("code: greedy/ws", "leaves its folder"),
        ("code: lean/ws/CODE.md", "whose limits would be ignored"),
        ("inputsFiles: {../a: {path: a}}", "cannot be a file's key"),
        ("outputsFiles: {a: {path: /etc/a}}", "leaves its folder"),
        ("outputsFiles: {a: {path: .git/config}}", "is in .git"),
        ("secrets: {A: {vault: a, value: b}}", "needs one source"),
        ("code: {sources: [{github: {repo: a/b}}]}", "unknown field `github`"),
    ] {
        let error = handle(text).expect_err(text);
        assert_eq!(error.code, "invalid-manifest", "{text}");
        assert!(format!("{error} {}", error.hint).contains(expected), "{text}: {error:?}");
    }
    let error = parse_as("a.md", "# Title").unwrap_err();
    assert_eq!(error.code, "invalid-manifest");
    assert!(error.message.contains("no front matter"), "{error}");
}

fn template() -> impl Strategy<Value = Template> {
    let tier = prop::sample::select(vec![CostTier::Light, CostTier::Standard, CostTier::Heavy]);
    (prop::collection::vec("[ab]", 0..3), tier).prop_map(|(native, cost_tier)| Template {
        image: "base".parse().unwrap(),
        language: vec![Language::Multi],
        native,
        cost_tier,
        cold_start_ms: 0,
    })
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(256))]

    #[test]
    fn no_lighter_template_has_the_packages(
        all in prop::collection::btree_map("[a-e]", template(), 1..5),
        native in prop::collection::vec("[ab]", 0..3),
    ) {
        let mut fitting: BTreeMap<String, Template> = all.clone();
        fitting.retain(|_, template| native.iter().all(|name| template.native.contains(name)));
        let needs = Some(DeclaredNeeds { native, ..DeclaredNeeds::default() });
        let asked = RunnerDefinition { engine: Some(RunnerEngine::Sandbox), needs, ..Default::default() };
        let picked = Templates(all.clone()).define_runner(asked).unwrap().image.unwrap();
        let candidates = if fitting.is_empty() { &all } else { &fitting };
        prop_assert!(candidates.contains_key(&picked));
        prop_assert!(candidates.iter().all(|(id, template)| (template.cost_tier, id) >= (all[&picked].cost_tier, &picked)));
    }

    #[test]
    fn no_accepted_path_or_key_leaves_its_folder(key in "[a./\\\\]{0,6}", path in "[a./\\\\]{0,6}") {
        let text = json!({"outputsFiles": {&key: {"path": path}}}).to_string();
        if parse_as("a.json", &text).is_ok() {
            for accepted in [key, path] {
                prop_assert!(!accepted.starts_with('/') && accepted.split('/').all(|part| part != ".."));
            }
        }
    }

    #[test]
    fn any_text_gives_a_handle_or_an_error_with_a_hint(
        text in "(---|runner|run|code|needs|file|: |\n|  |[\\[\\]{},é-]){0,14}",
        name in "a\\.(md|yaml|json)",
    ) {
        if let Err(error) = parse_as(&name, &text).and_then(|manifest| define_runner(manifest.runner)) {
            prop_assert!(error.code == "io" || !error.hint.is_empty());
        }
    }
}
