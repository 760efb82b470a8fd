//! A fuzz test of the parser. No manifest may give its job a power over the host, or name a file outside its folders.

use std::path::{Component, Path};

use crate::{Manifest, RunnerEngine, define_runner};

const SAMPLES: [&str; 5] = [
    "run: main.py\nrunner:\n  engine: sandbox\n  needs: {native: [git], pip: [a==1]}\n  \
     limits: {memory_mb: 512, cpu_ms: 300}\ninputsFiles:\n  a: {path: b/c}\nnetwork: {egress: [a.test]}\n",
    "---\nrun: [sh, x]\nrunner: {ref: other}\ncode:\n  sources:\n    - inline: {path: x, content: y}\n---\n# A\n",
    r#"{"run": "a.js", "runner": {"engine": "in-process"}, "outputsFiles": {"a": {"path": "b/<runId>"}}}"#,
    "run: a.js\nruntime: {mode: sandbox, env: [KEY]}\n",
    "run: a.ts\ncode: ./ws\nruntime: {timeout_ms: 1m, fs: {read: [data/], write: ['out/*.pdf']}}\n",
];

#[test]
fn manifests() {
    let linked = b"---\nengine: sandbox\n---";
    let parse = |bytes: &[u8]| Manifest::parse("-".as_ref(), bytes, &|_| Ok(linked.into()));
    for sample in SAMPLES {
        parse(sample.as_bytes()).unwrap();
    }
    pinfold_testing::fuzz(&SAMPLES, |bytes| {
        let Ok(manifest) = parse(bytes) else { return };
        for (key, file) in manifest.inputs.iter().chain(&manifest.outputs) {
            let mut parts =
                [key, &file.path].into_iter().flat_map(|path| Path::new(path).components());
            assert!(parts.all(|part| matches!(part, Component::Normal(_) | Component::CurDir)));
        }
        let Ok(runner) = define_runner(manifest.runner.clone()) else { return };
        let runner = runner.resolve_for_origin("workspace");
        assert_ne!(runner.engine, RunnerEngine::InProcess);
        if let Ok(job) = manifest.job(&runner, &[]) {
            assert!(job.binds.is_empty() && job.secrets.is_empty() && !job.allow_root);
        }
    });
}
