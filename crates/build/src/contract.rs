//! Checks an image against the sandbox contract, by using each tool in a real sandbox.

use pinfold_engine::{Attachment, Engine, Leniency, RunOptions};
use pinfold_image::FetchOptions;
use pinfold_local::Local;
use pinfold_model::{AGENT_LABEL, ImageRef, Job, Outcome, Result, Status, code};
use serde::Serialize;

/// The agent profile includes the baseline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ContractProfile {
    Baseline,
    Agent,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Requirement {
    pub name: &'static str,
    /// A requirement that is not required is only recommended.
    pub required: bool,
    pub met: bool,
}

/// The script exits with this, to show that an exit status gets through.
const EXIT_STATUS: i32 = 7;
const RECOMMENDED: [&str; 1] = ["date"];

/// Writes an archive of one empty file, `u`, and unpacks it. It does not rely on `zip`, which may be missing.
const UNZIP: &str = concat!(
    r"z='\0\0\0\0'; printf 'PK\3\4\12\0'$z$z$z$z$z'\1\0\0\0uPK\1\2\12\0\12\0'$z$z$z$z$z'\1\0'$z$z$z$z",
    r"'uPK\5\6'$z'\1\0\1\0\57\0\0\0\37\0\0\0\0\0' >u.zip && unzip u.zip && [ -e u ]"
);

/// A requirement's name, and a shell line that succeeds if it is met. Each line starts with a file
/// `a` in its folder.
type Probe<'a> = (&'static str, &'a str);

const BASELINE_PROBES: [Probe; 17] = [
    ("a writable /workspace", "echo b >b && [ -s b ]"),
    ("a writable /tmp", "echo b >/tmp/b"),
    ("cat", r#"[ "$(cat a)" = a ]"#),
    ("cp", "cp a c && [ -s c ]"),
    ("mv", "mv a d && [ -s d ]"),
    ("rm", "rm a && [ ! -e a ]"),
    ("mkdir", "mkdir e && [ -d e ]"),
    ("chmod", "chmod +x a && [ -x a ]"),
    ("chown", "chown --reference=. a || chown $(id -u) a"),
    ("find", r#"[ "$(find . -name a)" = ./a ]"#),
    ("tar", r#"tar cf t.tar a && [ "$(tar tf t.tar)" = a ]"#),
    ("gzip", r#"[ "$(gzip <a | gzip -d)" = a ]"#),
    ("zip", "zip z.zip a && [ -s z.zip ]"),
    ("unzip", UNZIP),
    ("ps", "ps"),
    ("env or printenv", "env || printenv"),
    ("date", "date"),
];

const AGENT_PROBES: [Probe; 5] = [
    ("bash", "bash -c '[[ $BASH_VERSION ]]'"),
    ("diff", "diff a a && ! diff a /dev/null"),
    ("jq", r#"[ "$(echo '[1]' | jq '.[0]')" = 1 ]"#),
    ("git", "git init g && git -C g status"),
    ("python3", "python3 -c 'import json, ssl'"),
];

/// Lists every requirement of the profile, and whether the image meets it.
#[tracing::instrument(level = "debug", skip_all)]
pub fn check_image(
    local: &Local,
    engine: &Engine,
    reference: &ImageRef,
    profile: ContractProfile,
) -> Result<Vec<Requirement>> {
    let image = match reference {
        ImageRef::Host => None,
        _ => Some(local.fetch_image(reference, &FetchOptions::default())?),
    };
    let is_for_agents = profile == ContractProfile::Agent;
    let bundle_tests: Vec<_> =
        Local::ca_bundle_paths().iter().map(|path| format!("[ -s {path} ]")).collect();
    let has_bundle = bundle_tests.join(" || ");
    let mut probes = BASELINE_PROBES.to_vec();
    if is_for_agents {
        probes.extend(AGENT_PROBES);
    }
    probes.push(("a TLS trust store", &has_bundle));
    if is_for_agents {
        probes.push(("a user other than root", r#"[ "$(id -u)" -gt 0 ]"#));
    }

    let fetched = image.as_ref().map_or(ImageRef::Host, |image| ImageRef::Cached(image.digest));
    let outcome = run_probes(engine, fetched, &probes)?;
    let printed = |text: &str| outcome.stdout.lines().any(|line| line == text);
    let lacks_shell = outcome.error.as_ref().is_some_and(|error| {
        error.code == code::COMMAND_NOT_FOUND || error.code == code::COMMAND_NOT_EXECUTABLE
    });
    let mut requirements = vec![
        Requirement::new("/bin/sh", !lacks_shell),
        Requirement::new("an exit status", outcome.exit_code == Some(EXIT_STATUS)),
        Requirement::new("stdout and stderr", printed("out") && outcome.stderr.ends_with("err\n")),
    ];
    requirements.extend(probes.iter().map(|(name, _)| Requirement::new(name, printed(name))));
    if is_for_agents {
        let label = image.as_ref().and_then(|image| image.config.labels.get(AGENT_LABEL));
        let has_label = label.is_some_and(|value| value == "true");
        requirements.push(Requirement::new("the agent-compatible label", has_label));
    }
    Ok(requirements)
}

/// Runs one script that prints the name of each probe that succeeds.
fn run_probes(engine: &Engine, image: ImageRef, probes: &[Probe]) -> Result<Outcome> {
    let mut script = String::new();
    for (name, line) in probes {
        script += &format!("echo a >a; ({line}) >/dev/null 2>&1 && echo '{name}'\n");
    }
    script += &format!("echo out; echo err >&2; exit {EXIT_STATUS}");
    let job =
        Job { image, command: Some(vec!["/bin/sh".into(), "-c".into(), script]), ..Job::default() };
    let options = RunOptions { leniency: Leniency::Defaults, ..RunOptions::default() };
    match engine.run(&job, &options, Attachment::default()) {
        Outcome { status: Status::Refused, error: Some(error), .. } => {
            Err(error.context("cannot try the image"))
        }
        outcome => Ok(outcome),
    }
}

impl Requirement {
    fn new(name: &'static str, met: bool) -> Self {
        Self { name, required: !RECOMMENDED.contains(&name), met }
    }
}
