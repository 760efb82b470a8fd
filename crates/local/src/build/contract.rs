//! Tries an image against the sandbox contract, by using each tool in a real sandbox.

use pinfold_engine::{Attachment, Engine, Leniency, RunOptions};
use pinfold_image::Fetch;
use pinfold_model::{AGENT_LABEL, Error, ImageRef, Job, Result, Status, code};
use serde::Serialize;

use crate::Local;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Profile {
    Baseline,
    Agent,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Requirement {
    pub name: &'static str,
    /// Otherwise it is only recommended.
    pub required: bool,
    pub met: bool,
}

const EXIT_STATUS: i32 = 7;
const RECOMMENDED: [&str; 1] = ["date"];

/// An archive of one empty file, `u`.
const UNZIP: &str = concat!(
    r"z='\0\0\0\0'; printf 'PK\3\4\12\0'$z$z$z$z$z'\1\0\0\0uPK\1\2\12\0\12\0'$z$z$z$z$z'\1\0'$z$z$z$z",
    r"'uPK\5\6'$z'\1\0\1\0\57\0\0\0\37\0\0\0\0\0' >u.zip && unzip u.zip && [ -e u ]"
);

/// Each starts with a file `a` in its folder.
const TRIALS: [(Profile, &str, &str); 22] = [
    (Profile::Baseline, "a writable /workspace", "echo b >b && [ -s b ]"),
    (Profile::Baseline, "a writable /tmp", "echo b >/tmp/b"),
    (Profile::Baseline, "cat", r#"[ "$(cat a)" = a ]"#),
    (Profile::Baseline, "cp", "cp a c && [ -s c ]"),
    (Profile::Baseline, "mv", "mv a d && [ -s d ]"),
    (Profile::Baseline, "rm", "rm a && [ ! -e a ]"),
    (Profile::Baseline, "mkdir", "mkdir e && [ -d e ]"),
    (Profile::Baseline, "chmod", "chmod +x a && [ -x a ]"),
    (Profile::Baseline, "chown", "chown --reference=. a || chown $(id -u) a"),
    (Profile::Baseline, "find", r#"[ "$(find . -name a)" = ./a ]"#),
    (Profile::Baseline, "tar", r#"tar cf t.tar a && [ "$(tar tf t.tar)" = a ]"#),
    (Profile::Baseline, "gzip", r#"[ "$(gzip <a | gzip -d)" = a ]"#),
    (Profile::Baseline, "zip", "zip z.zip a && [ -s z.zip ]"),
    (Profile::Baseline, "unzip", UNZIP),
    (Profile::Baseline, "ps", "ps"),
    (Profile::Baseline, "env or printenv", "env || printenv"),
    (Profile::Baseline, "date", "date"),
    (Profile::Agent, "bash", "bash -c '[[ $BASH_VERSION ]]'"),
    (Profile::Agent, "diff", "diff a a && ! diff a /dev/null"),
    (Profile::Agent, "jq", r#"[ "$(echo '[1]' | jq '.[0]')" = 1 ]"#),
    (Profile::Agent, "git", "git init g && git -C g status"),
    (Profile::Agent, "python3", "python3 -c 'import json, ssl'"),
];

impl Local {
    pub fn check_image(
        &self,
        engine: &Engine,
        reference: &ImageRef,
        profile: Profile,
    ) -> Result<Vec<Requirement>> {
        let image =
            (*reference != ImageRef::Host).then(|| self.fetch_image(reference, &Fetch::default()));
        let image = image.transpose()?;
        let store = crate::trust::USUAL_BUNDLES.map(|path| format!("[ -s {path} ]")).join(" || ");
        let own = [
            (Profile::Baseline, "a TLS trust store", &*store),
            (Profile::Agent, "a user other than root", r#"[ "$(id -u)" -gt 0 ]"#),
        ];
        let trials: Vec<_> =
            TRIALS.into_iter().chain(own).filter(|(least, ..)| *least <= profile).collect();
        let try_one = |(_, name, line): &(_, &str, &str)| {
            format!("echo a >a; ({line}) >/dev/null 2>&1 && echo '{name}'\n")
        };
        let script = trials.iter().map(try_one).collect::<String>()
            + &format!("echo out; echo err >&2; exit {EXIT_STATUS}");
        let job = Job {
            image: image.as_ref().map_or(ImageRef::Host, |image| ImageRef::Cached(image.digest)),
            command: Some(vec!["/bin/sh".into(), "-c".into(), script]),
            ..Job::default()
        };
        let options = RunOptions { leniency: Leniency::Defaults, ..RunOptions::default() };
        let outcome = engine.run(&job, &options, Attachment::default());
        if let Some(error) = outcome.error.clone().filter(|_| outcome.status == Status::Refused) {
            return Err(Error { message: format!("cannot try the image: {error}"), ..error });
        }
        let said = |word: &str| outcome.stdout.lines().any(|line| line == word);
        let no_shell = [code::COMMAND_NOT_FOUND, code::COMMAND_NOT_EXECUTABLE];
        let mut found = vec![
            (
                "/bin/sh",
                outcome.error.as_ref().is_none_or(|error| !no_shell.contains(&&*error.code)),
            ),
            ("an exit status", outcome.exit_code == Some(EXIT_STATUS)),
            ("stdout and stderr", said("out") && outcome.stderr.ends_with("err\n")),
        ];
        found.extend(trials.iter().map(|(_, name, _)| (*name, said(name))));
        if profile == Profile::Agent {
            let label = image.as_ref().and_then(|image| image.config.labels.get(AGENT_LABEL));
            found.push(("the agent-compatible label", label.is_some_and(|value| value == "true")));
        }
        Ok(found
            .into_iter()
            .map(|(name, met)| Requirement { name, required: !RECOMMENDED.contains(&name), met })
            .collect())
    }
}
